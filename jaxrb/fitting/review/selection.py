"""Check who was acted on: whether the state explains it, and whether any like them were left alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.text import first_few
from jaxrb.fitting.review.contrasts import LEVEL, strongest
from jaxrb.fitting.review.covariates import Covariate, History, of_column
from jaxrb.fitting.review.propensity import MOST_WEIGHT, Choices, Propensity
from jaxrb.fitting.review.readings import Readings, failed, not_tested, passed
from jaxrb.io.logs.read import Log
from jaxrb.model.evidence import ASSUMPTION, FitCheck

# Weights have moved an effect only if chance would seldom move it so far.
_LEVEL_OF_A_MOVE = 0.05
# A column that explains this much of who was acted on was probably recorded afterwards.
_ALL_BUT_DETERMINES = 0.8
# Overlap is judged where there are so many actions, and this share of all. It is lacking if most of them have
# no comparable row at rest, and if most of the information in the log is lost with those.
_ENOUGH_ACTIONS = 20
_ENOUGH_SHARE = 0.1
_FEW_RESTS = 5
_MOST = 0.5


class Selection(NamedTuple):
    """Holds the `checks` selection, columns and overlap, any `weights` [rows], and the fit's `assumption`.

    `lacks_overlap` [S] marks the states in which the log cannot tell what acting does.
    """

    checks: list[FitCheck]
    lacks_overlap: Flags
    weights: Floats | None = None
    assumption: str = ASSUMPTION


def check_selection(readings: Readings, history: History | None) -> Selection:
    """Test whether the state alone explains the actions, and find the weights that make up for it if not."""
    log = readings.log
    if log.options.hidden:
        return _of_hidden_states(log)
    choices = Choices(readings, history.last_state if history else None)
    columns = {
        title: of_column(title, one) for title, one in log.variables.items() if not isinstance(one, str)
    }
    named = [columns.pop(title) for title in log.named]
    for feature in log.features:
        columns.pop(feature.name, None)
    known = [*(history.covariates(readings.worth) if history else []), *named]
    propensity = choices.regress(known) if known else None
    # A few named columns could go unnoticed among the many numbers of the history.
    if propensity and propensity.p_value >= LEVEL and not (named and choices.regress(named).p_value < LEVEL):
        propensity = None

    weights = None
    if not known:
        check = not_tested(
            "selection", f"the log has no arms and times, and {option('adjust')} names no column"
        )
    elif propensity is None:
        check = passed("selection", f"Given the state, the action does not depend on {_names(known, 'or')}.")
    else:
        weights = _weights(readings, propensity)
        move = _largest_move(readings, None, weights)
        check = _selection_check(propensity, move, log.options.adjusts)
        weights = weights if move and log.options.adjusts else None
    if not log.options.adjusts:
        known = []
        propensity = None

    assumption = ASSUMPTION
    if weights is not None:
        assumption = (
            f"The fit assumes that actions were chosen on the logged state, {_names(known, 'and')}, and on "
            "nothing that the log leaves out."
        )
    overlap, lacks_overlap = _check_overlap(readings, choices, propensity, history)
    checks = [check, _check_columns(readings, choices, known, columns, weights), overlap]
    return Selection(checks, lacks_overlap, weights, assumption)


def _of_hidden_states(log: Log) -> Selection:
    reason = "the state is hidden where an arm was left alone"
    checks = [not_tested(name, reason) for name in ("selection", "columns", "overlap")]
    if log.named:
        text = (
            f"The fit could not be adjusted for {first_few([*map(repr, log.named)])}, as {reason}. If the "
            "actions were chosen on that, the effects are biased. Make it the type, with "
            f"{option('by', 'type')}, or fit each of its values apart."
        )
        checks[0] = failed("selection", text, withholds=True)
    return Selection(checks, np.full(len(log.states), False))


def _names(covariates: Iterable[Covariate | str], last_word: str) -> str:
    *first, last = dict.fromkeys(one if isinstance(one, str) else one.name for one in covariates)
    if len(first) > 5:
        return first_few([*first, last])
    return f"{', '.join(first)} {last_word} {last}" if first else last


def _weights(readings: Readings, propensity: Propensity) -> Floats:
    """Return the weight [rows] of each row, which covers all the actions up to the arm's next reading."""
    log = readings.log
    weights = propensity.weights(log.rows.action)
    if len(log.moves.origin) and log.rows.state.min() < 0:
        read = np.flatnonzero(log.rows.state >= 0)
        weights[read] = np.minimum(np.multiply.reduceat(weights, read), MOST_WEIGHT).clip(1e-9)
    return weights


def _largest_move(readings: Readings, before: Floats | None, after: Floats) -> str | None:
    """Say which effect the weights `after` [rows] move most, if they move any by more than its error."""
    for name, outcome in readings.outcomes.items():
        # The weights may favour short waits, which is no change of effect. So like waits are compared.
        surprises = readings.surprises(outcome, before)
        old, new = (readings.effects(surprises, weights) for weights in (before, after))
        difference = new.minus(old, has_same_rows=True)
        move = difference.estimate()
        error = old.estimate(difference.size).error + 1e-9 * np.abs(outcome).max(initial=0)
        is_sure = move.strength(_LEVEL_OF_A_MOVE / len(readings.outcomes)) > 1
        if place := strongest(is_sure * np.abs(move.value) / np.maximum(error, 1e-300)):
            first = readings.effects(outcome, before).estimate(difference.size).value[place]
            return (
                f"moves {readings.what_adds(place, name)} from {first:.2g} to {first + move.value[place]:.2g}"
            )
    return None


def _selection_check(propensity: Propensity, move: str | None, adjusts: bool) -> FitCheck:
    seen = f"Who was acted on depends on {_names(propensity.names, 'and')}, and not on the state alone"
    if move is None:
        return passed("selection", f"{seen}. But allowing for that moves no effect by more than its error.")
    if not adjusts:
        text = (
            f"{seen}. Allowing for that {move}, so the fit's effects are biased. Fit again without "
            f"{option('adjust', 'none')}."
        )
        return failed("selection", text, withholds=True)
    text = f"{seen}. The fit is adjusted for that, which {move}."
    if (kept := float(propensity.trimming().mean())) < 0.9:
        text += f" It rests on the {kept:.0%} of the rows in which any of the actions might have been taken."
    return failed(
        "selection", f"{text} To switch that off, give {option('adjust', 'none')}.", withholds=False
    )


def _check_columns(
    readings: Readings,
    choices: Choices,
    known: list[Covariate],
    unused: dict[str, Covariate],
    weights: Floats | None,
) -> FitCheck:
    """Try each `unused` column beside the `known` covariates, whose `weights` the fit has."""
    log = readings.log
    moves = {}
    afterwards = []
    for title, covariate in unused.items():
        if covariate.codes.min() == covariate.codes.max():
            continue
        alone = choices.regress([covariate])
        if alone.p_value >= LEVEL / len(unused):
            continue
        if alone.explained >= _ALL_BUT_DETERMINES:
            afterwards.append(covariate.name)
            continue
        together = choices.regress([*known, covariate]) if known else alone
        if move := _largest_move(readings, weights, _weights(readings, together)):
            moves[title] = move

    notes = ""
    if afterwards:
        notes += (
            f" The action can all but be read from {_names(afterwards, 'and')}, which was probably recorded "
            f"after it. If it was known before, name it in {option('adjust')}."
        )
    if unread := [repr(title) for title, one in log.variables.items() if isinstance(one, str)]:
        notes += f" Not tried, as they hold neither numbers nor a few labels: {first_few(unread)}."
    if moves:
        first = next(iter(moves))
        text = (
            f"Who was acted on depends on {_names(map(repr, moves), 'and')}, which the fit does not use. "
            f"Allowing for {first!r} {moves[first]}, so the fit's effects may be far off. If a column was "
            f"known before the action, give {option('adjust', ','.join([*log.named, *moves]))}. If it was "
            f"recorded afterwards, name it in {option('ignore')}."
        )
        return failed("columns", text + notes, withholds=True)
    if tried := [one.name for one in unused.values() if one.name not in afterwards]:
        return passed("columns", f"No effect moves when the fit allows for {_names(tried, 'or')}.{notes}")
    return passed("columns", notes.strip() or "The log has no column that the fit does not use.")


def _check_overlap(
    readings: Readings, choices: Choices, propensity: Propensity | None, history: History | None
) -> tuple[FitCheck, Flags]:
    """Look for the states [S] in which most of those acted on are unlike anyone who was left alone."""
    log = readings.log
    rows = readings.pairs.rows
    action = readings.action
    if history and log.options.carry_action:  # going on with a course is no new choice
        is_new = (action == 0) | (action != history.last_action[rows])
        rows = rows[is_new]
        action = action[is_new]
    stratum = choices.stratum[rows]
    n_states = len(log.states)

    def by_stratum(amounts: Floats | Flags | None) -> Floats:
        return np.bincount(stratum, amounts, len(choices.shares)).astype(float)

    def totals(amounts: Floats) -> Floats:
        by_state = amounts.reshape(readings.n_types, -1)[:, :n_states].sum(0)
        return np.append(by_state, by_state.sum())

    size = by_stratum(None)
    n_acted = by_stratum(action > 0)
    usual = choices.shares[:, 0]
    is_rare = (size - n_acted < _FEW_RESTS) & (usual < _MOST) & (not _rests_between_readings(readings))
    n_alone = np.zeros(len(size))
    by_state_alone = size * usual * (1 - usual)
    with_covariates = by_state_alone
    if propensity:
        ratio = propensity.ratios[0, rows]
        n_alone = by_stratum((action > 0) & (MOST_WEIGHT * ratio < 1))
        with_covariates = usual * by_stratum(ratio) - usual**2 * by_stratum(ratio**2)
    acted = totals(n_acted)
    alone = totals(np.where(is_rare, n_acted, n_alone))
    information = totals(~is_rare * with_covariates) / np.maximum(totals(by_state_alone), 1e-9)
    is_judged = acted >= max(_ENOUGH_ACTIONS, _ENOUGH_SHARE * acted[-1])
    is_lacking = (alone > _MOST * acted) & (information < _MOST)
    if not (is_judged & is_lacking).any():
        text = "Those who were acted on can be compared with others who were left alone."
        return passed("overlap", text), np.full(len(log.states), False)

    worst = int(np.argmax(is_judged & is_lacking))
    where = readings.where(worst)
    cause = ""
    remedy = "Leave some of them alone at random, and fit again."
    if propensity and totals(is_rare * n_acted)[worst] < alone[worst] / 2:
        cause = f", by {_names(propensity.names, 'and')}"
        remedy += f" If the actions were assigned at random, give {option('adjust', 'none')}."
    text = (
        f"Of the {acted[worst]:,.0f} actions {where}, {alone[worst] / acted[worst]:.0%} went to arms that "
        f"were unlike all but a few of those left alone{cause}. No adjustment can make up for that, so the "
        f"log cannot tell what acting does for them. {remedy}"
    )
    return failed("overlap", text, withholds=True), is_lacking[:-1]


def _rests_between_readings(readings: Readings) -> bool:
    """Return whether many pairs of readings have a step at rest between them, which EM learns from."""
    moves = readings.log.moves
    has_rest = np.array([min(path[1:]) <= 0 for path in moves.paths], bool)
    return bool(has_rest[moves.path].sum() > len(readings.pairs.rows) / 4)
