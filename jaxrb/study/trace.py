"""Record what a policy does through time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.limits import MAX_STEPS, require_memory
from jaxrb.base.record import Record, codes_field
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.batches import Batches, run_batches
from jaxrb.estimate.clock import start_clock
from jaxrb.estimate.options import RunOptions
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.choice import PolicyLike, choose_for
from jaxrb.policies.core.protocol import Counts
from jaxrb.sampling.move import MAX_GROUPS
from jaxrb.theory.problem import make_problem


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Trace(Record):
    """Holds single paths from the model's start, in T intervals.

    Attributes:
        time: [T] the step after which each interval ends.
        reward, loss: [T, seeds] their means per arm and per step in each interval.
        shares: [T, seeds, S] the mean share of the arms in each state, or [T, seeds, K, S] with types.
        set_sizes: [T, seeds, G] the sizes of a count policy's groups in the interval's last step. For
            two-set, they are the local set and then the tiers.
        policy, arms, bound: what was run, and its LP bound.
        warnings: sentences about anything that limits the result.
        warning_codes: the code of each, for scripts.
    """

    policy: str
    arms: int
    bound: float
    time: Ints
    reward: Floats
    loss: Floats
    shares: Floats
    set_sizes: Ints | None
    warnings: list[str]
    warning_codes: list[str] = codes_field()


def trace(
    bandit: Bandit,
    policy: PolicyLike | None = None,
    arms: int | None = None,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    plan_with: Bandit | None = None,
    steps: int = 1000,
    every: int = 1,
    seeds: int = 1,
    seed: int = 0,
) -> Trace:
    """Follow single paths through time. They are the paths that `gap` averages for the same `seed`.

    Args:
        bandit: the model.
        policy: a name such as "lp-index", a policy of your own or a function that gives one, as in `gap`.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        budget: what one step may spend, in place of αN.
        horizon, discount, plan_with: as in `gap`. The recorded rewards and losses are not discounted.
        steps: the length of each path, unless the horizon ends it sooner.
        every: the length of the intervals that are recorded.
        seeds: the number of paths.
        seed: fixes the randomness.

    Returns:
        The reward, the loss and the shares of the states, for each interval and path.

    Raises:
        InputError: if an argument is bad, the policy does not apply to the model, or the record would not fit
            in memory.

    Example:
        >>> import jaxrb
        >>> jaxrb.trace(jaxrb.load("three-state"), "lp-index", 100, steps=20, every=5, seeds=2).shares.shape
        (4, 2, 3)
    """
    every = whole_number("every", every, 1, MAX_STEPS)
    problem = make_problem(bandit, arms, budget, horizon, discount, plan_with)
    steps = int(min(whole_number("steps", steps, 1, MAX_STEPS), problem.criterion.steps))
    options = RunOptions(seeds=seeds, seed=seed)
    n_paths = options.seeds or 1
    bytes_per_record = 1000 + 24 * n_paths * (2 + problem.n_cells + MAX_GROUPS)
    require_memory(steps / every * bytes_per_record, "raise every, or use fewer steps or seeds")
    choice = choose_for(policy, problem)
    built = choice.build(problem, options.seed)
    undiscounted = replace(problem.schedule, weights=np.ones_like(problem.schedule.weights))
    rollout = Rollout(problem, built, DeviceMesh(), n_paths, options.seed, None, True, undiscounted)
    time = np.append(np.arange(every, steps, every), steps)

    def intervals(stops: Iterator[int]) -> Iterator[Floats]:
        before = rollout.totals
        for _ in stops:
            added = rollout.totals.since(before)
            before = rollout.totals
            loss, reward = rollout.means(added)[:2]
            in_total = added.steps if problem.horizon else 1
            shares = added.tally.sum(1) / (added.steps * problem.n_arms)
            sizes = [rollout.group_sizes()] if isinstance(built.rule.sees, Counts) else []
            yield np.column_stack([reward / in_total, loss / in_total, shares, *sizes])

    batches = Batches(rollout, time.tolist(), lambda stops: np.stack([*intervals(stops)], 1))
    with start_clock(math.inf, "trace", progress=False) as clock:
        run_batches(clock, [batches], n_paths, n_paths)
    reward, loss, shares, sizes = np.split(batches.by_path.swapaxes(0, 1), [1, 2, 2 + problem.n_cells], 2)
    return Trace(
        policy=built.name,
        arms=problem.n_arms,
        bound=problem.bound,
        time=time,
        reward=reward[..., 0].copy(),
        loss=loss[..., 0].copy(),
        shares=shares.reshape(len(time), n_paths, *problem.model.start.shape).copy(),
        set_sizes=sizes.astype(np.int64, order="C") if sizes.size else None,
        warnings=[*problem.warnings, *choice.warnings, *built.warnings],
    )
