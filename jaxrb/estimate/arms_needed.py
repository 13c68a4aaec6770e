"""Find about the smallest N at which a policy is within a given share of the bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from jaxrb.base.arguments import positive_number
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import NoExponent, NotApplicable
from jaxrb.base.limits import MAX_COUNT_ARMS
from jaxrb.base.record import Record, codes_field
from jaxrb.estimate.curve import Curve, Point
from jaxrb.estimate.gap import measure
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.rare.exits import limit_exits, limit_for, may_follow_local_control
from jaxrb.estimate.result import Gap
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.choice import Choice, PolicyLike
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.budget import Budget, read_budget
from jaxrb.theory.lp.relaxation import rounding_period
from jaxrb.theory.problem import Problem, make_problem

_MOST_RUNS = 10
_LONGEST_STRIDE = 32
# Under a fixed budget the gap rises and falls with N, so a long stride down could pass over a rise.
_STRIDE_DOWN_AT_FIXED_BUDGET = 1.5
_FIRST_POWER_LAW_N = 250
# Past this, a policy that tracks every arm cannot settle in the time of one measurement.
_MOST_TRACKED = 2**17
# A gap that has not begun to fall by this many arms is taken never to.
_FLAT_BY = 8000


@dataclass(frozen=True, repr=False, kw_only=True)
class ArmsNeeded(Record):
    """Holds about the smallest number of arms at which a policy is close to the bound.

    Attributes:
        policy, within: the question that was asked.
        arms: the answer, or None if there is none.
        arms_low, arms_high: a range for it, which covers two standard errors and a slope that is somewhat
            off.
        extrapolated: whether the answer lies beyond the largest N that was measured.
        reason: why there is no answer.
        warnings: sentences about anything that limits the result.
        warning_codes: the code of each, for scripts.
    """

    policy: str
    within: float
    arms: int | None = None
    arms_low: int | None = None
    arms_high: int | None = None
    extrapolated: bool = False
    reason: str | None = None
    warnings: list[str]
    warning_codes: list[str] = codes_field()


class _NoAnswer(Exception):
    """Ends the search. The message is the reason, as a sentence."""


def arms_needed(
    bandit: Bandit,
    policy: PolicyLike | None = None,
    within: float = 1e-6,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    plan_with: Bandit | None = None,
    max_seconds: float = 10.0,
    seed: int = 0,
    devices: int | None = None,
    progress: bool = False,
) -> ArmsNeeded:
    """Find about the smallest N at which a policy's gap is below a given share of the bound.

    It measures the gap at a few N. A model with types keeps their proportions.

    Args:
        bandit: the model.
        policy: a name such as "lp-index", a policy of your own or a function that gives one, as in `gap`.
        within: the share of the bound.
        budget: what one step may spend at every N, in place of αN.
        horizon, discount, plan_with: as in `gap`.
        max_seconds: the time for each measurement.
        seed: fixes the randomness.
        devices: the most devices to use.
        progress: whether to show progress on a terminal.

    Returns:
        The number of arms with a range, or the reason why none was found.

    Raises:
        InputError: if an argument is bad, or the policy does not apply to the model.

    Example:
        >>> import jaxrb
        >>> jaxrb.arms_needed(jaxrb.load("random-8-0"), "lp-index", within=0.01).arms < 100
        True
    """
    choice, limit = limit_for(policy, bandit, horizon=horizon, discount=discount, plan_with=plan_with)
    bandit = limit.model
    within = positive_number("within", within)
    options = RunOptions(rtol=0.03, max_seconds=max_seconds, seed=seed, devices=devices)
    warnings = [*bandit.warnings, *choice.warnings]
    fixed = None if budget is None else read_budget(bandit, MAX_COUNT_ARMS, budget)

    def gap_at(arms: int) -> Gap:
        problem = make_problem(bandit, arms, budget, horizon, discount, plan_with)
        return measure(problem, choice.for_problem(problem), options, progress)

    try:
        search = _Search(limit, fixed, choice, within, options.seed, gap_at)
        (low, arms, high), extrapolation = search.run()
    except (_NoAnswer, NotApplicable) as reason:
        return ArmsNeeded(policy=choice.name, within=within, reason=str(reason), warnings=warnings)
    if fixed:
        text = "With a fixed budget the gap can rise again with N, so measure it at the N that you choose."
        warnings.append(Note(Code.ONLY_FOR_SOME_N, text))
    return ArmsNeeded(
        policy=choice.name,
        within=within,
        arms=arms,
        arms_low=low,
        arms_high=high,
        extrapolated=bool(extrapolation),
        warnings=warnings + extrapolation + search.notes,
    )


def _power(policy: Policy | None, limit: Problem) -> float:
    """Return the p of a gap like 1/Nᵖ: 1 if the policy loses only by rounding local control, and else ½."""
    if (
        policy is None
        or limit.horizon
        or not may_follow_local_control(policy, limit)
        or limit.lp.dynamics.obstacle
    ):
        return 0.5
    return 0.5 if rounding_period(limit.lp) else 1


def _period(limit: Problem) -> int:
    dynamics = limit.lp.dynamics
    return (dynamics.control and dynamics.control.period(dynamics.stationary > 0)) or 1


class _Search:
    """Measures where the points so far put the answer, until one lands on it or N can go no further."""

    def __init__(
        self,
        limit: Problem,
        fixed: Budget | None,
        choice: Choice,
        within: float,
        seed: int,
        gap_at: Callable[[int], Gap],
    ) -> None:
        bandit = limit.model
        self._within = within
        self._gap_at = gap_at
        self._is_fixed = fixed is not None
        self._limit = limit
        choice.require_applies(bandit)
        if limit.bound == 0 and not fixed:
            raise _NoAnswer("The bound is 0, so no gap is a share of it.")
        policy = choice.build(self._limit) if choice.can_run and not choice.definition.is_trained else None
        try:
            self._curve = Curve(0.0, 1) if fixed else Curve(limit_exits(choice, limit, seed).exponent)
            self._why_no_exponent = ""
        except NoExponent as reason:
            self._curve = Curve(0.0, _power(policy, limit))
            self._why_no_exponent = "" if self._curve.power == 1 else str(reason)
        is_tracked = policy is not None and policy.most_arms < MAX_COUNT_ARMS
        # With costs, the gap is exponentially small only at the N where no arm is rounded.
        self._period = (rounding_period(self._limit.lp) or 1) if self._curve.exponent else 1
        # N moves in whole copies of the mix of types, and prefers a whole αN: elsewhere the gap jumps about.
        self._smallest_mix = self._period * int(bandit.counts.sum() // np.gcd.reduce(bandit.counts))
        share = Fraction(self._limit.lp.alpha if self._limit.budget.counts_pulls else 1)
        self._preferred_multiple = math.lcm(
            share.limit_denominator(1000).denominator, self._smallest_mix, _period(self._limit)
        )
        self._least = self._smallest_mix * math.ceil(1 / (share * self._smallest_mix) - 1e-9)
        if fixed:  # a few arms that it can all pay for lose nothing, so the search begins where it binds
            self._preferred_multiple = self._smallest_mix
            self._least = self._smallest_mix * (
                fixed.unconstrained_arms(MAX_COUNT_ARMS) // self._smallest_mix + 1
            )
        self._most = max(_MOST_TRACKED if is_tracked else MAX_COUNT_ARMS, self._least)
        self._why_unmeasured = ""

    @property
    def notes(self) -> list[str]:
        """The warning that the answer holds only for some N, if that is so."""
        note = Note(
            Code.ONLY_FOR_SOME_N,
            f"This is for multiples of {self._period}: at other N, rounding leaves a gap of order 1/N.",
        )
        return [note] if self._period > 1 else []

    def run(self) -> tuple[tuple[int, int, int], list[str]]:
        """Return the answer as (low, arms, high), and a warning if it is extrapolated."""
        if self._limit.is_lossless and not self._is_fixed:
            return (1, 1, 1), []
        curve = self._curve
        wanted = (
            max(-math.log(self._within) - 5, 2) / curve.exponent
            if curve.exponent
            else max(_FIRST_POWER_LAW_N, 2 * self._least)
        )
        stride_down = _STRIDE_DOWN_AT_FIXED_BUDGET if self._is_fixed else _LONGEST_STRIDE
        for _ in range(3 * _MOST_RUNS if self._is_fixed else _MOST_RUNS):
            arms = self._round(wanted)
            if arms in curve.points and self._is_fixed and not curve.is_bracketed():
                arms = self._round(arms + math.copysign(self._smallest_mix, curve.points[arms].excess))
            if arms in curve.points:
                break
            self._measure(arms)
            if curve.points and (curve.has_landed() or (arms >= _FLAT_BY and curve.is_flat())):
                break
            nearest = curve.nearest().arms if curve.points else 0
            wanted = (
                min(max(curve.crossing(), nearest / stride_down), nearest * _LONGEST_STRIDE)
                if nearest
                else arms / 16
            )
        if not curve.points:
            raise _NoAnswer(self._why_unmeasured)
        if curve.has_landed() or curve.is_bracketed():
            return self._as_whole_arms(curve.interval()), []
        if curve.nearest().excess < 0 and min(curve.points) == self._least:
            return (1 if self._smallest_mix > 1 else self._least, self._least, self._least), []
        return self._extrapolated()

    def _extrapolated(self) -> tuple[tuple[int, int, int], list[str]]:
        """Follow theory's slope to the answer, provided that the two points nearest to it bear that out."""
        curve = self._curve
        point = self._curve.nearest()
        if curve.measured_slope() is None:
            self._measure(self._round(point.arms / 4))
        law = curve.law
        if not curve.follows_theory():
            share = self._within * math.exp(point.excess)
            cause = self._why_unmeasured or self._why_no_exponent
            raise _NoAnswer(
                f"The gap is {share:.3g} of the bound at N = {point.arms:,}, and does not fall like {law}, "
                f"so it cannot be extrapolated. {cause}".strip()
            )
        note = Note(
            Code.EXTRAPOLATED,
            f"This is extrapolated from the gap at N = {point.arms:,}, taking it to fall like {law}.",
        )
        return self._as_whole_arms(curve.interval(along_theory=True)), [note]

    def _as_whole_arms(self, interval: tuple[float, float, float]) -> tuple[int, int, int]:
        jump = min(self._preferred_multiple, 0.1 * interval[0])
        low = math.floor(interval[0] - jump)
        arms = math.ceil(interval[1])
        high = math.ceil(interval[2] + jump)
        arms = self._period * math.ceil(arms / self._period)
        high = self._period * math.ceil(high / self._period)
        return max(low, self._least), max(arms, self._least), max(high, self._least)

    def _round(self, arms: float) -> int:
        arms = min(arms, self._most)
        multiple = self._preferred_multiple if 10 * self._preferred_multiple <= arms else self._smallest_mix
        return max(min(round(arms / multiple), self._most // multiple) * multiple, self._least)

    def _measure(self, arms: int) -> None:
        result = self._gap_at(arms)
        log_target = math.log(self._within) + math.log(abs(result.bound) or 1e-300)
        if result.resolved and result.log10_gap is not None and result.bound:
            self._curve.add(
                Point(arms, result.log10_gap * math.log(10) - log_target, result.relative_se or 0.0)
            )
            return
        # The search goes on below this N, halfway to the largest that could be measured.
        self._why_unmeasured = f"The gap at N = {arms:,} could not be measured. {' '.join(result.warnings)}"
        smaller = [known for known in self._curve.points if known < arms]
        self._most = math.isqrt(arms * max(smaller)) if smaller else arms
        if not smaller and arms == self._least:
            raise _NoAnswer(self._why_unmeasured)
