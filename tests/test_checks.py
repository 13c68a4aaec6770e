"""Each check catches a wrong number, and none raises a false alarm."""

from dataclasses import replace

import numpy as np
import pytest

import jaxrb
from experiments.hard_instances import growing_costs, hard_instance, require_no_failed_check
from jaxrb.base.codes import Code, code_of
from jaxrb.estimate.gap import measure
from jaxrb.estimate.options import RunOptions
from jaxrb.model.catalogue.entries import CATALOGUE
from jaxrb.policies import lp_index
from jaxrb.policies.core.choice import choose
from jaxrb.policies.sddp import kept_cuts
from jaxrb.theory.horizon.induction import Found
from jaxrb.theory.horizon.solver import Solver
from jaxrb.theory.indices import whittle
from jaxrb.theory.lp.cuts import Cuts, OneStepLP
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.problem import make_problem
from jaxrb.theory.verification.gaps import check_long_run
from jaxrb.theory.verification.indices import refuted_types
from tests.helpers import DATA, case, cli, instance, said


def codes(result):
    return [code_of(warning) for warning in result.warnings]


def test_a_bound_that_no_plan_comes_near_is_an_error(monkeypatch):
    """With prices of 0 the bound is −65.56, which is that of no budget at all."""
    offer = Solver._offer
    monkeypatch.setattr(
        Solver, "_offer", lambda self, found: offer(self, Found(0 * found.price, found.occupancy))
    )
    with pytest.raises(jaxrb.InputError, match=r"could not be proved right.* 1\.1e\+03 less"):
        jaxrb.check(jaxrb.load("sensor-20"), horizon=40)


def test_a_bound_that_is_a_little_high_says_by_how_much(monkeypatch):
    right = jaxrb.check(instance("three-state"), horizon=10).bound
    offer = Solver._offer
    monkeypatch.setattr(
        Solver, "_offer", lambda self, found: offer(self, found._replace(price=found.price + 1e-3))
    )
    problem = make_problem(jaxrb.load("three-state"), 10, horizon=10)
    assert problem.schedule.looseness == pytest.approx(problem.bound - right, rel=1e-3)
    assert codes(problem) == [Code.BOUND_IS_LOOSE]


@pytest.mark.parametrize(
    ("name", "error"), [("sensor-20", 1100), ("three-state", 0.05), ("three-state", -0.05)]
)
def test_a_gap_over_a_horizon_that_the_rewards_contradict_is_not_given(name, error):
    problem = make_problem(instance(name), 10, horizon=40)
    vars(problem)["schedule"] = replace(problem.schedule, bound=problem.bound + error)
    result = measure(problem, choose("lp-index", problem.model), RunOptions(seeds=4096), progress=False)
    assert (result.resolved, result.gap, result.gap_upper) == (False, None, None)
    assert codes(result) == [Code.FAILED_CHECK]


def test_a_long_run_gap_from_wrong_reduced_costs_is_not_given():
    problem = make_problem(instance("three-state"), 10)
    wrong = replace(problem, lp=replace(problem.lp, reduced_cost=1.5 * problem.lp.reduced_cost))
    options = RunOptions(seeds=128, steps=1000, burn_in=100)
    result = measure(wrong, choose("lp-index", wrong.model), options, progress=False)
    assert (result.resolved, result.gap, codes(result)) == (False, None, [Code.FAILED_CHECK])


def test_only_a_reward_that_unseen_costs_could_explain_is_put_down_to_a_heavy_tail():
    problem = make_problem(instance("sensor-35"), 10)
    usage = problem.lp.occupancy * (np.arange(35) < 7)
    noise = 0.1 * np.random.default_rng(0).standard_normal(100)

    def verdict(excess):
        return [
            *map(code_of, check_long_run(problem, problem.bound - 2 + excess + noise, 2, 0, 10**5, usage, 1))
        ]

    assert (verdict(0), verdict(5), verdict(-5)) == ([], [Code.HEAVY_TAIL], [Code.FAILED_CHECK])


@pytest.mark.parametrize(("name", "discount"), [("sensor-35", 1.0), ("dense-8", 1.0), ("dense-8", 0.9)])
@pytest.mark.parametrize("factor", [1, 1.001, 0.999])
def test_one_whittle_index_that_is_a_little_off_is_refuted(name, discount, factor):
    form = canonical_form(instance(name))
    index = whittle._by_decimals(instance(name), discount).copy()
    index[0, np.abs(index).argmin() if name == "sensor-35" else 3] *= factor
    refuted = refuted_types(form.from_origin, index, discount, whittle._resolution(form.from_origin))
    assert refuted.tolist() == [factor != 1]


def test_indices_that_float64_gets_wrong_come_from_decimals_and_if_those_fail_there_are_none(monkeypatch):
    def off(sweep, spoil):
        return lambda *arguments: spoil(sweep(*arguments))

    right = jaxrb.check(jaxrb.load("random-4-0")).whittle_index
    monkeypatch.setattr(
        whittle, "in_floats", off(whittle.in_floats, lambda x: x._replace(values=x.values + 0.01))
    )
    assert jaxrb.check(jaxrb.load("random-4-0")).whittle_index == pytest.approx(right, abs=1e-7)

    monkeypatch.setattr(whittle, "in_decimals", off(whittle.in_decimals, lambda values: values + 0.01))
    result = jaxrb.check(jaxrb.load("random-4-0"))
    assert (result.whittle_index, codes(result)) == (None, [Code.FAILED_CHECK])
    with pytest.raises(jaxrb.InputError, match="failed their check"):
        jaxrb.gap(jaxrb.load("random-4-0"), "whittle", 10)


def test_an_index_that_is_not_a_number_is_refused(monkeypatch):
    ranked = lp_index._sorted_upgrades
    monkeypatch.setattr(lp_index, "_sorted_upgrades", lambda *given: (ranked(*given)[0], np.full(3, np.nan)))
    with pytest.raises(jaxrb.InputError, match="not numbers"):
        jaxrb.gap(instance("three-state"), "lp-index", 10)


def test_an_index_policy_that_never_acts_says_so_unless_the_lp_gains_nothing():
    """A pull costs 0.1 now, and pays only from the next step on."""
    P = {"P0": [[1, 0], [0.1, 0.9]], "P1": [[0, 1], [0, 1]], "alpha": 0.2, "at_most": True}
    for cost, is_warned in ((0.1, True), (100, False)):
        bandit = jaxrb.Bandit(**P, R0=[0, 1], R1=[-cost, 1 - cost])
        for policy in ("myopic", "lp-index"):
            built = choose(policy, bandit).build(make_problem(bandit, 10))
            assert said(built, "never acts") == (is_warned and policy == "myopic")


@pytest.mark.parametrize("uses", [1, 3])
def test_whittle_is_refused_at_once_where_waiting_is_free(uses, tmp_path, monkeypatch):
    monkeypatch.setattr(whittle, "in_decimals", lambda *_: 1 / 0)
    (today := tmp_path / "today.csv").write_text("arm,state,since,uses\na,lapsed,5,0\nb,engaged,2,0\n")
    options = f"--hidden --max-uses {uses} --horizon 10 --policy whittle"
    model = DATA / "cases/calls.json"
    for ran in (cli(f"gap {options}", model), cli(f"act {options} --step 0 --budget 1", model, today)):
        assert ran.code == 2 and "whittle:0.95" in ran.err


def test_an_index_that_falls_without_end_is_given_as_infinite():
    index = jaxrb.check(case("calls.json", hidden=True, max_uses=1), horizon=10).whittle_index
    assert np.isinf(index).any() and np.abs(index[np.isfinite(index)]).max() < 2


def test_whittle_still_serves_limited_uses_where_some_state_is_the_best_to_act_in():
    bandit = case("calls.json", max_uses=2)
    assert len(choose("whittle", bandit).build(make_problem(bandit, 10, horizon=10)).upgrades.cell) == 2


@pytest.mark.slow
def test_rare_gives_no_gap_if_plain_paths_from_the_start_go_on_losing(monkeypatch):
    """If π spreads evenly where the LP never goes, rounding down leaves one arm there for ever."""
    monkeypatch.setattr("jaxrb.theory.lp.relaxation.ways_back", lambda P, goals, best, sensible: sensible)
    build = lp_index.build
    monkeypatch.setattr(
        lp_index,
        "build",
        lambda problem: (own := build(problem))._replace(
            params=own.params._replace(pulls=0 * own.params.pulls)
        ),
    )
    bandit = case("stranded.json")
    rare = jaxrb.gap(bandit, "two-set", 1000, method="rare", rtol=0.2)
    assert (rare.resolved, rare.gap, rare.log10_gap, codes(rare)) == (False, None, None, [Code.FAILED_CHECK])
    either = jaxrb.gap(bandit, "two-set", 1000)
    assert (either.method, either.gap) == ("average", pytest.approx(0.0083, rel=0.1))


@pytest.mark.slow
def test_sddp_trains_on_or_warns_if_its_gap_is_far_from_the_constant(monkeypatch):
    """With no cuts to begin from, 120 sweeps are too few for a mode that grows by only 2.7% in a step."""
    monkeypatch.setattr(OneStepLP, "cuts_without_noise", lambda self, centre: Cuts.none(len(centre)))
    monkeypatch.setattr(kept_cuts, "_IN_MEMORY", kept_cuts.OrderedDict())
    work = {"seeds": 64, "steps": 1000, "burn_in": 500}
    trained_on = jaxrb.gap(instance("cycling"), "sddp", 10**7, **work)
    assert (trained_on.gap * 10**3.5 < 1.2 * 0.003884, trained_on.warnings) == (True, [])

    kept_cuts._IN_MEMORY.clear()
    monkeypatch.setattr("jaxrb.policies.sddp.training._MOST_ROUNDS", 1)
    assert codes(jaxrb.gap(instance("cycling"), "sddp", 10**7, **work)).count(Code.FAR_FROM_BEST) == 1
    assert said(jaxrb.simulator(instance("cycling"), "sddp", 10**7), "times κ/√N")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [107, 111])
def test_the_rounding_of_a_loss_that_dwarfs_the_bound_is_no_alarm(seed):
    bandit, arms = growing_costs(seed)
    result = jaxrb.gap(bandit, "myopic", arms, seeds=32, steps=240, burn_in=960)
    assert result.gap > 1e12 * abs(result.bound) and Code.FAILED_CHECK not in codes(result)


@pytest.mark.slow
def test_losses_in_a_state_that_arms_leave_for_good_do_not_refute_a_gap_of_zero():
    P0 = [[1 - 1e-7, 1e-7], [0, 1]]
    bandit = jaxrb.Bandit(P0, [[0, 1], [0, 1]], [0, 1], [0, 1], 0.3, start=[1, 0])
    result = jaxrb.gap(bandit, "lp-index", 1, seeds=32, steps=120, burn_in=120)
    assert (result.gap, result.reward, result.bound) == (0, 0, 1)
    assert Code.ESTIMATORS_DISAGREE in codes(result)


@pytest.mark.slow
def test_whittle_indices_of_a_very_slow_chain_are_repaired():
    """The expected indices come from policy evaluation in exact fractions."""
    bandit, _ = hard_instance(854)
    index = jaxrb.check(bandit).whittle_index
    assert index[[2, 3, 7]] == pytest.approx([39053476.51, -2076108656.74, 5886541.71], rel=1e-7)


def assert_no_alarm(bandit, arms, terms, policy="lp-index"):
    report = jaxrb.check(bandit, **terms)
    work = {"seeds": 256} if terms else {"seeds": 64, "steps": 240, "burn_in": 240, "method": "average"}
    result = jaxrb.gap(bandit, policy, arms, **terms, **work)
    require_no_failed_check(bandit, report, result)
    assert Code.NEVER_ACTS not in codes(result)
    return [code for code in codes(report) + codes(result) if code in (Code.HEAVY_TAIL, Code.BOUND_IS_LOOSE)]


@pytest.mark.slow
@pytest.mark.parametrize("model", CATALOGUE, ids=lambda model: model.stem)
def test_no_check_fails_on_the_catalogue(model):
    bandit = instance(model.example_name)
    if not model.needs_horizon:
        assert_no_alarm(bandit, 100, {})
    assert_no_alarm(bandit, 100, {"horizon": model.example_horizon or 10})


@pytest.mark.slow
def test_no_check_fails_or_warns_on_200_random_models():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        P = rng.dirichlet(np.full(5, [1, 0.1][seed % 2]), (2, 5))
        bandit = jaxrb.Bandit(*P, *rng.random((2, 5)), 0.4)
        assert assert_no_alarm(bandit, 50, ({}, {"horizon": 10}, {"discount": 0.5})[seed % 3]) == [], seed
