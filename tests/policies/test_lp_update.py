from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog

import jaxrb
from experiments.rare_against_average import compare
from jaxrb.device import simplex
from jaxrb.device.random_bits import Key
from jaxrb.model.views import kernel, spending
from jaxrb.theory.problem import make_problem
from tests import reference
from tests.helpers import Z, assert_agree, build_policy, instance, renumbered, step_on_counts

solve = jax.jit(jax.vmap(simplex.solve, (None, 0)))
stepper = jax.jit(
    lambda rule, *arguments: jax.vmap(partial(step_on_counts, rule), (None, 0, 0))(*arguments),
    static_argnums=0,
)


def one_step(problem):
    """A step's variables are the arms [action, cell] and the unspent budgets. Return their costs, their
    bounds, the rows that give the counts and the budgets, and the rows that give the mean next counts."""
    lp, cells, budgets = problem.lp, problem.n_cells, len(problem.budget.limits)
    moves = np.hstack([block_diag(*np.split(P, len(problem.counts))).T for P in kernel(problem.model)])
    arms, spend = np.tile(np.eye(cells), problem.n_actions), problem.budget.spend.reshape(budgets, -1)
    now = np.block([[arms, np.zeros((cells, budgets))], [spend, np.eye(budgets)]])
    bounds = [(0, np.inf)] * arms.shape[1] + [(0, np.inf if problem.budget.at_most else 0)] * budgets
    return np.append(lp.reduced_cost, lp.price), bounds, now, np.pad(moves, ((0, 0), (0, budgets)))


def value_by_highs(costs, bounds, first, **rows):
    """The least cost by SciPy's HiGHS. `first` [action, cell], if given, fixes the first step."""
    bounds = np.array(bounds, float)
    if first is not None:
        bounds[: first.size] = np.maximum(first.reshape(-1, 1) + np.array([-1e-6, 1e-6]), 0)
    # The presolve of SciPy 1.15 can find such narrow bounds infeasible when they are not.
    return linprog(costs, bounds=bounds, options={"presolve": False}, **rows).fun


def least_loss(problem, lookahead, counts, first=None):
    """The plan's value, from its definition."""
    costs, bounds, now, moves = one_step(problem)
    onward = np.pad(moves, ((0, len(problem.budget.limits)), (0, 0)))
    rows = np.kron(np.eye(lookahead), now) - np.kron(np.eye(lookahead, k=-1), onward)
    totals = np.tile(np.append(np.zeros(problem.n_cells), problem.budget.limits), lookahead)
    totals[: problem.n_cells] = counts
    return value_by_highs(np.tile(costs, lookahead), bounds * lookahead, first, A_eq=rows, b_eq=totals)


def awkward(seed, kind):
    """Six cells, with few next states and tied rewards: many are degenerate, unstable or have
    empty states."""
    rng = np.random.default_rng(seed)
    shape = (1, 6, 2) if kind == "pulls" else (2, 3, 3)
    P = np.eye(shape[1])[rng.integers(shape[1], size=(rng.integers(1, 4), *shape))].mean(0)
    if seed % 2:
        P = rng.dirichlet(np.full(shape[1], 0.3), shape).round(3)
        P /= P.sum(3, keepdims=True)
    budget = {"alpha": rng.choice([0.25, 0.5, 0.37])}
    if kind == "costs":
        budget = {"alpha": [0.1, 0.15], "costs": 0.1 * rng.integers(5, size=(2, *shape)) * [0, 1, 1]}
    R = rng.random(shape).round(rng.choice([0, 5]))
    return jaxrb.Bandit(P=P, R=R, layout="state-first", **budget), rng


def far_from_mu(problem, rng, count=16):
    shares = rng.dirichlet(np.full(problem.n_states, 0.3), (count, len(problem.counts)))
    return rng.multinomial(problem.counts, shares).reshape(count, -1).astype(np.int32)


def assert_plans_are_optimal(problem, lookahead, counts):
    with jax.enable_x64(True):
        solved = jax.tree.map(
            np.asarray, solve(build_policy(f"lp-update:{lookahead}", problem).params.tableau, counts)
        )
    assert solved.is_optimal.all()
    for x, first in zip(counts[:4], solved.first, strict=False):
        best = least_loss(problem, lookahead, x)
        assert least_loss(problem, lookahead, x, first) == pytest.approx(best, rel=1e-6, abs=1e-4)
    return solved


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pulls", "costs"])
@given(st.integers(0, 10**6))
@settings(max_examples=80)
def test_the_plan_is_as_good_as_highs_and_its_rounding_keeps_the_budget(kind, seed):
    bandit, rng = awkward(seed, kind)
    problem = make_problem(bandit, int(rng.choice([2, 10, 100, 1000])))
    counts, built = far_from_mu(problem, rng), build_policy("lp-update:5", problem)
    assert_plans_are_optimal(problem, 5, counts)
    with jax.enable_x64(True):
        keys = Key(*rng.integers(2**32, size=(2, len(counts)), dtype=np.uint32))
        acted = np.asarray(stepper(built.rule, built.params, counts[:, None], keys)[1])[:, 0]
    plan = np.stack([counts - acted, acted], 2) if kind == "pulls" else acted
    spent = np.einsum("pca,bac->pb", plan, spending(bandit))
    assert (plan >= 0).all() and (plan.sum(2) == counts).all()
    assert (
        (spent == problem.budget.limits).all()
        if kind == "pulls"
        else (spent <= problem.budget.limits + 1e-9).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lookahead"), [("conveyor-12", 40), ("three-state", 60)])
def test_long_plans_from_far_away_outgrow_the_short_lists_and_are_still_optimal(name, lookahead):
    problem = make_problem(instance(name), 1000)
    counts = far_from_mu(problem, np.random.default_rng(0), 4)
    solved = assert_plans_are_optimal(problem, lookahead, counts)
    values = [least_loss(problem, lookahead, x) / problem.lp.reward_range for x in counts]
    assert solved.loss == pytest.approx(values, rel=1e-5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "arms", "lookahead"), reference.LP_UPDATE)
def test_the_reference_gaps(name, arms, lookahead):
    steps, burn_in = (3000, 240) if name == "conveyor-8" else (400, 96)
    result = jaxrb.gap(
        instance(name),
        f"lp-update:{lookahead}",
        arms,
        method="average",
        seeds=128,
        steps=steps,
        burn_in=burn_in,
    )
    assert (result.resolved, result.lookahead) == (True, lookahead)
    assert_agree(result.total_ratio, result.total_ratio_se, *reference.LP_UPDATE[name, arms, lookahead])


def test_it_chooses_a_look_ahead_that_does_not_stick_and_says_when_one_does():
    chosen = {
        name: build_policy("lp-update", make_problem(instance(name), 100)).lookahead_steps
        for name in ("conveyor-8", "conveyor-12", "dense-8", "three-state")
    }
    assert (
        min(chosen["conveyor-8"], chosen["conveyor-12"])
        >= 24
        > chosen["three-state"]
        > chosen["dense-8"]
        == 4
    )
    assert jaxrb.exponent(instance("conveyor-8"), "lp-update").exponent == pytest.approx(0.020688, rel=1e-4)
    assert "another attractor" in jaxrb.exponent(instance("conveyor-8"), "lp-update:10").reason
    backwards = renumbered(instance("conveyor-8"), np.arange(8)[::-1])
    assert build_policy("lp-update", make_problem(backwards, 100)).lookahead_steps == chosen["conveyor-8"]


@pytest.mark.slow
def test_rare_and_average_agree():
    assert abs(compare(instance("random-3-1"), "lp-update", seeds=128, rtol=0.04, max_seconds=100)["z"]) <= Z


def test_a_plan_too_large_to_simulate_is_refused_but_runs_on_real_arms():
    bandit = instance("unlike-100")
    with pytest.raises(jaxrb.InputError, match=r"too large.*use lp-index"):
        jaxrb.gap(bandit, "lp-update")
    states, problem = np.random.default_rng(0).integers(4, size=100), make_problem(bandit)
    actions = jaxrb.Controller(bandit, "lp-update:1").act(states)
    # Looking one step ahead is pulling by the LP index.
    index = (problem.lp.reduced_cost[0] - problem.lp.reduced_cost[1]).reshape(100, 4)[np.arange(100), states]
    assert actions.tolist() == (index >= np.sort(index)[-30]).tolist()
    assert jaxrb.Controller(bandit, "lp-update").act(states).sum() == 30


def test_a_look_ahead_that_would_lose_its_digits_is_refused():
    with pytest.raises(jaxrb.InputError, match="rounding errors would spoil"):
        jaxrb.gap(instance("three-state"), "lp-update:200", 100)
