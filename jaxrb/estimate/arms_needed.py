"""`arms_needed`: about the smallest N at which a policy is within a given share of the bound."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from jaxrb.estimate.exits import NoExponent, find_exits
from jaxrb.estimate.gap import measure
from jaxrb.estimate.work import Work
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import NotApplicable, positive_number
from jaxrb.model.limits import MAX_COUNT_ARMS, MAX_TRACKED_ARMS
from jaxrb.model.record import Record
from jaxrb.policies.registry import PolicyLike, most_arms, name_of, resolve
from jaxrb.theory.problem import pose, pose_limit

_MOST_RUNS = 8
_LONGEST_STRIDE = 16
_FIRST_POWER_LAW_N = 250
# Over a fourfold N the gap must fall at least this fast to pass for O(1/√N).
_FLATTEST_POWER = 0.35
# The true slope over the theory's: where 1/√N was seen to hold at a large N, and anywhere else.
_SURE_SLOPE, _LOOSE_SLOPE = (0.96, 1.04), (0.5, 1.5)


@dataclass(frozen=True, repr=False, kw_only=True)
class ArmsNeeded(Record):
    """`arms` lies between `arms_low` and `arms_high`. All three are None if `reason` says why."""

    policy: str
    within: float
    arms: int | None = None
    arms_low: int | None = None
    arms_high: int | None = None
    extrapolated: bool = False
    reason: str | None = None
    warnings: list[str]


class _Point(NamedTuple):
    """`excess` is log(gap/target), and `error` its standard error."""

    arms: int
    excess: float
    error: float


class _NoAnswer(Exception):
    pass


def arms_needed(
    bandit: Bandit,
    policy: PolicyLike = "two-set",
    within: float = 1e-6,
    *,
    max_seconds: float = 10.0,
    seed: int = 0,
    devices: int | None = None,
    progress: bool = False,
) -> ArmsNeeded:
    """About the smallest N whose gap is below `within` times the bound, from a few measured gaps.

    `max_seconds` limits each of those measurements.
    """
    policy, within = resolve(policy, bandit), positive_number("within", within)
    work = Work(rtol=0.03, max_seconds=max_seconds, seed=seed, devices=devices)
    name, warnings = name_of(policy), list(bandit.warnings)
    try:
        search = _Search(bandit, policy, within, work, progress)
        point, (low, arms, high) = search.run()
    except (_NoAnswer, NotApplicable) as reason:
        return ArmsNeeded(policy=name, within=within, reason=str(reason), warnings=warnings)
    extrapolated = arms > 2 * point.arms
    if extrapolated:
        law = "exp(−C·N)" if search.exponent else "1/√N"
        warnings.append(
            f"This is extrapolated from the gap at N = {point.arms:,}, taking it to fall like {law}."
        )
    return ArmsNeeded(
        policy=name,
        within=within,
        arms=arms,
        arms_low=low,
        arms_high=high,
        extrapolated=extrapolated,
        warnings=warnings,
    )


class _Search:
    """Newton's method on log gap, with the slope that the theory gives: C + 1/N, or else 1/(2N)."""

    def __init__(self, bandit: Bandit, policy: PolicyLike, within: float, work: Work, progress: bool) -> None:
        self._bandit, self._policy, self._within = bandit, policy, within
        self._work, self._progress = work, progress
        self._limit = pose_limit(bandit)
        if self._limit.lp.bound == 0:
            raise _NoAnswer("The bound is 0, so no gap is a share of it.")
        try:
            self.exponent, self._why_none = find_exits(policy, self._limit, work.seed).exponent, ""
        except NoExponent as reason:
            self.exponent, self._why_none = 0.0, str(reason)
        self._most = (
            MAX_COUNT_ARMS if self.exponent else 4000 if most_arms(policy) == MAX_TRACKED_ARMS else 16000
        )
        # Where αN is not whole the budget's share differs, and the gap jumps about.
        self._whole = Fraction(bandit.alpha).limit_denominator(1000).denominator
        self._points: dict[int, _Point] = {}

    def run(self) -> tuple[_Point, tuple[int, int, int]]:
        """The measured point nearest the answer, and the answer as (low, arms, high)."""
        if self._limit.is_lossless():
            return _Point(1, 0, 0), (1, 1, 1)
        first = max(-math.log(self._within) - 5, 2) / self.exponent if self.exponent else _FIRST_POWER_LAW_N
        point = self._measure(first)
        for _ in range(_MOST_RUNS):
            wanted = self._crossing(point, 0, 1)
            arms = self._round(min(max(wanted, point.arms / _LONGEST_STRIDE), point.arms * _LONGEST_STRIDE))
            if arms in self._points or abs(point.excess) < max(2 * point.error, 0.1):
                break
            point = self._measure(arms)
        if not self.exponent and all(seen.excess > 0 for seen in self._points.values()):
            # Nothing measured is within the target, and no theorem says that it ever will be.
            largest = self._measure(self._most)
            if largest.excess > 0:
                self._require_falling(largest)
                return largest, self._span(largest, _SURE_SLOPE)
        point = min(self._points.values(), key=lambda seen: abs(seen.excess))
        return point, self._span(point, _LOOSE_SLOPE)

    def _span(self, point: _Point, slopes: tuple[float, float]) -> tuple[int, int, int]:
        """(low, arms, high), from two standard errors and from how far the slope may be off."""
        ends = [self._crossing(point, side * 2 * point.error, slope) for side in (-1, 1) for slope in slopes]
        jump = min(self._whole, 0.1 * min(ends))
        bounds = (
            math.floor(min(ends) - jump),
            math.ceil(self._crossing(point, 0, 1)),
            math.ceil(max(ends) + jump),
        )
        low, arms, high = (max(bound, self._round(1)) for bound in bounds)
        return low, arms, high

    def _crossing(self, point: _Point, shift: float, slope: float) -> float:
        excess = (point.excess + shift) / slope
        if not self.exponent:
            return point.arms * math.exp(min(2 * excess, 690))
        low, high = 1e-3, point.arms + abs(excess) / self.exponent
        for _ in range(60):
            middle = (low + high) / 2
            fallen = self.exponent * (middle - point.arms) + math.log(middle / point.arms)
            low, high = (middle, high) if fallen < excess else (low, middle)
        return high

    def _round(self, arms: float) -> int:
        grain = self._whole if 10 * self._whole <= arms else 1
        return max(round(min(arms, self._most) / grain) * grain, math.ceil(1 / self._bandit.alpha - 1e-9))

    def _measure(self, wanted: float) -> _Point:
        arms = self._round(wanted)
        if arms in self._points:
            return self._points[arms]
        result = measure(pose(self._bandit, arms), self._policy, self._work, self._progress)
        if not result.resolved or result.log10_gap is None or not result.bound:
            raise _NoAnswer(f"The gap at N = {arms:,} could not be measured. {' '.join(result.warnings)}")
        excess = result.log10_gap * math.log(10) - math.log(self._within) - math.log(abs(result.bound))
        self._points[arms] = _Point(arms, excess, result.relative_se or 0.0)
        return self._points[arms]

    def _require_falling(self, point: _Point) -> None:
        smaller = self._measure(point.arms / 4)
        power = (smaller.excess - point.excess) / math.log(point.arms / smaller.arms)
        if not _FLATTEST_POWER <= power <= 1 - _FLATTEST_POWER:
            raise _NoAnswer(
                f"The gap is {self._within * math.exp(point.excess):.3g} of the bound at N = {point.arms:,}, "
                f"and does not fall like 1/√N, so it cannot be extrapolated. {self._why_none}"
            )
