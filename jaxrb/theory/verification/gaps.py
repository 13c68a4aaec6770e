"""Check a measured gap against the plain rewards, against plain paths, or against the best that can be had.

Each check returns the warnings that are due. One with the code FAILED_CHECK means that there is no number.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.codes import Code, Note, code_of
from jaxrb.base.statistics import differs, rests_on_few
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.meanfield.gap_constant import gap_constant
from jaxrb.theory.problem import Problem

_ROUNDING = 1e-7
_SINGLE_PRECISION = 1e-6
# A run may well have missed an event that it would meet this many times on average.
_UNSEEN_EVENTS = 10
# By Markov's inequality, a loss is seldom this many times its mean.
_UNLIKELY_FACTOR = 1000
# A gap is near κ/√N up to this multiple of it.
NEAR_BEST = 1.2
# That limit is expected from so many arms on, or sooner if the states that mix actions have this many times
# √N arms to spare.
_MANY_ARMS = 10**6
_SPARE_ARMS = 10


class _Allowances(NamedTuple):
    """Holds what can part the reward from the bound less the loss, besides the noise that the paths show.

    Attributes:
        rounding: in the LP's solution and in the sums.
        ends: what the arms' states were worth when the measuring began, less when it ended.
        fall, rise: what one move of one arm on one path can take from the mean reward, and add to it.
    """

    rounding: float
    ends: float
    fall: float
    rise: float


def failed_checks(warnings: Iterable[str]) -> list[str]:
    """Return those of the `warnings` that report a failed check."""
    return [note for note in warnings if code_of(note) is Code.FAILED_CHECK]


def check_long_run(
    problem: Problem,
    reward: Floats,
    loss: Floats | float,
    error: float,
    steps: int,
    usage: Floats,
    relaxation_time: float,
    transient_loss: float = 0.0,
) -> list[str]:
    """Hold the paths' plain `reward` [seeds] against the bound less their `loss`, which has this `error`.

    They are means over so many `steps`, in which arms took the actions in `usage` [A, cells].
    The `transient_loss` was lost as well, but in states that arms leave for good.
    """
    lp = problem.lp
    bias = lp.bias.reshape(-1, problem.n_states)
    is_seen = usage.sum(0).reshape(bias.shape) > 0
    present = is_seen.any(1)
    highest = bias.max(1, where=is_seen, initial=-np.inf)[present]
    lowest = bias.min(1, where=is_seen, initial=np.inf)[present]
    arm_steps = problem.n_arms * len(reward) * steps
    allowances = _Allowances(
        rounding=error + _ROUNDING * lp.reward_range + 1e-13 * abs(lp.bound),
        ends=float(lp.shares[present] @ (highest - lowest)) / steps + transient_loss,
        fall=float((highest - bias[present].min(1)).max()) / arm_steps,
        rise=float((bias[present].max(1) - lowest).max()) / arm_steps,
    )
    unsettled = (
        f"Arms had not yet settled, or were in mid-cycle: an arm needs some {relaxation_time:,.0f} steps to "
        "settle, and a longer burn-in would show the long-run reward."
    )
    return _check_rewards(lp.bound, reward, loss, allowances, unsettled)


def check_horizon(problem: Problem, reward: Floats, loss: Floats) -> list[str]:
    """Hold the paths' total `reward` [seeds] against the bound less their total `loss` [seeds]."""
    schedule = problem.schedule
    weights = schedule.weights
    best_rewards = problem.model.R.max(2) * weights.sum()
    paid = float(weights @ np.abs(schedule.price) @ problem.budget.highest_cost)
    n_trials = problem.n_arms * len(reward)
    allowances = _Allowances(
        rounding=_ROUNDING * (problem.reward_range * weights.sum() + paid) + 1e-12 * abs(schedule.bound),
        ends=0.0,
        fall=(max(schedule.bound - best_rewards.min(), 0) + paid) / n_trials,
        rise=(max(best_rewards.max() - schedule.bound, 0) + paid) / n_trials,
    )
    return _check_rewards(schedule.bound, reward, loss, allowances, "")


def _check_rewards(
    bound: float, reward: Floats, loss: Floats | float, allowances: _Allowances, unsettled: str
) -> list[str]:
    shortfall = (bound - reward - loss)[:, None]
    # One loop adds up in single precision, and a poor policy's losses may dwarf all that the LP earns.
    rounding = allowances.rounding + _SINGLE_PRECISION * float(np.mean(loss))
    if not differs(shortfall, rounding):
        return []
    unseen = _UNSEEN_EVENTS * (allowances.rise if shortfall.mean() > 0 else allowances.fall)
    seen = f"the reward over this run is {reward.mean():.6g}"
    if differs(shortfall, rounding + allowances.ends + unseen):
        text = (
            f"The gap failed its check, and is not given: {seen}, but the bound less the losses is "
            f"{bound - np.mean(loss):.6g}, and chance cannot explain that."
        )
        return [Note(Code.FAILED_CHECK, text)]
    if unseen <= allowances.ends:
        text = f"The two estimators disagree: {seen}, not the bound less the gap. {unsettled}"
        return [Note(Code.ESTIMATORS_DISAGREE, text)]
    text = (
        f"The rewards have a heavy tail: {seen}, not the bound less the gap, as it has met too few of the "
        "rare moves that matter. The gap counts those at their mean, so trust it over the reward."
    )
    return [Note(Code.HEAVY_TAIL, text)]


def check_tail(problem: Problem, loss: Floats) -> list[str]:
    """Warn if some costs dwarf what the LP earns, and the spread of the `loss` [seeds] rests on few paths."""
    if problem.reward_range >= canonical_form(problem.model).reward_range or not rests_on_few(loss):
        return []
    text = (
        "The losses have a heavy tail: a few paths are far from all the others, and rarer ones may lose far "
        "more. So the gap may be higher than its error bar suggests."
    )
    return [Note(Code.HEAVY_TAIL, text)]


def check_rare_gap(loss: Floats, gap: float, error: float, steps: int, is_out_of_time: bool) -> list[str]:
    """Hold a `gap` from method rare against the `loss` [seeds] of plain paths after so many `steps`."""
    mean = float(loss.mean())
    is_more = mean > gap and differs((loss - gap)[:, None], 4 * error)
    if not is_more and mean <= _UNLIKELY_FACTOR * gap:
        return []
    advice = (
        "The time ran out before they settled, so allow more." if is_out_of_time else "Use method average."
    )
    text = (
        f"Method rare failed its check: after {steps:,} steps from the model's start, plain paths still lose "
        f"{mean:.3g}, which is more than its estimate allows. {advice}"
    )
    return [Note(Code.FAILED_CHECK, text)]


def best_gap(problem: Problem) -> float | None:
    """Return κ/√N, if the model has that limit and there are enough arms for the best gap to be near it."""
    dynamics = problem.lp.dynamics
    if problem.horizon or dynamics.locally_stable is not False:
        return None
    spare_share = float((dynamics.faces @ dynamics.stationary).min(initial=1))
    if problem.n_arms < _MANY_ARMS and spare_share * math.sqrt(problem.n_arms) < _SPARE_ARMS:
        return None
    constant = gap_constant(problem.lp).value
    return constant and constant / math.sqrt(problem.n_arms)


def check_trained_gap(ratio: float | None) -> list[str]:
    """Warn if sddp's gap is this `ratio` of `best_gap`, and that is well above 1."""
    if ratio is None or ratio <= NEAR_BEST:
        return []
    text = (
        f"sddp's gap is {ratio:.2f} times κ/√N, the limit of the best gap. Either some state has too few "
        "arms for that limit to hold yet, or the training fell short, and a better policy exists."
    )
    return [Note(Code.FAR_FROM_BEST, text)]
