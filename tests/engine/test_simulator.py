import jax
import numpy as np
import pytest

import jaxrb
from experiments.synthetic_log import simulate_log
from jaxrb.policies.registry import POLICIES
from tests.helpers import assert_agree, instance
from tests.policies.test_custom import LowArmsFirst, LowStatesFirst

WITH_A_LONG_RUN = [entry for entry in POLICIES if entry.name != "optimal" and not entry.learns]
NAMES = [entry.usage.replace("[", "").replace("]", "") for entry in WITH_A_LONG_RUN]


def paths(sim, seeds=128, steps=260):
    def path(key):
        first, rest = jax.random.split(key)
        return jax.lax.scan(sim.step, sim.init(first), jax.random.split(rest, steps))[1]

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), seeds)))


def assert_measures_the_gap(bandit, policy, arms):
    sim = jaxrb.simulator(bandit, policy, arms=arms)
    with jax.enable_x64(True):
        wide = paths(sim)
    narrow = paths(sim)
    assert (narrow.loss.dtype, wide.loss.dtype) == (np.float32, np.float64)
    np.testing.assert_array_equal(narrow.occupancy, wide.occupancy)
    np.testing.assert_allclose(narrow.loss, wide.loss, rtol=1e-6)
    by_type = wide.occupancy.reshape(128, 260, *bandit.R.shape)
    np.testing.assert_allclose(wide.reward, (by_type * bandit.R).sum((2, 3, 4)) / arms)
    assert (np.einsum("ptksa,bksa->ptb", by_type, bandit.costs) <= np.add(sim.budget, 1e-9)).all()
    assert (by_type.sum((2, 3, 4)) == arms).all()

    means = wide.loss[:, 60:].mean(1)
    result = jaxrb.gap(bandit, policy, arms, method="average", seeds=128, steps=200, burn_in=60, seed=1)
    assert_agree(means.mean(), means.std(ddof=1) / np.sqrt(128), result.gap, result.gap_se)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [*NAMES, LowStatesFirst()], ids=[*NAMES, "own"])
def test_every_policy_in_either_mode_loses_what_gap_says(policy):
    bandit = instance("random-3-1")
    if policy == "as-logged":
        bandit = jaxrb.fit(simulate_log(bandit, 100, 20, np.random.default_rng(0))).bandit
    assert_measures_the_gap(bandit, policy, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy"), [("unlike-100", "lp-index"), ("two-budgets", "lp-index"), ("unlike-costs", "id")]
)
def test_types_and_costs(name, policy):
    assert_measures_the_gap(instance(name), policy, 100)


@pytest.mark.slow
def test_a_path_is_the_same_alone_in_a_batch_and_in_a_batch_of_batches():
    sim, keys = (
        jaxrb.simulator(instance("three-state"), "id", 50),
        jax.random.split(jax.random.PRNGKey(0), 150),
    )

    def two_steps(key):
        return sim.step(sim.step(sim.init(key), key)[0], jax.random.fold_in(key, 1))[1].occupancy

    together = jax.vmap(two_steps)(keys)
    assert len(np.unique(together, axis=0)) > 100
    np.testing.assert_array_equal(two_steps(keys[149]), together[149])
    np.testing.assert_array_equal(
        jax.vmap(jax.vmap(two_steps))(keys.reshape(10, 15, 2)).reshape(150, 3, 2), together
    )


def test_a_memory_that_holds_a_key_is_carried():
    assert np.isfinite(paths(jaxrb.simulator(instance("three-state"), LowArmsFirst(), 10), 4, 3).loss).all()


def test_a_broken_contract_gives_nan_and_not_a_number():
    lazy = LowStatesFirst(lambda groups, pulls: (groups, 0 * pulls))
    info = paths(jaxrb.simulator(instance("three-state"), lazy, 10), 4, 3)
    assert np.isnan(info.loss).all() and np.isnan(info.reward).all()
