import math
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxrb
from jaxrb.device import simplex
from jaxrb.policies.registry import find_entry
from jaxrb.policies.sddp import kept_cuts
from jaxrb.policies.sddp.training import stages
from jaxrb.theory.lp.cuts import Cuts
from jaxrb.theory.problem import make_problem
from tests.helpers import Z, case, cli, finish, instance, launch
from tests.policies.test_lp_update import awkward, far_from_mu, one_step, value_by_highs

solve = jax.jit(simplex.solve_chunk, static_argnums=2)
FIXED_WORK = {"seeds": 128, "steps": 1000, "burn_in": 200}


def least_loss(problem, cuts, counts, first=None):
    """The value of the LP with `cuts`, from its definition. Its last variable is the later loss."""
    costs, bounds, now, moves = one_step(problem)
    return value_by_highs(
        np.append(costs / problem.lp.reward_range, 1),
        [*bounds, (0, np.inf)],
        first,
        A_ub=np.column_stack([cuts.slopes @ moves, -np.ones_like(cuts.levels)]),
        b_ub=-cuts.levels,
        A_eq=np.pad(now, ((0, 0), (0, 1))),
        b_eq=np.append(counts, problem.budget.limits),
    )


@pytest.mark.parametrize("kind", ["pulls", pytest.param("costs", marks=pytest.mark.slow)])
@given(st.integers(0, 10**6))
@settings(max_examples=15)
def test_the_lp_with_cuts_is_solved_as_by_highs_and_its_tangents_stay_under_it(kind, seed):
    bandit, rng = awkward(seed, kind)
    problem = make_problem(bandit, 100)
    slopes = rng.normal(size=(6, problem.n_cells)) * 10 ** rng.uniform(-3, 0, (6, 1))
    cuts = Cuts(rng.random(6) - slopes @ (100 * problem.lp.occupancy.sum(0)), slopes)
    counts = far_from_mu(problem, rng, 4)
    counts[0] = problem.place_arms(problem.lp.dynamics.stationary)
    lp = stages(problem, problem.budget.limits)[0].lp
    tableau = lp.tableau(cuts, 8)
    with jax.enable_x64(True):
        solved, quickly = (jax.tree.map(np.asarray, solve(tableau, counts, duals)) for duals in (True, False))
    assert solved.is_optimal.all() and quickly.is_optimal.all()

    values = np.array([least_loss(problem, cuts, x) for x in counts])
    taken = [least_loss(problem, cuts, x, first) for x, first in zip(counts, quickly.first, strict=True)]
    assert taken == pytest.approx(values, abs=1e-4)
    levels, slopes = lp.tangents(tableau, counts, solved.loss, solved.duals)
    heights = levels + counts @ slopes.T
    assert heights.diagonal() == pytest.approx(values, abs=1e-4)
    assert (heights <= values[:, None] + 1e-4).all()


def test_a_model_that_is_too_large_is_refused_with_the_reason():
    bandit = instance("scatter-100")
    with pytest.raises(jaxrb.InputError, match="too large to train on"):
        jaxrb.gap(bandit, "sddp")
    with pytest.raises(jaxrb.InputError, match="too large to train on"):
        jaxrb.Controller(bandit, "sddp").act(np.zeros(100, int))


def test_nothing_is_trained_for_a_question_that_sddp_has_no_answer_to():
    with mock.patch.object(kept_cuts, "train", side_effect=AssertionError):
        assert jaxrb.exponent(instance("dense-8"), "sddp").exponent is None
        with pytest.raises(jaxrb.InputError, match="method exact"):
            jaxrb.gap(instance("three-state"), "sddp", 5, method="exact")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arms", "total_ratio"),
    [
        ("three-state", 1000, 3.59),
        ("unstable-4", 1000, 0.723),
        ("one-mode-8", 1000, 0.43),
        ("two-modes-8", 1000, 1.62),
        ("conveyor-8", 100, 0.16),
    ],
)
def test_it_loses_no_more_than_a_tenth_above_the_reference(name, arms, total_ratio):
    steps = 10_000 if name == "conveyor-8" else 2000  # its losses are rare
    result = jaxrb.gap(instance(name), "sddp", arms, **FIXED_WORK | {"steps": steps, "burn_in": 600})
    assert result.total_ratio < 1.1 * total_ratio and result.relative_se < 0.05


@pytest.mark.slow
def test_with_few_arms_it_is_just_above_the_exact_optimum():
    best = jaxrb.gap(instance("three-state"), "optimal", 20).gap
    result = jaxrb.gap(instance("three-state"), "sddp", 20, **FIXED_WORK)
    assert best - Z * result.gap_se < result.gap < 1.05 * best


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unstable-4", "two-modes-8"])
def test_with_a_million_arms_it_meets_the_constant(name):
    limit = jaxrb.check(instance(name)).gap_constant / 1000
    result = jaxrb.gap(instance(name), "sddp", 10**6, **FIXED_WORK)
    assert limit - Z * result.gap_se < result.gap < 1.1 * limit


@pytest.mark.slow
def test_over_two_steps_it_nears_the_best_policy():
    result = jaxrb.gap(case("two-steps.json"), "sddp", 10**4, horizon=2, seeds=2**15)
    assert 0.000864 - Z * result.gap_se < result.gap < 0.00095


@pytest.mark.slow
def test_it_does_as_well_as_lp_update_with_types_budgets_and_forbidden_actions():
    bandit, rng = awkward(3, "costs")
    allowed = (rng.random(bandit.R.shape) < 0.8) | (np.arange(3) == 0)
    model = jaxrb.Bandit(
        P=bandit.P, R=bandit.R, alpha=bandit.alpha, costs=bandit.costs, allowed=allowed, layout="state-first"
    )
    ours, other = (jaxrb.gap(model, name, 100, discount=0.6, seeds=1024) for name in ("sddp", "lp-update"))
    assert ours.gap < 1.05 * other.gap + Z * math.hypot(ours.gap_se, other.gap_se)


@pytest.mark.slow
def test_the_seed_fixes_the_training_on_any_number_of_devices():
    line = "gap three-state --policy sddp --arms 1000 --seeds 128 --steps 100 --burn-in 50 --json --seed 7"
    assert finish(launch(line, devices=2)).json["gap"] == pytest.approx(cli(line).json["gap"], rel=1e-12)
    problem = make_problem(instance("three-state"), 1000)
    (one,), (other,) = (kept_cuts.kept_in_memory(problem, seed).cuts for seed in (7, 8))
    assert not np.array_equal(one.levels, other.levels)


@pytest.mark.slow
def test_real_arms_are_trained_on_once_though_some_join_and_leave(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    bandit = instance("unstable-4")
    lp = make_problem(bandit).lp
    rng = np.random.default_rng(0)
    cumulative = bandit.P[0].cumsum(2)

    def new_process():
        kept_cuts._IN_MEMORY.clear()
        return jaxrb.Controller(bandit, "sddp")

    with mock.patch.object(kept_cuts, "train", wraps=kept_cuts.train) as train:
        for arms in (1000, 987, 1022):
            assert new_process().act(rng.integers(4, size=arms)).sum() == int(0.4 * arms)
        assert train.call_count == 1

        (path,) = tmp_path.glob("jaxrb/sddp-*")
        path.write_bytes(path.read_bytes()[:200])
        controller = new_process()
        states = rng.choice(4, 1000, p=lp.dynamics.stationary)
        losses = []
        for _ in range(2000):
            actions = controller.act(states)
            losses.append(lp.reduced_cost[actions, states].sum() / lp.bound)
            states = (rng.random((1000, 1)) > cumulative[states, actions, :-1]).sum(1)
        assert train.call_count == 2
    batches = np.reshape(losses, (40, -1)).mean(1)
    assert abs(batches.mean() - 0.723) < Z * batches.std(ddof=1) / math.sqrt(40)


@pytest.mark.slow
def test_compare_trains_it_only_where_the_leader_loses_enough():
    few = [find_entry(name).definition for name in ("sddp", "lp-index")]
    with mock.patch("jaxrb.study.compare.usual_policies", return_value=few):
        unstable = jaxrb.compare(instance("three-state"), arms=1000, max_seconds=20)
        stable = jaxrb.compare(instance("dense-8"), arms=200, max_seconds=20)
        all_but_lossless = jaxrb.compare(instance("dense-8"), arms=10**5, max_seconds=10)
    assert unstable.best == ["sddp"]
    assert "0.0139/√N" in unstable.advice and "not a bound" in unstable.advice
    assert "lp-index loses less than" in stable.skipped["sddp"] and "√N" not in stable.advice
    assert "lp-index lost too little" in all_but_lossless.skipped["sddp"]


@pytest.mark.slow
@pytest.mark.parametrize("arms", [10**4, 10**7])
def test_it_meets_the_constant_where_a_mode_is_barely_unstable(arms):
    assert jaxrb.check(instance("cycling")).gap_constant == pytest.approx(0.003884, rel=0.005)
    result = jaxrb.gap(instance("cycling"), "sddp", arms, seeds=128, steps=3000, burn_in=1000)
    assert (result.gap * math.sqrt(arms), result.warnings) == (pytest.approx(0.003884, rel=0.1), [])
