"""What a window of a rollout shows: the gap, its error, and the reasons to doubt them.

In the long run the gap is the mean of Σ cost·Y. That sum is 0 on every step where all arms follow
the LP, so it has none of the noise of the rewards themselves. Errors come from the spread across
seeds, which are independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from jaxrb.model.bandit import rewards
from jaxrb.model.distributions import Floats
from jaxrb.theory.dynamics import BELOW_ONE, decay_time
from jaxrb.theory.problem import Problem

Totals = NDArray[np.int64]

_FALSE_ALARM = 1e-4
_ENOUGH_SEEDS = 25
_ENOUGH_LOSSES = 50
_ROUGH_BELOW = 16
_SETTLING_TIMES = 5


def mean_and_error(values: Floats) -> tuple[float, float | None]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def per_step(problem: Problem, totals: Totals, steps: int, weights: Floats) -> Floats:
    """Each seed's mean of `weights` [action, state] over its arms and steps."""
    return (totals * weights).sum((1, 2)) / (steps * problem.arms)


@dataclass(frozen=True, eq=False)
class Window:
    """`totals` [seeds, action, state] covers the `steps` after `burn_in`, and `early` the first of them."""

    problem: Problem
    burn_in: int
    steps: int
    totals: Totals
    early_steps: int
    early: Totals

    @cached_property
    def losses(self) -> Floats:
        return per_step(self.problem, self.totals, self.steps, self.problem.lp.cost)

    @cached_property
    def effective_seeds(self) -> float:
        """How many seeds the losses rest on: all of them if they lost alike, 1 if one lost it all."""
        shares = self.losses / (self.losses.sum() or 1)
        return float(1 / np.square(shares).sum()) if shares.any() else 0.0

    @cached_property
    def scarce(self) -> bool:
        events = self.totals[:, self.problem.lp.cost > 0].sum()
        return bool(
            events < _ENOUGH_LOSSES or self.effective_seeds < min(_ENOUGH_SEEDS, 0.75 * len(self.totals))
        )

    @cached_property
    def halves(self) -> tuple[Floats, Floats]:
        """For each half, [seeds, 1 + S]: the mean loss, then the share of arms in each state."""

        def means(totals: Totals, steps: int) -> Floats:
            loss = per_step(self.problem, totals, steps, self.problem.lp.cost)
            return np.column_stack([loss, totals.sum(1) / (steps * self.problem.arms)])

        return means(self.early, self.early_steps), means(
            self.totals - self.early, self.steps - self.early_steps
        )

    @cached_property
    def drifting(self) -> bool:
        """The states are tested too: they show a transient even while the loss is flat or nil."""
        if not self.early_steps:
            return False
        first, second = self.halves
        # A cycle that does not divide the halves shifts them by up to about a step's worth.
        cycle = (first + second).mean(0) / self.steps
        return _differs(second - first, cycle)

    @cached_property
    def own_moduli(self) -> Floats:
        """Of one arm's chain under the actions that this policy was seen to take."""
        return self.problem.lp.dynamics.moduli_under(self.totals.sum(0).astype(float))

    @cached_property
    def relaxation_time(self) -> float:
        """A policy can hold arms in a state that leaks too slowly for any drift to show."""
        return max(self.problem.lp.dynamics.relaxation_time, decay_time(self.own_moduli))

    @property
    def too_short(self) -> bool:
        return self.burn_in + self.steps < _SETTLING_TIMES * self.relaxation_time

    def judge(self) -> tuple[dict[str, Any], list[str]]:
        """The fields of a `Gap`, and its warnings."""
        seeds, lp = len(self.totals), self.problem.lp
        earned = per_step(self.problem, self.totals, self.steps, rewards(self.problem.bandit))
        reward, reward_se = mean_and_error(earned)
        doubts = self._doubts()
        fields: dict[str, Any] = {"seeds": seeds, "steps": self.steps, "burn_in": self.burn_in}
        fields |= {"reward": reward, "reward_se": reward_se, "effective_samples": self.effective_seeds}
        if self.problem.is_lossless():
            return fields | {"resolved": True, "gap": 0.0, "gap_se": 0.0}, [LOSSLESS]
        if self.scarce:
            limited = not doubts and self.own_moduli.max() < BELOW_ONE
            seen = f"The losses come from about {self.effective_seeds:.0f} of {seeds} paths"
            note = f"{seen if self.losses.any() else 'No path lost anything'}: too few events to give a gap."
            return fields | {"resolved": False, "gap_upper": self._upper_limit() if limited else None}, [
                note,
                *doubts,
            ]

        gap, error = mean_and_error(self.losses)
        if error is not None and np.ptp(self.losses) == 0:
            # Paths with no randomness agree, yet a cycle that is cut short still leaves an error.
            error = gap * self.problem.size / self.steps
        notes = []
        rounding = 1e-8 * lp.reward_range + 1e-13 * abs(lp.bound) + (error or 0)
        if _differs((lp.bound - earned - self.losses)[:, None], rounding):
            notes.append(
                f"The two estimators disagree: plain rewards put the gap at {lp.bound - reward:.4g}."
            )
        if self.own_moduli.max() >= BELOW_ONE:
            notes.append(
                "Under this policy arms cycle, or are trapped for 10⁹ steps or for ever, "
                "so this is the gap from the instance's start."
            )
        elif self._paths_stay_apart():
            notes.append(
                "Paths stay apart: those that lose most early also do so late. Mixing is slow for this run, "
                "so this is the gap from the instance's start over this many steps."
            )
        if 1 < seeds < _ROUGH_BELOW:
            notes.append(f"With only {seeds} seeds the standard error is itself rough.")
        return fields | {"resolved": not doubts, "gap": gap, "gap_se": error}, doubts + notes

    def _doubts(self) -> list[str]:
        doubts = []
        if self.drifting:
            doubts.append(
                "The run has not settled: its means still drift. It needs more time or a longer burn-in."
            )
        if self.too_short:
            settling = self.relaxation_time
            doubts.append(
                f"Mixing is too slow for this run: an arm needs some {settling:.2g} steps to settle."
            )
        if len(self.totals) == 1:
            doubts.append("One seed gives no error bar.")
        return doubts

    def _paths_stay_apart(self) -> bool:
        if not self.early_steps or self.steps < 20 * self.relaxation_time:
            return False
        first, second = (half[:, 0] - half[:, 0].mean() for half in self.halves)
        varies = np.ptp(self.losses) > 1e-9 * self.losses.mean()
        threshold = max(0.5, 4 / np.sqrt(len(first)))
        return bool(varies and first @ second > threshold * np.linalg.norm(first) * np.linalg.norm(second))

    def _upper_limit(self) -> float:
        """What was seen, plus the rule of three for what was not, charged at the worst loss of a step.

        Stretches as long as the burn-in count as independent trials.
        """
        stretch = max(self.burn_in, _SETTLING_TIMES * self.relaxation_time)
        trials = len(self.totals) * max(self.steps / stretch, 1)
        gap, error = mean_and_error(self.losses)
        return gap + 2 * (error or 0) + min(3 / trials, 1) * float(self.problem.lp.cost.max())


LOSSLESS = (
    "Losses are impossible: every action that arms can keep taking is optimal, so the gap is exactly 0."
)


def _differs(differences: Floats, allowance: Floats | float) -> bool:
    """Is the mean of any column of paired differences [seeds, columns] further from 0 than chance allows?"""
    seeds, columns = differences.shape
    if seeds < 2:
        return False
    critical = -stdtrit(seeds - 1, _FALSE_ALARM / (2 * columns))
    errors = differences.std(0, ddof=1) / np.sqrt(seeds)
    return bool((np.abs(differences.mean(0)) > critical * errors + allowance).any())
