"""Fit a model to a log."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note, codes_of
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.limits import MAX_JSON_BYTES, require_entries, require_model_size
from jaxrb.base.progress import phase
from jaxrb.base.record import Record, codes_field
from jaxrb.base.storage import require_writable
from jaxrb.fitting import notes, payoffs
from jaxrb.fitting.effects import Effect, effect_records
from jaxrb.fitting.features import FeatureReport, choose_features
from jaxrb.fitting.plausible import PlausibleModels, on_one_thread, standard_errors
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.posterior import Posterior, unseen_actions
from jaxrb.fitting.review.review import review_log
from jaxrb.fitting.tally import Tally
from jaxrb.io.instances import write_instance
from jaxrb.io.logs.options import LogOptions
from jaxrb.io.logs.read import Log, read_log
from jaxrb.io.numbers import read_amounts
from jaxrb.model.bandit import Bandit, rebuilt, with_details
from jaxrb.model.evidence import ASSUMPTION, FitCheck, FitRecord, scale_of
from jaxrb.model.rules import checked_rules
from jaxrb.model.views import without_single_type
from jaxrb.theory.lp.relaxation import solve_relaxation

# If fewer than this share of the arms reach the log's end, its times probably count from each arm's start.
_FEWEST_REMAINING = 0.05


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Fit(Record):
    """Holds a fitted model, and what it rests on.

    Attributes:
        bandit: the model. Its `counts` are the log's arms, without any that have left, and its `start` is
            their last states.
        P_se: the standard error of each entry of `bandit.P`. It is None beyond 400 types.
        states, actions, types: the labels.
        alpha: what the log spent per arm and per step, unless it was given.
        step: the length of a step.
        transitions, seen: the number of pairs of readings that are one step apart; and that number for each
            state and action, as [S, A] or [K, S, A].
        left_out: the pairs of an arm's successive rows that are not among those.
        multi_step: the pairs of readings that are further apart, which the fit uses too.
        unused: the number of rows that were not used, for each cause. Each cause also has a warning.
        bound, bound_se: the long-run LP bound, and its spread over plausible true models, to first order. The
            spread holds α and the mix of types fixed, and does not cover the overfitting of a fit by arm.
        effects: for each `state` and each `action` but resting, what it adds to the next step's mean reward:
            `crude`, `adjusted` and the `se` of the latter. They are None where the log cannot show it.
        checks: the checks of the log, each with its `name`, whether it `passed`, whether it `withholds` the
            claim that acting helps, a `text`, and whether it could be `tested` at all.
        features: if any were given, their `names`, whether they were `used`, the `log_loss` on arms that were
            held out beside the `pooled_log_loss`, the `se` of the difference, and those that `matter` for the
            effect.
        assumption: a sentence about what the fit takes for granted.
        warnings: sentences about anything that limits the result.
        warning_codes: the code of each, for scripts.
    """

    bandit: Bandit = dataclasses.field(metadata={"json": False})
    states: tuple[str, ...]
    actions: tuple[str, ...]
    types: tuple[str, ...]
    alpha: Any
    transitions: int
    left_out: int
    seen: Ints
    bound: float
    bound_se: float
    assumption: str = ASSUMPTION
    warnings: list[str]
    step: str | None = None
    multi_step: int = 0
    unused: dict[str, int] | None = None
    P_se: Floats | None = dataclasses.field(default=None, metadata={"json": False})
    effects: Sequence[Effect] = ()
    checks: Sequence[FitCheck] = ()
    features: FeatureReport | None = None
    warning_codes: list[str] = codes_field()


def fit(
    log: Any,
    out: str | PathLike[str] | None = None,
    *,
    by: str = "all",
    alpha: float | Sequence[float] | str | None = None,
    at_most: bool = False,
    rewards: Mapping[Any, float] | str | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    rest: str | None = None,
    dayfirst: bool = False,
    monthfirst: bool = False,
    yearfirst: bool = False,
    every: float | str | None = None,
    absorbing: Iterable[Any] | str | None = None,
    bins: float | Sequence[float] | str | None = None,
    blank_action: str = "unknown",
    ignore: Iterable[str] | str | None = None,
    hidden: bool = False,
    cooldown: int | None = None,
    max_uses: int | None = None,
    adjust: Iterable[str] | str | None = None,
    leaving_reward: float | str | None = None,
    state_after: bool = False,
    carry_action: bool = False,
    features: Iterable[str] | str | None = None,
) -> Fit:
    """Estimate a model from a log of who was in which state, and what was done.

    Args:
        log: the path of a CSV file, a workbook or a Parquet file; a mapping of columns; or a data frame from
            pandas, polars or Arrow. It has the columns arm, time, state and action, or else state, action and
            next_state. It may also have reward, type and cost.
        out: a file to write the model to.
        by: which arms share a model: "all", those of each "type", or each "arm" alone.
        alpha: the budget per arm. If left out, it is what the log spent.
        at_most: whether budget may be left unspent.
        rewards: a reward for each state, such as {"good": 1, "bad": 0}, in place of a reward column.
        columns: the log's own headings for those columns, such as {"arm": "patient"}.
        encoding: the code page of a text file, such as "cp1251", if it cannot be detected.
        rest: the label of the resting action, if its name does not show which one it is.
        dayfirst, monthfirst, yearfirst: how to read 01/02/24, where that matters.
        every: the length of a step, such as 1 or "1w". If left out, it is chosen from the usual spacing.
        absorbing: the states that are never left. Those that the log never leaves need not be named.
        bins: cut a numeric state into bins of this width, or at these edges.
        blank_action: whether an empty action means "rest", or is "unknown".
        ignore: the headings of columns that are not to be read.
        hidden: whether the log has an arm's state only where it was acted on. The model gets that rule too.
        cooldown, max_uses: rules for the model to keep, as in `Bandit`. They play no part in fitting P.
        adjust: the headings of columns that were known before each row's action. Each arm's history and the
            period are adjusted for without asking, where the log needs it. "none" switches all adjustment
            off.
        leaving_reward: what an arm earns in each step once its rows have ended early. The model then gets an
            absorbing state "left".
        state_after: whether a row's state was measured after its action, and not before.
        carry_action: whether an action goes on until the arm's next row.
        features: the headings of up to 100 traits of an arm, as numbers or labels, on which its P may depend.
            The fit is then by arm, and gives newcomers the model of their traits. They are adjusted for too.

    Returns:
        The model, what each action does in it, the checks of the log, and what was left out.

    Raises:
        InputError: if the log cannot be read, lacks a column, is ambiguous, or has no transition.
        OSError: if `out` cannot be written.

    Example:
        >>> import jaxrb
        >>> log = {"state": [0, 0, 1, 1], "action": [0, 1, 0, 1], "next_state": [0, 1, 0, 1]}
        >>> jaxrb.fit(log, rewards={0: 0, 1: 1}).seen.tolist()
        [[1, 1], [1, 1]]
    """
    reading = LogOptions.among(locals())
    if by not in ("all", "type", "arm"):
        raise InputError(f"by must be all, type or arm, not {by!r:.60}")
    if features is not None and by == "type":
        raise InputError("a fit with features is by arm, and not by type: name the type among the features")
    rules = checked_rules(hidden, cooldown, max_uses)
    is_file = isinstance(log, str | PathLike)
    if out is not None:
        require_writable(Path(out), (".json",), [log] if is_file else [])
    with naming_source(log) if is_file else nullcontext():
        given_rewards = payoffs.read_rewards(rewards)
        unread = [
            name for name, is_read in (("type", by == "type"), ("reward", rewards is None)) if not is_read
        ]
        with phase("reading the log"):
            read = read_log(log, reading._replace(unread=unread, named_states=list(given_rewards or ())))
        alpha = read_amounts(alpha, "alpha") if isinstance(alpha, str) else alpha
        name = Path(out or log).stem if out or is_file else "fitted"
        options = {"alpha": alpha, "at_most": at_most or None, "name": name} | rules._asdict()
        with phase("fitting"):
            result = _fit(read, by, payoffs.rewards_by_state(read, given_rewards), options)
    if out is None or write_instance(Path(out), result.bandit):
        return result
    text = (
        f"The file is over {MAX_JSON_BYTES >> 20} MB, so it cannot be read back. Fit fewer types or states."
    )
    return dataclasses.replace(result, warnings=[*result.warnings, Note(Code.NOT_READ, text)])


def _fit(log: Log, by: str, state_rewards: Floats | None, options: dict[str, Any]) -> Fit:
    types, kind = _types(log, "arm" if log.features else by)
    shape = len(types), len(log.states), len(log.actions)
    n_transitions = int(np.count_nonzero(log.moves.next_state >= 0))
    hidden = options["hidden"]
    warnings = log.notes + notes.unused_notes(log) + notes.step_notes(log)
    if not n_transitions and not len(log.moves.origin):
        causes = "".join(f" {note}" for note in notes.unused_notes(log))
        raise InputError(
            f"the log has no transition: no arm has two readings with a known action between them.{causes}"
        )
    scale = scale_of(log.states, log.edges)
    _require_size(shape, scale is not None)

    is_present = _present(log, len(kind))
    mean_rewards = payoffs.mean_rewards(log, state_rewards)
    with phase("checking the log"), on_one_thread():
        review = review_log(log, mean_rewards, int(is_present.sum()))
    feature_model = None
    feature_report = None
    if log.features and len(types) > 1 and len(log.states) > 1:
        with phase("choosing how far features count"), on_one_thread():
            by_arm = Posterior(Tally(log, kind, shape).evidence(review.weights), shape, scale)
            feature_model, feature_report = choose_features(
                log.features, by_arm.completed_by_type, by_arm.pooled_P, scale, mean_rewards
            )
    if log.features and feature_model is None:
        warnings.append(notes.useless_features_note(by))
        types, kind = _types(log, by)
        shape = len(types), *shape[1:]
    if by == "arm" or feature_model:
        review = review.for_a_fit_by_arm()
    warnings += review.warnings + notes.own_budgets_note(log)

    tally = Tally(log, kind, shape)
    plain = tally.evidence()
    evidence = plain if review.weights is None else tally.evidence(review.weights)
    models = PlausibleModels(evidence, shape, scale, feature_model)
    forbidden, guessed = unseen_actions(models.moves, scale, log.absorbing)
    seen_in_all = np.maximum(models.moves.begun, models.moves.completed.sum(2))
    warnings += notes.model_notes(log, seen_in_all, forbidden, guessed)
    if by == "arm" or feature_model:
        warnings.append(notes.optimistic_note())

    R, pooled_R, reward_notes = payoffs.fitted_rewards(log, models, state_rewards, shape)
    warnings += reward_notes
    costs = [payoffs.fitted_costs(tally, column, shape) for column in log.rows.cost]
    if options["alpha"] is None:
        options |= {"alpha": payoffs.spent_per_arm(log, notes.same_gap_note(log) if hidden else [])}
    options |= {"states": log.states, "actions": log.actions, "layout": "state-first"}

    def model(P: Floats, R: Floats, part: int, **more: Any) -> Bandit:
        tables = [one[part] for one in costs]
        allowed = np.broadcast_to(~forbidden, R.shape) if forbidden.any() else None
        cost = (tables if len(tables) > 1 else tables[0]) if tables else None
        return Bandit(P=P, R=R, costs=cost, allowed=allowed, **options, **more)

    sizes = None if log.arms is None else np.bincount(kind[is_present], minlength=shape[0])
    bandit = model(
        models.moves.P, R, 0, types=types, counts=sizes, start=_start(log, kind, is_present, shape)
    )
    in_long_run = bandit
    if bandit.max_uses:
        in_long_run = rebuilt(bandit, max_uses=None)
        warnings.append(notes.without_max_uses_note())
    lp = solve_relaxation(in_long_run.expanded, bandit.alpha)
    of_expansion = in_long_run.expanded.warnings
    errors = standard_errors(in_long_run, lp, models, mean_rewards)
    if hidden or models.moves.rests_are_unseen:
        warnings += (notes.same_gap_note(log) if hidden else []) or notes.wide_rows_note(errors.resting)
    pooled = model(models.moves.pooled_P, pooled_R, 1)

    apart = models.with_actions_apart()
    crude = apart
    if evidence is not plain or len(types) > 1:
        as_one_type = plain._replace(type_of_group=np.zeros_like(plain.type_of_group))
        crude = PlausibleModels(as_one_type, (1, *shape[1:]), scale, may_be_alike=False)
    is_unseen = forbidden[:, 1:] | guessed[:, :1]
    effects = effect_records(
        log,
        np.where(is_unseen, np.nan, crude.moves.effects(mean_rewards)),
        np.where(is_unseen | review.lacks_overlap[:, None], np.nan, apart.moves.effects(mean_rewards)),
        (errors if apart is models else standard_errors(in_long_run, lp, apart, mean_rewards)).effects,
    )
    record = FitRecord(
        evidence=evidence,
        warnings=tuple(zip(codes_of(warnings), map(str, warnings), strict=True)),
        pooled=pooled,
        bins=log.edges,
        checks=review.checks,
        assumption=review.assumption,
        shares=normalised(crude.moves.completed.sum(2)),
        features=models.moves.features,
    )
    group, state, action, _, count = plain.one_step
    seen = np.zeros(shape, np.int64)
    np.add.at(seen, (tally.type_of_group[group], state, action), count)
    return Fit(
        bandit=with_details(bandit, record),
        states=bandit.states,
        actions=bandit.actions,
        types=bandit.types,
        alpha=bandit.alpha,
        transitions=n_transitions,
        left_out=log.n_pairs - n_transitions,
        seen=without_single_type(seen),
        bound=lp.bound,
        bound_se=errors.bound,
        warnings=[*warnings, *of_expansion],
        step=log.step and str(log.step),
        multi_step=len(log.moves.origin),
        unused={cause.value: count for cause, count in log.moves.unused.items()},
        P_se=errors.P,
        effects=effects,
        features=feature_report,
        checks=list(review.checks),
        assumption=review.assumption,
    )


def _require_size(shape: tuple[int, int, int], is_scale: bool) -> None:
    try:
        require_model_size(*shape)
        require_entries("P", (*shape, shape[1]))  # a fit has no zeros
    except InputError as error:
        remedy = f": give wider {option('bins')} to make fewer states" if is_scale else ""
        raise InputError(f"{error}{remedy}") from None


def _types(log: Log, by: str) -> tuple[tuple[str, ...], Ints]:
    """Return the types' labels, and each arm's type. If the log names no arms, each row counts as one."""
    labels = {"all": ["0"], "type": log.types, "arm": log.arms}[by]
    if labels is None:
        raise InputError(f"the log has no column {by!r}, so it cannot be fitted by {by}")
    rows = log.rows
    if by == "arm":
        return tuple(labels), np.arange(len(labels))
    kind = np.zeros(len(rows.state if log.arms is None else log.arms), np.int64)
    if rows.kind is not None:
        kind[slice(None) if rows.arm is None else rows.arm] = rows.kind
    return tuple(labels), kind


def _present(log: Log, n_arms: int) -> Flags:
    """Return which arms [arms] are still there to be planned for."""
    is_present = np.full(n_arms, True)
    if log.leaving is not None:
        is_present[np.flatnonzero(log.leaving.has_ended)] = False
    return is_present if is_present.mean() >= _FEWEST_REMAINING else np.full(n_arms, True)


def _start(log: Log, kind: Ints, is_present: Flags, shape: tuple[int, ...]) -> Floats:
    """Return the share [K, S] of each type's present arms that were last seen in each state."""
    last = np.flatnonzero(log.latest >= 0)
    arm = last if log.rows.arm is None else log.rows.arm[last]
    arms = np.zeros(shape[:2])
    np.add.at(arms, (kind[arm], log.latest[last]), is_present[arm] if is_present[arm].any() else 1)
    arms = np.where(arms.any(1, keepdims=True), arms, arms.sum(0))
    return arms / arms.sum(1, keepdims=True)
