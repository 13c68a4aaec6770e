"""`gap`: choose a method, run it, and report."""

import dataclasses
from typing import Any

from jaxrb.engine.devices import Fleet, leaders
from jaxrb.estimate.average import Averager
from jaxrb.estimate.exits import NoExponent, can_have_exponent, find_exits
from jaxrb.estimate.rare import RareSampler, could_resolve
from jaxrb.estimate.result import Gap, Interrupted, describe
from jaxrb.estimate.window import LOSSLESS
from jaxrb.estimate.work import Clock, Work, start_clock
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import NotApplicable
from jaxrb.policies.registry import PolicyLike, build_policy, name_of, resolve
from jaxrb.theory.attractors import other_attractor
from jaxrb.theory.exact import Bracket, optimal_gap, priority_gap
from jaxrb.theory.orders import order_of
from jaxrb.theory.problem import Problem, pose

# Below this N·C, leaving the region of no loss is not rare.
_RARE_FROM = 2.0
_PILOT_SHARE, _UNSETTLED_PILOT_SHARE = 0.15, 0.5
_BLIND_STEPS = 5e5


def gap(
    bandit: Bandit,
    policy: PolicyLike = "two-set",
    arms: int = 1000,
    *,
    method: str = "auto",
    rtol: float = 0.02,
    max_seconds: float = 20.0,
    seeds: int | None = None,
    steps: int | None = None,
    burn_in: int | None = None,
    seed: int = 0,
    devices: int | None = None,
    progress: bool = False,
) -> Gap:
    """Measure a policy's long-run gap to the LP bound, with a standard error.

    Args:
        policy: a name, or your own CountPolicy or ArmPolicy.
        arms: N. The budget is ⌊αN⌋.
        method: "average", "rare", "exact", or "auto", which turns to rare if average sees too little.
        rtol, max_seconds: stop when the standard error is this share of the gap, or after this long.
            Compiling does not count.
        seeds, steps, burn_in: fix the work at `seeds` paths of `burn_in` + `steps` steps.
            Those left out are chosen by the run.
        seed: fixes the randomness.
        devices: use at most this many.
        progress: show a progress bar on a terminal.

    On Ctrl-C, the KeyboardInterrupt has a `result` with what was measured so far, if anything was.
    """
    work = Work(method, rtol, max_seconds, seeds, steps, burn_in, seed, devices)
    return measure(pose(bandit, arms), resolve(policy, bandit), work, progress)


def measure(problem: Problem, policy: PolicyLike, work: Work, progress: bool) -> Gap:
    if work.method == "exact" or (work.method == "auto" and policy == "optimal"):
        return _exact(problem, policy, work)
    with start_clock(work.max_seconds, f"{name_of(policy)}, N = {problem.arms:,}", progress) as clock:
        simulation = _Simulation(problem, policy, work, clock)
        try:
            return simulation.run()
        except KeyboardInterrupt:
            so_far = simulation.so_far()
            if not so_far:
                raise
            raise Interrupted(_noting(so_far, "Interrupted: this is what was measured so far.")) from None


class _Simulation:
    def __init__(self, problem: Problem, policy: PolicyLike, work: Work, clock: Clock) -> None:
        self._problem, self._policy, self._work, self._clock = problem, policy, work, clock
        self._built, self._fleet = build_policy(policy, problem), Fleet(work.devices)
        self._runs: list[Averager | RareSampler] = []

    def run(self) -> Gap:
        if self._work.method == "rare":
            try:
                return self._rare(least_rate=0)
            except NoExponent as reason:
                raise NotApplicable(
                    f"method rare does not apply, as there is no exponent. {reason}"
                ) from None
        averager = Averager(self._problem, self._built, self._work, self._fleet)
        self._runs.append(averager)
        notes: list[str] = []
        may_switch = self._work.method == "auto" and can_have_exponent(self._policy, self._problem)
        if may_switch and could_resolve(self._problem, self._work):
            averager.run(self._clock, pause=lambda: self._work.steps is None and self._is_hopeless(averager))
            if not self._result().resolved:
                try:
                    rare = self._rare(_RARE_FROM)
                    if rare.resolved:
                        return rare
                    notes = rare.warnings[-1:]
                except NotApplicable as reason:
                    notes = [f"Method rare does not apply. {reason}"]
                self._runs.append(averager)
        averager.run(self._clock)
        result = self._result()
        return _noting(result, *([] if result.resolved else notes), *self._shortfalls(result))

    def so_far(self) -> Gap | None:
        """The result of the latest method that has measured anything."""
        return next(filter(None, (run.result() for run in reversed(self._runs))), None)

    def _result(self) -> Gap:
        result = self.so_far()
        assert result
        return result

    def _is_hopeless(self, averager: Averager) -> bool:
        """Has averaging had a fair chance, and seen too little?"""
        window, spent = averager.window(), self._clock.share_spent
        if window is None:
            return False
        if averager.settled and window.scarce:
            blind = not window.losses.any() and window.steps * len(window.losses) >= _BLIND_STEPS
            return (blind or spent >= _PILOT_SHARE) and not self._problem.is_lossless()
        return spent >= _UNSETTLED_PILOT_SHARE and not averager.settled

    def _rare(self, least_rate: float) -> Gap:
        self._clock.show("finding the ways out")
        exits = find_exits(self._policy, self._problem, self._work.seed)
        if self._problem.arms * exits.exponent < least_rate:
            raise NotApplicable("Losses are not rare with so few arms.")
        sampler = RareSampler(self._problem, self._built, exits, self._work, self._fleet)
        self._runs.append(sampler)
        sampler.run(self._clock)
        result = self._result()
        return _noting(result, *self._shortfalls(result)) if result.resolved else result

    def _shortfalls(self, result: Gap) -> list[str]:
        notes, work = [], self._work
        if work.steps is None and result.resolved and (result.relative_se or 0) > work.rtol:
            notes.append(
                f"Time ran out at a relative error of {result.relative_se:.2g}, short of rtol {work.rtol:g}."
            )
        order = order_of(self._policy, self._problem)
        if order is not None and result.method == "average" and not self._problem.lp.dynamics.obstacle:
            origin = other_attractor(self._problem, order)
            if origin:
                notes.append(
                    f"This policy can get stuck: from {origin}, many arms do not reach the LP's optimum. "
                    "So the gap depends on the start, and may change over far longer times than this run."
                )
        return notes


def _exact(problem: Problem, policy: PolicyLike, work: Work) -> Gap:
    order = order_of(policy, problem)
    if order is None and policy != "optimal":
        raise NotApplicable(f"method exact is for priority policies and optimal, not {name_of(policy)}")
    fields: dict[str, Any] = {"policy": policy, "method": "exact", "seed": work.seed}
    notes = [LOSSLESS] if problem.is_lossless() else []
    if notes:
        low, high = Bracket(0.0, 0.0)
    else:
        low, high = leaders(
            optimal_gap(problem, work.max_seconds) if order is None else priority_gap(problem, order)
        )
    if high - low > work.rtol * (high + low):
        note = f"The gap is from {low:.3g} to {high:.3g}: the solver ran out of time or of digits."
        return describe(problem, [note], resolved=False, gap_upper=high, **fields)
    value = (low + high) / 2
    # The solver's last digits are not an error worth a bar. A bracket that time left open is.
    error = (high - low) / 2 if high - low > 1e-6 * value else 0.0
    fields |= {"gap": value, "gap_se": error, "reward": problem.lp.bound - value, "reward_se": error}
    return describe(problem, notes, resolved=True, **fields)


def _noting(result: Gap, *notes: str) -> Gap:
    return dataclasses.replace(result, warnings=[*result.warnings, *notes])
