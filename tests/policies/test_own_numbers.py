"""A user's policy is compiled once for all its numbers, and the simulator can be mapped over them."""

from contextlib import contextmanager
from typing import Any, NamedTuple

import equinox
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from experiments.own_policies import Priority, own_lp_index, pulls_by
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.rollout import Rollout
from jaxrb.theory.problem import make_problem
from tests import reference
from tests.helpers import assert_agree, build_policy, instance
from tests.policies.test_custom import LowArmsFirst, LowStatesFirst

THREE = instance("three-state")
WORK = {"method": "average", "seeds": 64, "steps": 96, "burn_in": 24}
SCORES = np.array([2.0, 1.0, 0.0])


class Soft(NamedTuple):
    scores: Any
    temperature: float
    talks: bool = False

    def init(self, counts):
        some = (counts * self.temperature / (1 + self.temperature)).astype(int)
        return jnp.stack([some, counts - some])

    def step(self, groups, budget, key):
        counts = groups.sum(0)
        if self.talks:
            jax.debug.print("{} arms", counts.sum())
        noise = jax.lax.cond(budget > 0, lambda: self.temperature, lambda: 0 * self.temperature)
        pulls = pulls_by(self.scores + noise * jax.random.gumbel(key, counts.shape), counts, budget)
        return jnp.stack([counts, 0 * counts]), jnp.stack([pulls, 0 * pulls])


class SoftArms(NamedTuple):
    scores: Any
    temperature: float

    def init(self, states):
        return 0

    def act(self, seen, states, budget, key):
        score = jnp.asarray(self.scores)[states] + self.temperature * jax.random.gumbel(key, states.shape)
        return seen, jnp.argsort(jnp.argsort(-score)) < budget

    def observe(self, seen, states, actions, rewards, next_states):
        return seen + self.temperature * rewards.sum()


class Network(equinox.Module):
    layers: equinox.nn.MLP
    key: jax.Array

    def init(self, counts):
        return counts[None]

    def step(self, groups, budget, key):
        scores = self.layers(groups[0] / groups.sum()) + 0.1 * jax.random.normal(self.key, (3,))
        return groups, pulls_by(scores, groups[0], budget)[None]


class FlaxNetwork(NamedTuple):
    weights: Any
    module: Any

    def init(self, counts):
        return counts[None]

    def step(self, groups, budget, key):
        scores = self.module.apply(self.weights, groups[0] / groups.sum())
        return groups, pulls_by(scores, groups[0], budget)[None]


class Plain:
    def __init__(self, scores):
        self.scores = scores

    init = Priority.init
    step = Priority.step


def network(number):
    key = jax.random.key(number)
    return Network(equinox.nn.MLP(3, 3, 8, 1, key=key), key)


def flax_network(number):
    module = flax.linen.Sequential([flax.linen.Dense(8), flax.linen.relu, flax.linen.Dense(3)])
    return FlaxNetwork(module.init(jax.random.key(number), jnp.zeros(3)), module)


FAMILIES = {
    "counts": lambda number: Soft(SCORES, 0.3 * number),
    "arms": lambda number: SoftArms(SCORES, 0.3 * number),
    "equinox": network,
    "flax": flax_network,
    "no pytree": lambda number: Plain(np.random.default_rng(number).random(3)),
}


@contextmanager
def compilations():
    """The names of the programs that are compiled, or are fetched from the cache on disk."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("family", FAMILIES)
def test_ten_values_of_a_policys_numbers_compile_once(family):
    first, *others = map(FAMILIES[family], range(10))
    gaps = [jaxrb.gap(THREE, first, 20, **WORK).gap]
    with compilations() as compiled:
        gaps += [jaxrb.gap(THREE, policy, 20, **WORK).gap for policy in others]
    assert compiled == []
    assert len(set(gaps)) >= 3


def test_ten_models_of_one_shape_compile_once_and_get_the_paths_of_lp_index():
    models = [jaxrb.load(f"random-5-{seed}") for seed in range(10)]
    expected = [jaxrb.gap(model, "lp-index", 20, **WORK).reward for model in models]
    with compilations() as compiled:
        found = [jaxrb.gap(model, own_lp_index, 20, **WORK).reward for model in models]
    assert found == pytest.approx(expected, rel=1e-12)
    assert sum("advance" in name for name in compiled) == 1


def test_a_priority_policy_that_sorts_its_own_scores_is_compiled_as_lp_index_is():
    problem = make_problem(THREE, 20)
    ours, own = (
        Rollout(problem, build_policy(one, problem), DeviceMesh(), 64, 0)
        for one in ("lp-index", Priority(SCORES))
    )
    assert (own.compiled_as, own.options) == (ours.compiled_as, ours.options)


def test_a_policy_that_reads_a_variable_that_has_changed_is_not_given_the_old_program():
    class Signed(NamedTuple):
        def init(self, counts):
            return counts[None]

        def step(self, groups, budget, key):
            return groups, pulls_by(
                jax.jit(lambda counts: sign * SCORES + 0 * counts)(groups[0]), groups[0], budget
            )[None]

    signs = {"0,1,2": 1.0, "2,1,0": -1.0, "1,2,0": np.array([-1.0, 1, 1]), "1,0,2": np.array([0.1, 1, 1])}
    for order in signs:
        sign = signs[order]
        assert (
            jaxrb.gap(THREE, Signed(), 20, **WORK).gap
            == jaxrb.gap(THREE, f"priority:{order}", 20, **WORK).gap
        )


def test_a_policy_that_needs_the_values_of_its_numbers_runs():
    class Branching(NamedTuple):
        sign: float
        scores: Any

        def init(self, counts):
            return counts[None]

        def step(self, groups, budget, key):
            order = np.argsort(self.scores if self.sign < 0 else -self.scores)
            return groups, pulls_by(-jnp.asarray(np.argsort(order)), groups[0], budget)[None]

    class NumPyInit(LowStatesFirst):
        def init(self, counts):
            return np.asarray(counts)[None]

    policies = [
        Branching(1.0, SCORES),
        NumPyInit(),
        "priority:0,1,2",
        Branching(-1.0, SCORES),
        "priority:2,1,0",
    ]
    gaps = [jaxrb.gap(THREE, policy, 20, **WORK).gap for policy in policies]
    assert gaps[0] == gaps[1] == gaps[2] != gaps[3] == gaps[4]


def test_a_policy_that_keeps_notes_on_itself_or_is_no_proper_pytree_runs():
    class Noting(LowStatesFirst):
        def init(self, counts):
            self.arms = counts.sum()
            return counts[None]

        def step(self, groups, budget, key):
            return super().step(groups, jnp.minimum(budget, self.arms), key)

    class Unsortable(NamedTuple):
        options: dict
        scores = SCORES
        init = Priority.init
        step = Priority.step

    gaps = [
        jaxrb.gap(THREE, one, 20, **WORK).gap for one in (Noting(), Unsortable({1: 2.0, "a": 3}), "lp-index")
    ]
    assert gaps[0] == gaps[1] == gaps[2]


def mean_loss(policy, key, steps=30, **terms):
    sim = jaxrb.simulator(THREE, policy, 20, **terms)
    first, rest = jax.random.split(key)
    return jax.lax.scan(sim.step, sim.init(first), jax.random.split(rest, steps))[1].loss.mean()


@pytest.mark.parametrize(
    ("kind", "terms"),
    [(Soft, {}), pytest.param(Soft, {"horizon": 30}, marks=pytest.mark.slow), (SoftArms, {})],
)
def test_the_simulator_can_be_mapped_over_a_policys_numbers(kind, terms):
    def loss(temperature, key):
        return mean_loss(lambda problem: kind(SCORES, temperature), key, **terms)

    keys, temperatures = jax.random.split(jax.random.key(0), 3), jnp.array([0.0, 2.0])
    expected = np.array([jax.vmap(loss, (None, 0))(one, keys) for one in temperatures.tolist()])
    assert (expected[0] < expected[1]).all()
    seeds_inside = jax.jit(jax.vmap(jax.vmap(loss, (None, 0)), (0, None)))(temperatures, keys)
    seeds_outside = jax.vmap(jax.vmap(loss, (0, None)), (None, 0))(temperatures, keys)
    np.testing.assert_allclose([seeds_inside, seeds_outside.T], [expected, expected], 1e-5)


@pytest.mark.slow
def test_the_simulator_can_be_mapped_over_networks():
    key = jax.random.key(0)
    together = equinox.filter_vmap(lambda number: mean_loss(network(number), key))(jnp.arange(2))
    np.testing.assert_allclose(together, [mean_loss(network(number), key) for number in range(2)], 1e-5)


def test_only_the_simulator_takes_traced_numbers():
    with pytest.raises(jaxrb.InputError, match=r"under jit or vmap, use jaxrb\.simulator"):
        jax.jit(lambda temperature: jaxrb.gap(THREE, Soft(SCORES, temperature), 20, **WORK).gap)(0.1)


def test_a_policy_may_print(capfd):
    key = jax.random.key(0)
    assert mean_loss(Soft(SCORES, 0.5, talks=True), key, 3) == mean_loss(Soft(SCORES, 0.5), key, 3)
    jax.effects_barrier()
    assert capfd.readouterr().out.splitlines() == ["20 arms"] * 3


@pytest.mark.parametrize("step", [lambda self: None, lambda self, state, action, reward: state.no_such_thing])
def test_an_arm_policy_may_have_a_step_for_another_purpose(step):
    policy = type("WithStep", (LowArmsFirst,), {"step": step})()
    result = jaxrb.gap(THREE, policy, 10, seeds=128, steps=400, burn_in=50)
    assert_agree(result.gap, result.gap_se, reference.EXACT_GAPS["lp-index"][10])


def test_a_count_policy_may_have_an_act_and_any_names_for_its_arguments():
    class Both(LowStatesFirst):
        def step(self, g, b, k):
            return super().step(g, b, k)

        def act(self, memory, states, budget, key):
            return memory, jnp.arange(len(states)) < budget

    assert jaxrb.gap(THREE, Both(), 20, **WORK).gap == jaxrb.gap(THREE, "lp-index", 20, **WORK).gap
