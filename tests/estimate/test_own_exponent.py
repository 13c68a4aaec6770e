"""A user's policy on counts gets an exponent and a rare gap only if it loses nothing where it need not."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from experiments.own_policies import Priority, own_lp_index, pulls_by
from tests.helpers import assert_agree, instance
from tests.policies.test_custom import LowArmsFirst

DENSE = instance("dense-8")
RARE = {"method": "rare", "seeds": 128, "steps": 2000, "burn_in": 100}


class Flawed(NamedTuple):
    """lp-index, but it swaps one arm for a worse one wherever `errs` says so."""

    index: Any
    errs: Any

    def init(self, counts):
        return counts[None]

    def step(self, groups, budget, key):
        counts = groups[0]
        pulls = pulls_by(self.index, counts, budget)
        neutral = jnp.abs(self.index).argmin()
        spare = jnp.stack([pulls[neutral], counts[neutral] - pulls[neutral]])
        worst = pulls_by(-self.index, counts - pulls, 1) - pulls_by(self.index, pulls, 1)
        return groups, (pulls + jnp.where(self.errs(spare, counts / counts.sum(), key), worst, 0))[None]


def flawed(errs):
    return lambda problem: Flawed(problem.lp_index, errs)


@pytest.mark.parametrize("name", ["dense-8", "random-3-1", "random-8-3"])
def test_a_copy_of_lp_index_gets_its_exponent(name):
    ours, own = (jaxrb.exponent(instance(name), policy) for policy in ("lp-index", own_lp_index))
    assert (own.policy, own.warnings) == ("Priority", ours.warnings)
    assert own.exponent == pytest.approx(ours.exponent, rel=1e-9)


def test_a_copy_of_lp_index_gets_its_rare_gap():
    ours, own = (jaxrb.gap(DENSE, policy, 4000, **RARE) for policy in ("lp-index", own_lp_index))
    assert (own.resolved, own.warnings, own.gap < 1e-20) == (True, [], True)
    assert own.gap == pytest.approx(ours.gap, rel=1e-9)


@pytest.mark.slow
def test_method_auto_turns_to_rare_events_and_arms_needed_follows_them():
    assert jaxrb.gap(DENSE, own_lp_index, 4000, rtol=0.1).method == "rare"
    ours, own = (jaxrb.arms_needed(DENSE, policy, 1e-12) for policy in ("lp-index", own_lp_index))
    assert ours.arms_low <= own.arms <= ours.arms_high


@pytest.mark.slow
def test_a_policy_that_differs_beyond_the_faces_has_a_rare_gap_that_averaging_confirms():
    policy = flawed(lambda spare, shares, key: spare.min() == 0)
    with pytest.raises(jaxrb.InputError, match="loses reward where local control is possible"):
        jaxrb.gap(DENSE, policy, 400, **RARE)

    class Worse(Priority):
        def step(self, groups, budget, key):
            is_beyond = jnp.where(self.scores > 0, groups[0], 0).sum() > budget
            return groups, pulls_by(
                jnp.where(is_beyond & (self.scores > 0), 1 / self.scores, self.scores), groups[0], budget
            )[None]

    policy = Worse(jaxrb.problem(DENSE).lp_index)
    rare, average = (
        jaxrb.gap(DENSE, policy, 400, method=method, rtol=0.03) for method in ("rare", "average")
    )
    assert_agree(rare.gap, rare.gap_se, average.gap, average.gap_se)


FLAWS = {
    "a band along one face": lambda spare, shares, key: (spare[0] > 0) & (spare[0] < 5),
    "a band along the other": lambda spare, shares, key: (spare[1] > 20) & (spare[1] < 24),
    "a corner": lambda spare, shares, key: shares[0] > 0.35,
    "a patch near the solution": lambda spare, shares, key: (
        jnp.abs(shares - jaxrb.check(DENSE).stationary).max() < 0.01
    ),
    "once in a billion steps": lambda spare, shares, key: jax.random.bernoulli(key, 1e-9),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_policy_that_loses_on_a_part_of_the_region_is_refused(flaw):
    found = jaxrb.exponent(DENSE, flawed(FLAWS[flaw]))
    assert found.exponent is None
    assert "reward where local control is possible" in found.reason
    with pytest.raises(jaxrb.InputError, match="where local control is possible") as refused:
        jaxrb.gap(DENSE, flawed(FLAWS[flaw]), 2000, **RARE)
    assert refused.value.code == "not_applicable"


def test_a_policy_that_draws_at_random_but_never_errs_is_taken_with_a_warning():
    found = jaxrb.exponent(DENSE, flawed(lambda spare, shares, key: jax.random.uniform(key) > 1))
    assert found.exponent == pytest.approx(jaxrb.exponent(DENSE, "lp-index").exponent)
    assert "draws random numbers" in found.warnings[-1]


@pytest.mark.slow
def test_a_policy_whose_random_choices_cannot_be_tested_is_refused():
    def needs_threefry(spare, shares, key):
        """This does as `jax.random.poisson` does before JAX 0.12."""
        if key.dtype != jax.random.key(0).dtype:
            raise NotImplementedError("only Threefry will do")
        return jax.random.uniform(key) > 1

    assert "cannot be tested" in jaxrb.exponent(DENSE, flawed(needs_threefry)).reason
    found = jaxrb.exponent(
        DENSE,
        flawed(lambda spare, shares, key: jax.random.gamma(key, 0.5) + jax.random.binomial(key, 50, 0.5) < 0),
    )
    assert found.exponent


def test_the_other_reasons_for_no_exponent_hold_for_a_users_policy_too():
    for name in ("conveyor-8", "three-state"):
        assert (
            jaxrb.exponent(instance(name), own_lp_index).reason
            == jaxrb.exponent(instance(name), "lp-index").reason
        )
    assert "CountPolicy" in jaxrb.exponent(DENSE, LowArmsFirst()).reason


def test_a_policy_that_breaks_its_budget_only_far_away_is_still_measured_by_averaging():
    class Careless(Priority):
        def step(self, groups, budget, key):
            return groups, super().step(groups, budget, key)[1] * (groups > 0).all()

    result = jaxrb.gap(
        DENSE, Careless(np.asarray(jaxrb.problem(DENSE).lp_index)), 4000, seeds=128, steps=2000, burn_in=50
    )
    assert (result.resolved, result.warning_codes[-1]) == (False, "rare_not_applicable")
    assert "breaks its budget" in result.warnings[-1]
