"""Check that one Markov model fits the whole log: who leaves it, its change over time, history and timing."""

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats, count_true
from jaxrb.base.text import counted
from jaxrb.fitting.review.contrasts import LEVEL, Estimate, against_first, contrast, strongest
from jaxrb.fitting.review.covariates import History
from jaxrb.fitting.review.readings import Readings, failed, least_difference, not_tested, passed
from jaxrb.model.evidence import FitCheck

NO_TIMES = "the log does not follow arms through time"
# The log is cut into quarters, and each of these later parts is compared with all that came before it.
_LATER_PARTS = {2: "second half", 3: "last quarter", 1: "last three quarters"}
_SAMPLE = 10**5
# An effect is plain at so many standard errors.
_PLAIN = 3
# Actions seem to be courses if, over this many gaps, so many rows repeat the action of the row before.
_ENOUGH_GAPS = 30
_REPEATS = 0.8


def _found(estimate: Estimate, level: float, least: float) -> tuple[int, int] | None:
    """Return the place of a difference that is too large for chance, and is over the `least` that matters."""
    return strongest(estimate.strength(level) * (np.abs(estimate.value) > least))


def check_leaving(readings: Readings, weights: Floats | None, n_arms: int) -> FitCheck:
    """Compare how often an arm's rows end early after each action. The model is to have `n_arms` arms."""
    log = readings.log
    if log.leaving is None:
        return not_tested("leaving", "a hidden state shows no leaving" if log.options.hidden else NO_TIMES)
    n_left = len(log.leaving.last_rows)
    remaining = ""
    if log.leaving.has_ended.any():
        remaining = f" The model is of the {counted(n_arms, 'arm')} still in the log at its end."
        if n_arms == len(log.leaving.has_ended):
            remaining = " So few arms reach the log's end that the model is of all of them."
    if not n_left:
        return passed("leaving", f"No arm left the log early.{remaining}")
    if log.options.leaving_reward is not None:
        text = f"Leaving is a move to the state {log.states[-1]!r}, which {counted(n_left, 'arm')} made."
        return passed("leaving", text + remaining)

    has_left = np.zeros(len(log.steps))
    has_left[log.leaving.last_rows] = 1
    cells = readings.cells(log.leaving.could_leave)
    rows = cells.rows
    sums = cells.sums(
        has_left[rows], log.rows.action[rows], len(log.actions), None if weights is None else weights[rows]
    )
    estimate = against_first(sums).estimate()
    if not (place := _found(estimate, LEVEL, least_difference(has_left[rows]))):
        text = f"Of the arms, {n_left:,} left the log early, about as often after each action."
        return passed("leaving", text + remaining)
    text = (
        f"Of the arms, {n_left:,} left the log early, and {log.actions[place[1] + 1]!r} changes the chance "
        f"of that by {estimate.value[place]:+.2g} ± {estimate.error[place]:.1g} {readings.where(place[0])}. "
        "The fit sees only those who stayed, so it misjudges what acting does. Say what an arm earns once "
        f"it has left, as in {option('leaving_reward', '0')}."
    )
    return failed("leaving", text + remaining, withholds=True)


def check_drift(readings: Readings, weights: Floats | None) -> FitCheck:
    """Compare the log's early part with its late part, in what actions do and in how arms move."""
    log = readings.log
    if log.rows.time is None or not len(readings.action):
        return not_tested("drift", NO_TIMES)
    time = log.rows.time[readings.pairs.rows]
    sample = time[np.random.default_rng(0).integers(len(time), size=_SAMPLE)] if len(time) > _SAMPLE else time
    n_actions = len(log.actions)
    side = readings.action.astype(np.int16)
    for cut in np.quantile(sample, [0.25, 0.5, 0.75], method="higher"):
        side += np.int16(n_actions) * (time >= cut)

    def by_quarter(outcome: Floats) -> Floats:
        sums = readings.pairs.sums(outcome, side, 4 * n_actions, readings.of_pairs(weights))
        return sums.reshape(*sums.shape[:-1], 4, n_actions)

    def parts(sums: Floats, cut: int) -> tuple[Floats, Floats]:
        return sums[..., :cut, :].sum(-2), sums[..., cut:, :].sum(-2)

    level = LEVEL / (len(_LATER_PARTS) * len(readings.outcomes))
    in_effects = None
    in_moves = None
    for name, outcome in readings.outcomes.items():
        # Waits may grow longer over the log, so each outcome is set against those after the same wait.
        sums = by_quarter(readings.surprises(outcome, weights))
        least = least_difference(outcome)
        for cut, part in _LATER_PARTS.items():
            early, late = parts(sums, cut)
            change = against_first(late).minus(against_first(early), has_same_rows=False)
            if not in_effects and (place := _found(change.estimate(), level, least)):
                plain = by_quarter(outcome)
                first, second = (against_first(one).estimate(change.size) for one in parts(plain, cut))
                last = against_first(parts(plain, 3)[1]).estimate()
                latest = last.value[place] / max(last.error[place], least / _PLAIN)
                is_still_there = latest > _PLAIN or (latest < -_PLAIN and first.value[place] < 0)
                text = (
                    f"The effect changes over time: {readings.what_adds(place, name)} is "
                    f"{second.value[place]:.2g} in the log's {part}, and {first.value[place]:.2g} before. "
                    "The fit averages the two, so it misjudges what acting does now. Fit the recent rows "
                    "alone."
                )
                in_effects = failed("drift", text, withholds=not is_still_there)
            shift = contrast(late.sum(-1, keepdims=True), early.sum(-1, keepdims=True)).estimate()
            if not in_moves and (place := _found(shift, level, least)):
                text = (
                    f"Arms move differently over time: {readings.where(place[0])}, {name} differs by "
                    f"{shift.value[place]:+.2g} in the log's {part}. No effect is seen to change, but the "
                    "model is an average over the log, so its totals may be off. If the recent rows are "
                    "more like the future, fit those alone."
                )
                in_moves = failed("drift", text, withholds=False)
    return in_effects or in_moves or passed("drift", "The log's early and late parts agree.")


def check_history(readings: Readings, history: History | None) -> FitCheck:
    """Test whether what came before a reading predicts the next one."""
    log = readings.log
    hidden = log.options.hidden
    if history is None:
        return not_tested("history", NO_TIMES)
    rows = readings.pairs.rows
    has_past = history.last_state[rows] >= 0
    cells = readings.pairs.only(has_past)
    rows = cells.rows
    earlier = {
        "were in a better state at the reading before": readings.worth[history.last_state[rows]],
        "did better in the past": history.past_mean(readings.worth, log.rows.state)[rows],
    }
    if not hidden:
        earlier["have been there for longer"] = history.spell[rows]
        earlier["were acted on in the row before"] = history.last_action[rows] > 0
    surprises = readings.surprises(readings.next_worth)[has_past]
    least = least_difference(readings.next_worth)
    for what, values in earlier.items():
        estimate = cells.above_the_mean(surprises, values)
        if not (place := _found(estimate, LEVEL / len(earlier), least)):
            continue
        seen = (
            f"The state leaves something out: {readings.where(place[0])}, arms that {what} go on to do "
            f"{'better' if estimate.value[place] > 0 else 'worse'} than others."
        )
        if hidden:
            text = (
                f"{seen} With hidden states, arms that differ look just like an effect of acting, so the "
                "log cannot tell whether there is one. Fit arms that are alike together, with "
                f"{option('by', 'type')}, or read some arms without acting on them."
            )
            return failed("history", text, withholds=True)
        text = (
            f"{seen} That does not bias the effect of one action, but totals over many steps may be off. If "
            f"the arms differ, give {option('by', 'arm')}. Otherwise put more of the past into the state."
        )
        return failed("history", text, withholds=False)
    return passed("history", "An arm's earlier history does not predict its next state.")


def check_timing(readings: Readings, history: History | None) -> FitCheck:
    """Look for signs that a row does not mean a state, then an action, and then one step."""
    log = readings.log
    if history is None or log.options.hidden:
        return not_tested("timing", "only actions show the state" if history else NO_TIMES)
    if log.are_steps_uneven:
        text = (
            "Each row has a next_state and counts as one step, but the times between rows are unequal. So "
            "the model's steps have no fixed length. To use the times, give "
            f"{option('ignore', 'next_state')}."
        )
        return failed("timing", text, withholds=False)
    if log.step is not None and not log.options.state_after and _follows_own_action(readings, history):
        text = (
            "The state seems to follow its own row's action: it is better in rows with an action, given "
            "the state before, while the next row's is not. If states were measured after the action, the "
            f"fit misses its effect. Then give {option('state_after', True)}."
        )
        return failed("timing", text, withholds=True)
    before_gaps = np.flatnonzero((log.steps > 1) & (log.rows.action >= 0))
    action, later = (log.rows.action[before_gaps + ahead] for ahead in (0, 1))
    sides = [(later >= 0) & is_side for is_side in (action > 0, action == 0)]
    if log.step is not None and not log.options.carry_action and count_true(sides[0]) >= _ENOUGH_GAPS:
        repeats = [count_true(side & (later == action)) / max(count_true(side), 1) for side in sides]
        if min(repeats) >= _REPEATS:
            text = (
                f"Rows are several steps apart, and {repeats[0]:.0%} of the actions are taken again in the "
                "arm's next row, as in a course of treatment. The fit has the arm rest in between, and so "
                "credits one step with all that the course did. If an action goes on, give "
                f"{option('carry_action', True)}."
            )
            return failed("timing", text, withholds=False)
    return passed("timing", "Nothing suggests that the rows' states and actions are out of step.")


def _follows_own_action(readings: Readings, history: History) -> bool:
    """Return whether actions go with a better state in their own row, and hardly at all in the next.

    Choosing the arms that are doing well would show that too. But the action would then not depend on the
    state before, once its own is known.
    """
    rows = readings.log.rows
    has_past = history.last_state >= 0
    cells = readings.cells(has_past, history.last_state)
    worth = readings.worth[rows.state[cells.rows]]
    own = against_first(cells.sums(worth, rows.action[cells.rows], len(readings.log.actions))).estimate()
    is_better = (own.strength(LEVEL)[-1] > 1) & (own.value[-1] > least_difference(worth))
    if not is_better.any():
        return False
    if not (
        is_better & (readings.effects(readings.next_worth, None).estimate().value[-1] < own.value[-1] / 3)
    ).any():
        return False
    cells = readings.cells(has_past)
    acted = (rows.action[cells.rows] > 0).astype(float)
    on_the_past = cells.above_the_mean(acted, readings.worth[history.last_state[cells.rows]])
    return bool(on_the_past.strength(LEVEL).max() > 1)
