"""Keep snapshots of a rollout's totals, so that windows of its steps can be read back."""

from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.average.window import Window
from jaxrb.estimate.average.window_stats import WindowStats, read_window_stats

# A window or its second half never begins before this share of the time that it spans.
_EARLIEST_SHARE = 0.4
# The opening of a window is about this share of it.
OPENING_SHARE = 1 / 16


class History:
    """Holds a `rollout`, and the `snapshots` of its totals by the step at which each was taken."""

    def __init__(self, rollout: Rollout, fixed_burn_in: int | None = None) -> None:
        self._fixed_burn_in = fixed_burn_in
        self.rollout = rollout
        self.snapshots = {0: rollout.totals}

    @property
    def now(self) -> int:
        """The steps that the rollout has taken."""
        return self.rollout.time

    def remember(self) -> None:
        """Take a snapshot of the present totals."""
        self.snapshots[self.now] = self.rollout.totals

    def forget(self, burn_in: int) -> None:
        """Drop the snapshots that no later window can begin at or be halved at, so that memory is bounded."""

        opening = self._end_of_opening(burn_in)

        def is_needed(time: int) -> bool:
            is_early_in_window = burn_in < time < burn_in + _EARLIEST_SHARE * (self.now - burn_in)
            return time in (burn_in, opening) or (
                time >= _EARLIEST_SHARE * self.now and not is_early_in_window
            )

        self.snapshots = {time: totals for time, totals in self.snapshots.items() if is_needed(time)}

    def since(self, begin: int) -> Window:
        """Return the window from the snapshot at `begin` to now."""
        middle = self._nearest_snapshot((begin + self.now) / 2, after=begin)
        halves = None if middle == begin else (self._stats(begin, middle), self._stats(middle, self.now))
        end = self._end_of_opening(begin)
        opening = self._stats(begin, end) if begin < end < middle else None
        return Window(
            self.rollout.problem, begin, self._stats(begin, self.now), halves, opening, self.rollout.policy
        )

    def last_half(self) -> Window:
        """Return the window that begins at the snapshot nearest to the middle of the run."""
        return self.since(self._nearest_snapshot(self.now / 2, after=-1))

    def _end_of_opening(self, begin: int) -> int:
        """Return where the opening of a window from `begin` ends. Only one after a fixed burn-in has any."""
        if begin != self._fixed_burn_in:
            return begin
        return self._nearest_snapshot(begin + OPENING_SHARE * (self.now - begin), after=begin)

    def _nearest_snapshot(self, time: float, after: int) -> int:
        between = (taken for taken in self.snapshots if after < taken < self.now)
        return min(between, key=lambda taken: abs(taken - time), default=after)

    def _stats(self, begin: int, end: int) -> WindowStats:
        totals = self.rollout.totals if end == self.now else self.snapshots[end]
        return read_window_stats(self.rollout, totals.since(self.snapshots[begin]))
