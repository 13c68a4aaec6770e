"""Whichever accumulator adds up a rollout, each figure means the same, and every step's budget is checked."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.accumulators import SumAccumulator, TallyAccumulator
from jaxrb.engine.losses import build_loss_tables
from jaxrb.engine.rollout import Rollout
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.theory.problem import make_problem
from tests.helpers import build_policy, instance

THREE = instance("three-state")


def rollout_with(accumulator, problem, policy):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxrb.engine.rollout.build_accumulator", lambda *_: accumulator)
        return Rollout(problem, policy, DeviceMesh(), 8, 0)


@pytest.mark.parametrize("name", ["lp-index", "id", "round-robin"])
@pytest.mark.parametrize("kind", [TallyAccumulator, SumAccumulator])
def test_the_figures_are_those_of_the_steps_one_by_one(kind, name):
    problem = make_problem(instance("random-3-1"), 10)
    only_for_sums = {"least_reward": jnp.zeros(())} if kind is SumAccumulator else {}
    accumulator = kind(build_loss_tables(problem), tallies_every_seed=True, **only_for_sums)
    policy = build_policy(name, problem)
    stepwise = rollout_with(accumulator, problem, policy)
    losses = []
    for _ in range(40):
        before = stepwise.totals
        stepwise.advance(1)
        losses.append((stepwise.totals.since(before).tally * problem.lp.reduced_cost).sum((1, 2)) / 10)

    at_once = rollout_with(accumulator, problem, policy)
    at_once.advance(40)
    assert 0 < np.count_nonzero(losses) < 8 * 40
    np.testing.assert_array_equal(at_once.totals.events, np.count_nonzero(losses, axis=0))
    np.testing.assert_allclose(at_once.means(at_once.totals).loss, np.mean(losses, axis=0), rtol=1e-12)


@pytest.mark.parametrize("terms", [{}, {"horizon": 4}], ids=["long run", "horizon"])
@pytest.mark.parametrize("at_most", [False, True])
def test_a_built_in_policy_that_borrowed_from_its_next_step_would_be_caught(at_most, terms):
    def act(n_pulls, extra, groups, key):
        pulls = jnp.clip(n_pulls + extra - (groups.cumsum(1) - groups), 0, groups).astype(jnp.int32)
        return -extra, allocation_of_pulls(groups, pulls)

    policy = Policy(Rule(Counts(), act, lambda *_: jnp.int32(1)), np.int32(4))
    problem = make_problem(jaxrb.load("three-state", at_most=at_most), 10, **terms)
    with pytest.raises(jaxrb.InputError, match="the budget, so its gap would be wrong"):
        Rollout(problem, policy, DeviceMesh(), 8, 0).advance(4)
