"""Time one step of one seed. This reaches into the engine, to leave set-up out of the figure."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb
from experiments.benchmark import baseline
from experiments.common import instance
from experiments.own_policies import own_lp_index
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CPU_OPTIONS
from jaxrb.device.random_bits import Key
from jaxrb.engine.rollout import Rollout
from jaxrb.policies.core.choice import choose_for
from jaxrb.theory.problem import make_problem


class Runner(NamedTuple):
    """`run(steps)` advances `seeds` paths."""

    run: Callable[[int], object]
    seeds: int
    set_up_seconds: float = 0.0


def seconds(action: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began


def spread_out(bandit: jaxrb.Bandit) -> jaxrb.Bandit:
    """The instance from its LP's distribution, where no policy is stuck or still settling."""
    start = jaxrb.check(bandit).stationary
    return jaxrb.Bandit(
        bandit.P0, bandit.P1, bandit.R0, bandit.R1, bandit.alpha, name=bandit.name, start=start
    )


def ours(
    bandit: jaxrb.Bandit, policy: str, arms: int, seeds: int | None = None, burn_in: int = 200
) -> Runner:
    began = time.perf_counter()
    problem = make_problem(bandit, arms)
    choice = choose_for(own_lp_index if policy == "own" else policy, problem)
    rollout = Rollout(problem, choice.build(problem), DeviceMesh(), seeds, 0)
    rollout.wait()
    set_up = time.perf_counter() - began
    rollout.advance(burn_in)
    return Runner(rollout.advance, rollout.n_seeds, set_up)


def users_own_loop(bandit: jaxrb.Bandit, policy: str, arms: int, seeds: int) -> Runner:
    """`jaxrb.simulator` under a user's own jit, vmap and scan, as in the manual. A run is whole scans."""
    sim = jaxrb.simulator(bandit, policy, arms)
    length = 100

    def path(key: jax.Array) -> jax.Array:
        first, rest = jax.random.split(key)
        return jax.lax.scan(sim.step, sim.init(first), jax.random.split(rest, length))[1].loss

    compiled = jax.jit(jax.vmap(path))
    keys = jax.random.split(jax.random.key(0), seeds)
    compiled(keys).block_until_ready()
    return Runner(lambda scans: [compiled(keys).block_until_ready() for _ in range(scans)], seeds * length)


def numba(bandit: jaxrb.Bandit, policy: str, arms: int) -> Runner:
    run = baseline.path(bandit, policy, arms) if len(bandit.types) == 1 else baseline.unlike_path(bandit)
    run(200)
    return Runner(run, 1)


def words_alone(bandit: jaxrb.Bandit) -> Runner:
    """The floor: one call of the generator for each binomial of a step in which no arm loses."""
    used = jaxrb.check(bandit).occupancy.T.ravel() > 0
    draws = int((np.count_nonzero(np.vstack([bandit.P0, bandit.P1]), axis=1) - 1)[used].sum())
    seeds = 512

    def generate(steps: jax.Array, key: Key) -> jax.Array:
        slots = jnp.arange(draws, dtype=jnp.uint32)[:, None]
        return jax.lax.fori_loop(0, steps, lambda t, _: key.packed_bits(slots, t), key.packed_bits(slots))

    compiled = jax.jit(generate, compiler_options=CPU_OPTIONS)
    key = Key(*np.indices((2, seeds), np.uint32)[1])

    def run(steps: int) -> None:
        with jax.enable_x64(True):
            compiled(steps, key).block_until_ready()

    run(1)
    return Runner(run, seeds)


def step_times(runners: dict[str, Runner], slice_seconds: float, rounds: int = 5) -> dict[str, float]:
    """Nanoseconds a seed-step, the best of several rounds. Runners take turns, so they share any noise."""
    steps = {}
    for name, runner in runners.items():
        count = 1
        while (spent := seconds(runner.run, count)) < slice_seconds / 4:
            count *= 4
        steps[name] = max(round(count * slice_seconds / spent), 1)
    spent_in = [{name: seconds(runners[name].run, steps[name]) for name in runners} for _ in range(rounds)]
    return {
        name: 1e9 * min(turn[name] for turn in spent_in) / steps[name] / runners[name].seeds
        for name in runners
    }


def slow_share(name: str, arms: int) -> float:
    """How often some arm is outside two-set's local set, so that the shortcut does not serve."""
    sizes = jaxrb.trace(
        spread_out(instance(name)), "two-set", arms, steps=1000, every=10, seeds=512
    ).set_sizes
    return float((sizes[20:, :, 0] < arms).mean())


def controller_milliseconds() -> float:
    controller = jaxrb.Controller(instance("conveyor-8"))
    rng = np.random.default_rng(0)
    return 1000 * float(np.median([seconds(controller.act, rng.integers(8, size=1000)) for _ in range(500)]))
