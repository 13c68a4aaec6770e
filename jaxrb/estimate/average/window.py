"""The samples of a long run: a window of steps, and the tests of whether it has settled."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.codes import Code, Note
from jaxrb.base.statistics import differs, effective_count, mean_and_error
from jaxrb.estimate.average.samples import KnownGap, Samples, rule_of_three, worst_loss
from jaxrb.estimate.average.settling import (
    crowd_relaxation_time,
    longest_cut_cycle,
    move_by_slow_modes,
    traps_are_idle,
)
from jaxrb.estimate.average.window_stats import WindowStats
from jaxrb.estimate.zero_gap import (
    LOSSLESS,
    NOISELESS,
    UNAFFECTED_BY_CHANCE,
    repeats_on_merged_states,
    why_no_loss,
)
from jaxrb.model.views import by_type, transitions
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.meanfield.spectrum import BELOW_ONE, decay_time
from jaxrb.theory.problem import Problem
from jaxrb.theory.verification.gaps import check_long_run

_ENOUGH_EVENTS = 50
# A run has settled only after this many of an arm's relaxation times.
_SETTLING_TIMES = 5
# A transient does not matter if it moves the gap by less than this share of its error.
_HARMLESS_SHARE = 0.1
# With losses on so many paths, a mean that is too low can be told from one that has not met its rare bursts.
_AMPLE_PATHS = 100
# A window that has no halves cannot be tested, and counts only after a burn-in of this length.
_SHORTEST_UNTESTED_BURN_IN = 96


@dataclass(frozen=True, eq=False)
class Window(Samples):
    """Holds the steps after `burn_in` as `seen`, and their two `halves` if they are enough to have any.

    If the user fixed the burn-in, `opening` holds the first few of them, in which its transient shows most.
    With the `policy`, more gaps can be proved to be 0.
    """

    problem: Problem
    burn_in: int
    seen: WindowStats
    halves: tuple[WindowStats, WindowStats] | None = None
    opening: WindowStats | None = None
    policy: Policy | None = None

    def __post_init__(self) -> None:
        vars(self).update(loss=self.seen.loss, reward=self.seen.reward)

    @cached_property
    def is_drifting(self) -> bool:
        """Whether the halves differ in loss, or in states, which show a transient while the loss is flat."""
        if self.halves is None:
            return False
        first, second = (np.column_stack([half.loss, half.state_means]) for half in self.halves)
        # A cycle that does not divide the halves shifts them by up to about a step's worth.
        allowance = np.abs(first + second).mean(0) / self.seen.steps
        if not differs(second - first, allowance):
            return self._opening_differs()
        return differs((second - first)[:, :1], allowance[0]) or not self._is_slow_but_harmless

    @cached_property
    def crowd_time(self) -> float | None:
        """The steps for which the crowd remembers its past, if that is too long for this burn-in."""
        gap, error = mean_and_error(self.loss)
        if self.halves is None or not error:
            return None

        def if_too_long(time: float) -> float | None:
            # A transient begins at about the size of the gap, and is averaged over the window.
            left = np.exp(-self.burn_in / time) * min(time / self.seen.steps, 1) if time else 0
            return time if left * gap > _HARMLESS_SHARE * error else None

        time = if_too_long(crowd_relaxation_time(*self.halves, with_states=True))
        if time is None or self._is_trapped:  # paths that trap their arms differently stay apart for ever
            return None
        if self._is_slow_but_harmless:
            return if_too_long(crowd_relaxation_time(*self.halves, with_states=False))
        return time

    @cached_property
    def is_too_short(self) -> bool:
        """Whether an arm has had too little time to forget its start, in a way that can move the loss."""
        return self._is_slow and not self._is_slow_but_harmless

    @property
    def is_unsettled(self) -> bool:
        """Whether there is any sign that the run has not settled."""
        return self.is_drifting or self.crowd_time is not None or self.is_too_short

    @cached_property
    def why_zero(self) -> str | None:
        """The proof that the gap is exactly 0, if there is one."""
        if self.problem.is_lossless:
            return LOSSLESS
        if self.seen.loss.any():
            return None
        if self._repeats_without_loss():
            return NOISELESS
        is_built_in = self.policy is not None and not self.policy.traits.is_user_defined
        is_cycle = (
            is_built_in
            and len(self.loss) > 1
            and repeats_on_merged_states(self.problem, self.seen.usage, self.seen.steps)
        )
        return why_no_loss(self.problem, self.policy) or (UNAFFECTED_BY_CHANCE if is_cycle else None)

    def is_precise(self, rtol: float) -> bool:
        """Return whether the error is at most `rtol` of the gap, provided that the run has settled."""
        if self.why_zero:
            return True
        gap, error = self.gap_and_error()
        return not self.is_scarce() and error is not None and error <= rtol * gap

    def known_gap(self) -> KnownGap | None:
        """Return a gap of 0, if that is proved."""
        if self.why_zero is None:
            return None
        return KnownGap(0.0, 0.0, [*self._check(0, 0, float(self.loss.mean())), self.why_zero])

    def upper_limit(self) -> float | None:
        """Return the limit, unless arms are trapped so that later steps are no new trials."""
        if self._is_trapped:
            return None
        lp = self.problem.lp
        # Runs of steps that are as long as the burn-in count as independent trials.
        trial_steps = max(self.burn_in, _SETTLING_TIMES * self._relaxation_time)
        n_trials = len(self.loss) * max(self.seen.steps / trial_steps, 1)
        return rule_of_three(self.loss, n_trials, float(worst_loss(self.problem, lp.reduced_cost, lp.price)))

    def is_scarce(self) -> bool:
        """Return whether too few steps, or too few paths, have lost anything."""
        return self.seen.events < _ENOUGH_EVENTS or super().is_scarce()

    def gap_and_error(self) -> tuple[float, float | None]:
        """Return the mean loss and its error, which is never 0 just because the paths agree."""
        gap, error = mean_and_error(self.loss)
        if error is None:
            return gap, None
        # A cycle that all paths cut short at the same place leaves an error that their spread does not show.
        cycle = self.problem.n_states if np.ptp(self.loss) == 0 else self._cut_cycle
        return gap, math.hypot(error, gap * cycle / self.seen.steps)

    def doubts(self) -> list[str]:
        """Return the signs that the run has not settled."""
        doubts: list[str] = []
        if self.is_drifting:
            doubts.append(
                Note(
                    Code.NOT_SETTLED,
                    "The run has not settled: its means still drift. It needs more time or a longer burn-in.",
                )
            )
        if self.is_too_short:
            doubts.append(
                Note(
                    Code.SLOW_MIXING,
                    "Mixing is too slow for this run, so give it more time: an arm needs some "
                    f"{self._relaxation_time:.2g} steps to settle.",
                )
            )
        if not doubts and self.halves is None and self.burn_in < _SHORTEST_UNTESTED_BURN_IN:
            doubts.append(Note(Code.NOT_SETTLED, "The run is too short to tell whether it has settled."))
        if not doubts and self.crowd_time is not None:
            doubts.append(
                Note(
                    Code.NOT_SETTLED,
                    f"The run has not settled: a path's steps stay correlated for {self.crowd_time:,.0f} "
                    f"steps or more, and the burn-in was {self.burn_in:,}. It needs more time or a longer "
                    "burn-in.",
                )
            )
        return doubts

    def cross_check(self, allowance: float) -> list[str]:
        """Return a warning if the mean reward is not the bound less the mean loss."""
        return self._check(self.loss, allowance)

    def caveats(self) -> list[str]:
        """Return a warning if the gap depends on where the arms began."""
        if self._is_trapped and not traps_are_idle(self.problem, self.seen.usage):
            return [
                Note(
                    Code.DEPENDS_ON_START,
                    "Under this policy arms cycle, or are trapped for 10⁹ steps or for ever, "
                    "so this is the gap from the instance's start.",
                )
            ]
        if self._paths_stay_apart():
            return [
                Note(
                    Code.DEPENDS_ON_START,
                    "Paths stay apart: those that lose most early also do so late. Mixing is slow for "
                    "this run, so this is the gap from the instance's start over this many steps.",
                )
            ]
        return []

    def _check(self, loss: Floats | float, error: float, transient_loss: float = 0.0) -> list[str]:
        seen = self.seen
        return check_long_run(
            self.problem,
            seen.reward,
            loss,
            error,
            seen.steps,
            seen.usage,
            self._relaxation_time,
            transient_loss,
        )

    @cached_property
    def _cut_cycle(self) -> int:
        return longest_cut_cycle(self.problem, self.seen.usage, self.seen.steps)

    @cached_property
    def _moduli(self) -> Floats:
        """The largest eigenvalue moduli of the arms' chains, under the actions that this policy took."""
        return self.problem.lp.dynamics.moduli_under(self.seen.usage)

    @property
    def _is_slow(self) -> bool:
        """Whether the run is short beside an arm's relaxation time."""
        affordable_time = (self.burn_in + self.seen.steps) / _SETTLING_TIMES
        # The LP's own relaxation time is known already, so it is tested first.
        return (
            affordable_time < self.problem.lp.dynamics.relaxation_time
            or affordable_time < self._relaxation_time
        )

    @cached_property
    def _is_slow_but_harmless(self) -> bool:
        """Whether the run is that short, but only for modes of single arms that cannot move the loss."""
        _, error = self.gap_and_error()
        if not error or not self._is_slow:
            return False
        elapsed = self.burn_in + self.seen.steps
        dynamics = self.problem.lp.dynamics
        # A mode that local control slows down belongs to the crowd, and no single arm shows it.
        if dynamics.relaxation_time > max(2 * dynamics.arm_relaxation_time, elapsed / _SETTLING_TIMES):
            return False
        return move_by_slow_modes(self.problem, self.seen.usage, elapsed) <= _HARMLESS_SHARE * error

    def _opening_differs(self) -> bool:
        """Return whether the first steps lose more or less than the second half, beyond a cycle's swing."""
        if self.opening is None or self.halves is None:
            return False
        later = self.halves[1].loss
        excess = self.opening.loss - later
        can_tell = excess.mean() > 0 or effective_count(self.opening.loss) >= _AMPLE_PATHS
        return can_tell and differs(excess[:, None], 4 * later.mean() / self.opening.steps)

    @property
    def _is_trapped(self) -> bool:
        return bool(self._moduli.max() >= BELOW_ONE)

    @property
    def _relaxation_time(self) -> float:
        """The slower of the LP's and this policy's, which may hold arms in a state that hardly leaks."""
        return max(self.problem.lp.dynamics.relaxation_time, decay_time(self._moduli))

    def _repeats_without_loss(self) -> bool:
        """Return whether nothing was left to chance, and what was seen goes on for ever."""
        seen = self.seen
        problem = self.problem
        if len(seen.loss) == 1 or np.ptp(seen.state_means, axis=0).any():
            return False
        usage = by_type(problem.model, seen.usage)
        P = transitions(problem.model)
        if not P.is_certain[usage > 0].all():
            return False
        # Either the arms ended where they began; or each state has one action, so that the pulls obey a
        # linear recurrence, and they met the budget for longer than its order.
        came_back = np.array_equal(P.arrivals(usage), usage.sum(2))
        has_one_action = not problem.budget.at_most and np.count_nonzero(usage, axis=2).max() == 1
        return came_back or (has_one_action and seen.steps > min(problem.n_cells, problem.n_states**2))

    def _paths_stay_apart(self) -> bool:
        """Return whether the paths' losses in the two halves are strongly correlated."""
        if self.halves is None or self.seen.steps < 20 * self._relaxation_time:
            return False
        first, second = (half.loss - half.loss.mean() for half in self.halves)
        varies = np.ptp(self.loss) > 1e-9 * self.loss.mean()
        threshold = max(0.5, 4 / np.sqrt(len(first)))
        return bool(varies and first @ second > threshold * np.linalg.norm(first) * np.linalg.norm(second))
