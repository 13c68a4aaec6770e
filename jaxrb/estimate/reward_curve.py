"""Measure the reward that a policy has earned by each of several times, with little noise.

For any function h of an arm's state, h(X') − E[h(X') | X, action] has a mean of 0. Subtracting the sum of
those terms from the rewards leaves their mean as it was. If h is the value of a state, it also takes out
most of the luck of the moves. With the LP's bias as h, what is left is T·bound − Σ c·Y + h·X₀ − h·X_T.
"""

from collections.abc import Callable

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.clock import Clock
from jaxrb.model.views import by_action, transitions
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.problem import Problem

_MOST_SWEEPS = 200


def state_values(problem: Problem, steps: int) -> Floats:
    """Return an h [K, S] for so many `steps`: what an arm can earn in half of them, at the LP's prices.

    The LP's own bias would do on most models. But it is huge in a state that an arm cannot leave, or
    leaves only after far longer than these paths, and would then add noise.
    """
    model = problem.model
    net_reward = np.where(model.allowed, model.R - np.tensordot(problem.lp.price, model.costs, 1), -np.inf)
    value = np.zeros(model.R.shape[:2])
    for _ in range(min(steps // 2 + 1, _MOST_SWEEPS)):
        value = (net_reward + transitions(model).expected(value)).max(2)
        value -= value.max(1, keepdims=True)
    return value


class RewardCurves:
    """Runs batches of paths of one policy, and records each path's reward per arm up to each of the `times`.

    Args:
        problem: a long-run problem. Its paths end at the last of the times.
        value: [K, S] the function h.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        mesh: DeviceMesh,
        n_seeds: int | None,
        seed: int,
        times: Ints,
        value: Floats,
    ) -> None:
        model = problem.model
        self._rollout = Rollout(problem, policy, mesh, n_seeds, seed, tally_every_seed=True, paths_end=True)
        self._name = policy.name
        self._times = times.tolist()
        # A constant in the rewards cancels in a regret, and would only cost digits.
        tables = model.R - model.R.max(), value[..., None] + 0 * model.R, transitions(model).expected(value)
        self._tables = np.stack([by_action(table).ravel() for table in tables], 1) / problem.n_arms
        self._batches: list[Floats] = []
        self.n_paths = 0

    @property
    def curves(self) -> Floats:
        """The rewards [paths, times] of the paths that have ended, counted from the highest reward."""
        return np.concatenate(self._batches) if self._batches else np.zeros((0, len(self._times)))

    def add_batch(self, clock: Clock, most_paths: int, report: Callable[[str, int, float], None]) -> None:
        """Run one more batch of paths, but not beyond `most_paths` in all.

        `report` is given a status, the size of the batch, and the share of its steps that are done.
        """
        rollout = self._rollout
        rollout.wait()
        with clock.running():
            rollout.restart(self.n_paths, min(rollout.batch_size, most_paths - self.n_paths))
        # For each number of steps: the sums of the rewards, of h, and of the mean of h after the step.
        sums = {0: np.zeros((3, rollout.n_seeds))}
        for stop in sorted({1, *self._times, *(time - 1 for time in self._times)} - {0}):
            while rollout.time < stop:
                clock.advance(rollout, stop)
                report(
                    f"{self._name}, after {self.n_paths:,} paths",
                    rollout.n_seeds,
                    rollout.time / self._times[-1],
                )
            with clock.running():
                tally = rollout.totals.tally.reshape(rollout.n_seeds, -1).astype(float)
                sums[stop] = np.einsum("pr,rt->tp", tally, self._tables)

        def reward_by(time: int) -> Floats:
            luck = sums[time][1] - sums[1][1] - sums[time - 1][2]
            return sums[time][0] - luck

        self._batches.append(np.column_stack([*map(reward_by, self._times)]))
        self.n_paths += rollout.n_seeds
