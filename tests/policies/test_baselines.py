import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import hypergeom

import jaxrb
from jaxrb.device.random_bits import Key
from jaxrb.device.selection import TOP_SCORE, cutoff
from jaxrb.policies.core.rationing import full_room, ration
from jaxrb.theory.budget import budget_with_limits
from jaxrb.theory.problem import make_problem
from tests import reference
from tests.helpers import Z, assert_agree, assert_fits, build_policy, instance, step_on_counts


def measure(name, policy, arms, steps=600):
    burn_in, steps = (1500, 4 * steps) if name == "conveyor-8" else (120, steps)
    result = jaxrb.gap(
        instance(name), policy, arms, method="average", seeds=128, steps=steps, burn_in=burn_in
    )
    assert result.resolved
    assert_agree(result.bound - result.reward, result.reward_se, result.gap, result.gap_se)
    return result.total_ratio, result.total_ratio_se


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy", "arms"),
    [case for case in reference.BASELINES if case[0] == "three-state" or case[2] == 100],
)
def test_total_ratios_match_the_papers_code(name, policy, arms):
    assert_agree(*measure(name, policy, arms), *reference.BASELINES[name, policy, arms])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arms"),
    [("conveyor-8", 100), ("conveyor-8", 400), ("dense-8", 100), ("dense-8", 800), ("three-state", 1000)],
)
def test_two_set_loses_no_more_than_a_separate_build(name, arms):
    (ratio, error), (expected, expected_error) = measure(name, "two-set", arms), reference.TWO_SET[name, arms]
    assert expected - Z * math.hypot(error, expected_error) <= ratio <= 1.15 * expected


def test_lp_index_is_stuck_on_the_conveyor_and_says_so():
    result = jaxrb.gap(instance("conveyor-8"), "lp-index", 1000, seeds=128)
    assert_agree(result.total_ratio, result.total_ratio_se, 1000)
    assert "can get stuck" in result.warnings[-1]


def test_whittle_is_the_priority_policy_of_its_indices():
    work = {"seeds": 128, "steps": 100, "burn_in": 50}
    order = ",".join(map(str, np.argsort(reference.WHITTLE_INDEX["dense-8"])[::-1]))
    by_name, by_order = (
        jaxrb.gap(instance("dense-8"), policy, 100, **work) for policy in ("whittle", f"priority:{order}")
    )
    assert by_name.gap == by_order.gap > 0
    with pytest.raises(jaxrb.InputError, match="not indexable"):
        jaxrb.gap(instance("conveyor-8"), "whittle", 100)


@given(st.lists(st.integers(0, 1), min_size=20, max_size=20), st.integers(0, 20))
def test_rationing_is_flipping_from_the_highest_id_down(wants, budget):
    expected = list(wants)
    for arm in reversed(range(20)):
        if sum(expected) != budget:
            expected[arm] = int(sum(expected) < budget)
    assert rationed(budget_of_pulls(budget), np.array(wants, np.int32)).tolist() == expected


find_cutoff = jax.jit(
    lambda scores, budget: cutoff(lambda limit: (scores < limit).sum(dtype=jnp.int32), jnp.int32(12), budget)
)


@given(st.lists(st.integers(0, TOP_SCORE - 1), min_size=12, max_size=12, unique=True), st.integers(0, 12))
def test_the_cutoff_leaves_the_budget_below_it(scores, budget):
    assert (np.array(scores) < find_cutoff(np.array(scores, np.int32), np.int32(budget))).sum() == budget


def test_random_tiebreak_flips_a_uniform_sample():
    """The LP pulls states 0 and 1. Of their 100 arms, a budget of 40 must be a hypergeometric draw."""
    row = [0.1, 0.2, 0.3, 0.4]
    built = build_policy(
        "random-tiebreak", make_problem(jaxrb.Bandit([row] * 4, [row] * 4, [0] * 4, [4, 3, 2, 1], 0.4), 100)
    )
    keys, groups = Key(*np.indices((2, 20_000), np.uint32)[1]), np.array([[30, 70, 0, 0]], np.int32)
    with jax.enable_x64(True):
        pulls = jax.jit(jax.vmap(partial(step_on_counts, built.rule), (None, None, 0)))(
            built.params, groups, keys
        )[1]
    assert_fits(np.asarray(pulls)[:, 0, 0], hypergeom.pmf(np.arange(31), 100, 30, 40))


@given(st.integers(0, 10**6), st.booleans())
def test_pulls_are_rationed_as_if_arms_were_served_one_by_one(seed, is_exact):
    rng = np.random.default_rng(seed)
    wishes, most = (rng.random(37) < rng.random()).astype(np.int32), int(rng.integers(38))
    budget = budget_of_pulls(most, at_most=not is_exact)
    room, expected = [37 - most if is_exact else 37, most], []
    for wish in wishes:
        expected.append(wish if room[wish] else 1 - wish)
        room[expected[-1]] -= 1
    assert rationed(budget, wishes).tolist() == expected


@jax.jit
def rationed(budget, wishes):
    return ration(budget, full_room(budget, np.int32(len(wishes))), wishes, wishes)


def budget_of_pulls(pulls, at_most=False):
    return budget_with_limits(jaxrb.load("coin", at_most=at_most), np.array([float(pulls)]))
