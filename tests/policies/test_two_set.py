import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st

import jaxrb
from jaxrb.device.counting import split
from jaxrb.device.random_bits import Key
from jaxrb.theory.meanfield.dynamics import contraction_weight
from jaxrb.theory.meanfield.region import local_region
from jaxrb.theory.problem import make_problem
from tests.helpers import build_policy, first_groups, instance, step_on_counts

stepper = jax.jit(step_on_counts, static_argnums=0)


@st.composite
def situations(draw, policy="two-set"):
    """A problem with 8 states, groups that may be near μ or far from it, and one step from them."""
    rng = np.random.default_rng(draw(st.integers(0, 10**9)))
    bandit = instance("conveyor-8")
    if rng.random() < 0.7:
        P = rng.dirichlet(np.full(8, rng.choice([0.1, 0.3, 1])), (2, 8))
        if rng.random() < 0.3:  # a state that the LP never visits
            P[..., 0], P[..., 7] = P[..., 0] + P[..., 7], 0
        bandit = jaxrb.Bandit(*P, *rng.random((2, 8)), rng.uniform(0.05, 0.95))
    problem = make_problem(bandit, int(rng.choice([1, 9, 100, 1000, 5000, 16_000])))
    built, mu = build_policy(policy, problem), problem.lp.dynamics.stationary
    count = len(first_groups(built, 8))
    sizes = rng.multinomial(problem.n_arms, rng.dirichlet([rng.choice([0.1, 5, 40])] + [0.5] * (count - 1)))
    blends = rng.choice([0, 0.03, 0.2, 1], count)
    before = np.array(
        [
            rng.multinomial(n, (1 - far) * mu + far * rng.dirichlet(np.full(8, 0.5)))
            for n, far in zip(sizes, blends, strict=True)
        ],
        np.int32,
    )
    with jax.enable_x64(True):
        groups, pulls = stepper(
            built.rule, built.params, before, Key(*rng.integers(2**32, size=2, dtype=np.uint32))
        )
    return problem, before, np.asarray(groups), np.asarray(pulls)


def slack_function(problem):
    """N·δ from the paper's definition, for NumPy or CVXPY vectors."""
    dynamics, region = problem.lp.dynamics, local_region(problem.lp)
    root, mu = np.linalg.cholesky(contraction_weight(dynamics.phi)), dynamics.stationary
    return lambda z: region.eta * cp.sum(z) - cp.norm((z - cp.sum(z) * mu) @ root) - region.margin


@pytest.mark.parametrize("policy", ["two-set", "set-expansion", "random-tiebreak", "lp-index"])
@given(data=st.data())
def test_exactly_the_budget_is_pulled_and_no_arm_is_lost(policy, data):
    problem, before, groups, pulls = data.draw(situations(policy))
    assert pulls.sum() == problem.budget.pulls
    assert ((pulls >= 0) & (pulls <= groups)).all()
    np.testing.assert_array_equal(groups.sum(0), before.sum(0))


@pytest.mark.slow
@given(situations())
@settings(max_examples=250)
def test_the_local_set_is_what_the_paper_requires(situation):
    problem, before, groups, _ = situation
    region, local, everyone = local_region(problem.lp), groups[0], before.sum(0)
    if region is None:
        assert not local.any()
        return
    slack = slack_function(problem)
    assert slack(local).value >= -1e-6 or not local.any()
    if slack(everyone).value > 1e-6:
        np.testing.assert_array_equal(local, everyone)
    if slack(before[0]).value > 1e-6:
        assert (local >= before[0]).all()
    superset = cp.Variable(8)
    largest = cp.Problem(
        cp.Maximize(cp.sum(superset)),
        [superset >= local, superset <= everyone, slack(superset) >= region.tolerance],
    )
    assert largest.solve(cp.CLARABEL) <= local.sum() + region.tolerance + 1e-3


@given(situations())
def test_the_two_sets_follow_their_controls(situation):
    problem, _, groups, pulls = situation
    dynamics, arms, budget = problem.lp.dynamics, problem.n_arms, problem.budget.pulls
    assert groups[1].sum() == min(budget, arms - budget) * (arms - groups[0].sum()) // arms
    strays = np.abs(pulls - dynamics.pull_chance * groups) >= 1
    assert not strays[1].any()
    assert not strays[0, np.arange(8) != dynamics.neutral].any()
    assert abs(pulls[0].sum() - budget / arms * groups[0].sum()) < 1
    # A tier is disturbed only if all those behind it have nothing left to flip.
    for tier in np.flatnonzero(strays[1:].any(1))[:1] + 1:
        assert not pulls[tier + 1 :].any() or (pulls[tier + 1 :] == groups[tier + 1 :]).all()


@given(situations("set-expansion"))
def test_the_focus_set_keeps_its_slack_and_only_grows_or_shrinks(situation):
    problem, before, groups, _ = situation
    mu, beta = problem.lp.dynamics.stationary, min(problem.lp.alpha, 1 - problem.lp.alpha)
    old, new = (
        beta * (problem.n_arms - z.sum()) - np.abs(z - z.sum() * mu).sum() / 2 for z in (before[0], groups[0])
    )
    assume(abs(old) > 1e-9)
    assert new >= -1e-9
    assert (np.sign(old) * (groups[0] - before[0]) >= 0).all()


@pytest.mark.parametrize("scale", [1, 49, 200_000])
def test_a_split_is_exact_and_fair_even_where_a_reciprocal_rounds_down(scale):
    rng = np.random.default_rng(scale)
    counts = (rng.integers(7, size=(20_000, 8)) * scale).astype(np.int32)
    wanted = np.where(rng.random(20_000) < 0.5, counts.sum(1), rng.integers(counts.sum(1) + 1)).astype(
        np.int32
    )
    with jax.enable_x64(True):
        parts = np.asarray(
            jax.jit(jax.vmap(split))(counts, wanted, rng.choice([1e-10, 0.5, 1 - 1e-10], 20_000))
        )
    np.testing.assert_array_equal(parts.sum(1), wanted)
    assert np.abs(parts - counts * (wanted / np.maximum(counts.sum(1), 1))[:, None]).max() < 1
