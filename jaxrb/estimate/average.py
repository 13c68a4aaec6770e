"""The gap by simulation: find the burn-in, then measure until the error is small enough."""

from collections.abc import Callable

from jaxrb.engine.devices import Fleet
from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.result import Gap, describe
from jaxrb.estimate.window import Totals, Window
from jaxrb.estimate.work import Clock, Work
from jaxrb.model.limits import MAX_STEPS
from jaxrb.policies.rules import Policy
from jaxrb.theory.problem import Problem

# Windows are multiples of this, which most cycles divide.
_GRAIN = 12
_FEWEST_STEPS = 96


class Averager:
    """The run is looked at on a grid of steps that does not depend on the clock.

    It has settled once the last half of it shows no drift. All of that is then thrown away, so
    the test cannot bias what is measured after it. Drift after that starts the search again.
    """

    def __init__(self, problem: Problem, policy: Policy, work: Work, fleet: Fleet) -> None:
        self._problem, self._name, self._work = problem, policy.name, work
        self._rollout = Rollout(problem, policy, fleet, work.seeds, work.seed, problem.bandit.start)
        self._snapshots: dict[int, Totals] = {0: self._rollout.totals}
        self._burn_in = work.burn_in
        self._mark = self._next_mark(0)
        self.finished = False

    @property
    def settled(self) -> bool:
        return self._burn_in is not None and self._rollout.time > self._burn_in

    def run(self, clock: Clock, pause: Callable[[], bool] = lambda: False) -> None:
        """Go on until the work is done, or `pause` says to stop for now."""
        rollout, steps = self._rollout, self._work.steps
        while not (self.finished or pause()):
            clock.advance(rollout, self._mark)
            if rollout.time == self._mark:
                self._look()
            if clock.share_spent >= 1 and steps is None:
                self.finished |= self._work.burn_in is None or rollout.time >= self._work.burn_in + _GRAIN
            elif clock.share_spent >= 1 and self._burn_in is None:
                self._burn_in = self._mark = rollout.time
                self._look()
            done = None if steps is None or self._burn_in is None else rollout.time / (self._burn_in + steps)
            clock.show(f"{'measuring' if self.settled else 'burning in'}, step {rollout.time:,}", done)

    def window(self) -> Window | None:
        """The steps after the burn-in, or the last half of the run if that is all there is to go on."""
        now, totals = self._rollout.time, self._rollout.totals
        if now == 0:
            return None
        chosen = self.finished and self._mark == now
        long_enough = self._burn_in is not None and (
            chosen
            or self._work.burn_in is not None
            or self._work.steps is not None
            or now >= 1.5 * self._burn_in
        )
        begin = self._burn_in if self.settled and long_enough else None
        return self._window(self._nearest(now / 2, -1, now) if begin is None else begin, now, totals)

    def result(self) -> Gap | None:
        window = self.window()
        if window is None:
            return None
        fields, warnings = window.judge()
        return describe(
            self._problem, warnings, policy=self._name, method="average", seed=self._work.seed, **fields
        )

    def _look(self) -> None:
        now, work = self._rollout.time, self._work
        self._snapshots[now] = self._rollout.totals
        if self._burn_in is None:
            recent = self._window(self._nearest(now / 2, -1, now), now, self._snapshots[now])
            if now >= _FEWEST_STEPS / 2 and not (recent.drifting or recent.too_short):
                self._burn_in = now
        elif work.steps is not None:
            self.finished = now == self._burn_in + work.steps
        elif now >= self._burn_in + _FEWEST_STEPS:
            window = self._window(self._burn_in, now, self._snapshots[now])
            if (window.drifting or window.too_short) and work.burn_in is None:
                self._burn_in = None
            else:
                self.finished = self._is_precise(window) or now >= MAX_STEPS
        self._forget(now)
        if not self.finished:
            self._mark = self._next_mark(now)

    def _is_precise(self, window: Window) -> bool:
        fields, _ = window.judge()
        return fields["resolved"] and fields["gap_se"] <= self._work.rtol * fields["gap"]

    def _next_mark(self, now: int) -> int:
        """Four marks for each doubling of the time since the burn-in."""
        origin = self._burn_in or 0
        if now < origin:
            return origin
        mark = now + (_GRAIN << max(((now - origin) // _GRAIN).bit_length() - 3, 0))
        if self._burn_in is None or self._work.steps is None:
            return mark
        half, end = origin + self._work.steps // 2, origin + self._work.steps
        return half if now < half else end

    def _nearest(self, time: float, after: int, before: int) -> int:
        between = (mark for mark in self._snapshots if after < mark < before)
        return min(between, key=lambda mark: abs(mark - time), default=after)

    def _window(self, begin: int, end: int, totals: Totals) -> Window:
        middle, base = self._nearest((begin + end) / 2, begin, end), self._snapshots[begin]
        return Window(
            self._problem, begin, end - begin, totals - base, middle - begin, self._snapshots[middle] - base
        )

    def _forget(self, now: int) -> None:
        """Keep only what a later window can begin at, or be halved at, so that memory stays bounded."""
        origin = self._burn_in or 0
        self._snapshots = {
            time: totals
            for time, totals in self._snapshots.items()
            if time == origin or (time >= 0.4 * now and not origin < time < origin + 0.4 * (now - origin))
        }
