"""The LP with types, many actions and several budgets, against HiGHS on the whole of it."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from markovianbandit import restless_bandit_from_P0P1_R0R1

import jaxrb
from jaxrb.model.views import by_action, rewards, spending
from jaxrb.theory.indices import whittle
from jaxrb.theory.lp.relaxation import solve_relaxation
from jaxrb.theory.problem import make_problem
from tests import reference
from tests.helpers import instance, random_model
from tests.oracles import whole_lp


@pytest.mark.parametrize("name", reference.GENERAL_BOUNDS)
def test_the_reference_bounds_and_prices(name):
    report, (bound, prices) = jaxrb.check(instance(name)), reference.GENERAL_BOUNDS[name]
    assert (report.bound, report.reachable_bound) == pytest.approx((bound, bound), abs=1e-9)
    assert report.prices == pytest.approx(prices, abs=1e-6)
    assert ("constant gap" in report.verdict) == (len(prices) > 1)


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 120]))
@settings(max_examples=80)
def test_the_bound_is_highs_and_the_costs_price_every_feasible_flow(seed, types):
    """gap = Σ cost·Y + Σ price·slack for any flow within the budgets: the identity behind the estimator."""
    bandit = random_model(seed, types, sparse=True)
    lp = solve_relaxation(bandit, bandit.alpha)
    assert lp.bound == pytest.approx(-whole_lp(bandit).fun, abs=1e-8)
    assert ((spending(bandit) * lp.occupancy).sum((1, 2)) <= lp.alphas + 1e-8).all()
    assert lp.reduced_cost.min() >= 0
    flow = whole_lp(bandit, np.random.default_rng(seed).normal(size=bandit.R.shape)).x
    y = by_action(flow.reshape(bandit.R.shape))
    slack = lp.alphas - (spending(bandit) * y).sum((1, 2))
    assert lp.bound - (y * rewards(bandit)).sum() == pytest.approx(
        (y * lp.reduced_cost).sum() + lp.price @ slack, abs=1e-7
    )


def test_thousands_of_types_end_on_a_vertex():
    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.ones(2), (3000, 2, 2)), rng.random((3000, 2, 2))
    bandit = jaxrb.Bandit(P=P, R=R, alpha=0.3, layout="state-first")
    report = jaxrb.check(bandit)
    assert report.bound == pytest.approx(-whole_lp(bandit, method="highs-ipm").fun, abs=1e-9)
    assert (report.occupancy > 0).all(2).sum() == 1
    for kind in (0, 1234):
        oracle = restless_bandit_from_P0P1_R0R1(*P[kind].swapaxes(0, 1), *R[kind].T)
        assert report.whittle_index[kind] == pytest.approx(oracle.whittle_indices())


def test_the_bound_belongs_to_the_counts_that_are_simulated():
    three = instance("three-types")
    problem = make_problem(three, 10)
    assert (problem.counts.tolist(), problem.start.reshape(3, 4).sum(1).tolist()) == ([4, 3, 3], [4, 3, 3])
    assert problem.lp.bound == pytest.approx(-whole_lp(three, shares=[0.4, 0.3, 0.3]).fun)
    assert "1 of the 3 types have none" in make_problem(three, 2, budget=1).warnings[0]


def test_types_give_the_bound_that_two_blocks_in_one_matrix_can_reach():
    blocks = (
        [[[0.9, 0.1], [0.4, 0.6]], [[0.95, 0.05], [0.6, 0.4]]],
        [[[0.5, 0.5], [0.1, 0.9]], [[0.8, 0.2], [0.4, 0.6]]],
    )
    assert jaxrb.check(jaxrb.Bandit(*blocks, [0, 1], [0, 1], 0.3)).bound == pytest.approx(0.355128205)


def test_whittle_indices_of_hundreds_of_states_come_from_floats():
    bandit = instance("random-300-0")
    oracle = restless_bandit_from_P0P1_R0R1(
        bandit.P0.copy(), bandit.P1.copy(), bandit.R0.copy(), bandit.R1.copy()
    )
    assert whittle.whittle_index(bandit, patient=False)[0] == pytest.approx(
        oracle.whittle_indices(), abs=1e-12
    )


def test_a_whittle_index_is_a_price_for_each_unit_of_cost():
    three = instance("three-state")
    dear = jaxrb.Bandit(P=three.P, R=three.R, alpha=0.8, costs=[0, 2])
    assert 2 * jaxrb.check(dear).whittle_index == pytest.approx(
        reference.WHITTLE_INDEX["three-state"], abs=1e-8
    )


def test_check_does_not_wait_for_exact_arithmetic_on_a_large_multichain_model():
    moving = instance("random-210-0")
    report = jaxrb.check(jaxrb.Bandit(np.eye(210), moving.P1, 0 * moving.R0, moving.R1, 0.4, at_most=True))
    assert report.whittle_index is None
    assert any("not computed" in note for note in report.warnings)
