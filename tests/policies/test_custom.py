import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from tests import reference
from tests.helpers import assert_agree, instance

WORK = {"seeds": 128, "steps": 400, "burn_in": 50}


class LowStatesFirst:
    """lp-index on three-state, as a count policy that `spoil` may break."""

    def __init__(self, spoil=lambda groups, pulls: (groups, pulls)):
        self.spoil = spoil

    def init(self, counts):
        return counts[None]

    def step(self, groups, budget, key):
        return self.spoil(groups, jnp.clip(budget - (jnp.cumsum(groups) - groups), 0, groups))


class LowArmsFirst:
    """The same on single arms, with a memory that starts as an int and goes on as a float."""

    name = "by arm"

    def __init__(self, spoil=lambda actions: actions):
        self.spoil = spoil

    def init(self, states):
        return {"age": 0, "key": jax.random.key(0)}

    def act(self, memory, states, budget, key):
        rank = jnp.argsort(jnp.argsort(states + jax.random.uniform(key, states.shape)))
        return {"age": memory["age"] + 0.5, "key": key}, self.spoil(rank < budget)


@pytest.mark.parametrize(
    ("policy", "name"), [(LowStatesFirst(), "LowStatesFirst"), (LowArmsFirst(), "by arm")]
)
def test_own_policies_meet_the_exact_gap_and_control_real_arms(policy, name):
    result = jaxrb.gap(instance("three-state"), policy, 10, **WORK)
    assert result.policy == name
    assert_agree(result.gap, result.gap_se, reference.EXACT_GAPS["lp-index"][10])
    controller = jaxrb.Controller(instance("three-state"), policy)
    for states in ([2, 0, 2, 1, 2], [1, 2, 2, 2, 0]):
        assert controller.act(states).tolist() == [int(state < 2) for state in states]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (LowStatesFirst(lambda groups, pulls: (groups, pulls * (groups[0, 0] != 7))), "exactly the budget"),
        (LowStatesFirst(lambda groups, pulls: (groups, jnp.array([[4, 0, 0]]))), "arms that are not there"),
        (LowStatesFirst(lambda groups, pulls: (groups, 0.4 * groups)), "fractional"),
        (LowStatesFirst(lambda groups, pulls: (groups + 10**9, pulls)), "lost, made or moved arms"),
        (LowStatesFirst(lambda groups, pulls: (groups, pulls[0])), r"pulls of shape \(3,\)"),
        (LowStatesFirst(lambda groups, pulls: pulls), "must return the pair"),
        (LowArmsFirst(lambda actions: actions.at[0].set(True)), "exactly the budget"),
        (LowArmsFirst(lambda actions: np.array([2, 2] + [0] * 8)), "other than 0 or 1"),
        (LowStatesFirst, "pass an instance"),
        (print, "a policy is a name"),
    ],
)
def test_a_policy_that_breaks_its_contract_gets_an_error(policy, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.gap(instance("three-state"), policy, 10, **WORK)
