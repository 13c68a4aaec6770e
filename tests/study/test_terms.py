"""Every function takes the terms of `gap` that make sense for it."""

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.engine.accumulators import build_accumulator
from jaxrb.theory.problem import make_problem
from tests.helpers import cli, instance

THREE = instance("three-state")
OTHER = instance("random-3-1")


@pytest.mark.parametrize(
    ("name", "policy", "arms"),
    [("three-state", "lp-index", 25), ("three-state", "id", 25), ("unlike-100", "lp-index", 100)],
)
def test_a_trace_over_a_horizon_has_the_paths_of_gap(name, policy, arms):
    model = instance(name)
    terms = {"horizon": 6, "discount": 0.5, "seeds": 200}
    measured, paths = jaxrb.gap(model, policy, arms, **terms), jaxrb.trace(model, policy, arms, **terms)
    weights = 0.5 ** np.arange(6)
    assert (paths.time.tolist(), paths.bound) == ([1, 2, 3, 4, 5, 6], measured.bound)
    assert (weights @ paths.loss).mean() == pytest.approx(measured.gap)
    assert (weights @ paths.reward).mean() == pytest.approx(measured.reward)
    np.testing.assert_allclose(paths.shares.reshape(6, 200, -1).sum(2), 1)
    in_threes = jaxrb.trace(model, policy, arms, every=3, **terms)
    np.testing.assert_allclose(in_threes.loss, paths.loss.reshape(2, 3, -1).mean(1), atol=1e-15)


def test_jax_tells_the_accumulator_of_a_trace_from_that_of_a_gap():
    problem = make_problem(THREE, 25, horizon=6)
    of_gap, of_trace = (build_accumulator(problem, problem.schedule, tallies) for tallies in (False, True))
    assert jax.tree.structure(of_gap) != jax.tree.structure(of_trace)


def test_trace_and_simulator_plan_with_another_model():
    order = "priority:" + ",".join(map(str, np.argsort(-jaxrb.check(OTHER).lp_index)))
    calls = [(order, None), ("lp-index", OTHER), ("lp-index", None)]
    traces = [jaxrb.trace(THREE, policy, 20, plan_with=plan, steps=9).loss.tolist() for policy, plan in calls]
    assert traces[0] == traces[1] != traces[2]
    key = jax.random.key(0)
    simulators = [jaxrb.simulator(THREE, policy, 20, plan_with=plan) for policy, plan in calls]
    steps = [sim.step(sim.init(key), key)[1].occupancy.tolist() for sim in simulators]
    assert steps[0] == steps[1] != steps[2]


def test_an_exponent_is_that_of_the_order_that_the_other_model_gives():
    nearly = OTHER.replace(R=OTHER.R * 1.01)
    assert (
        jaxrb.exponent(OTHER, "lp-index", plan_with=nearly).exponent
        == jaxrb.exponent(OTHER, "lp-index").exponent
    )
    assert (
        "does not match"
        in cli("exponent random-3-1 --policy lp-index --plan-with three-state --json").json["reason"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "target", "terms"),
    [
        ("random", 0.002, {"budget": 20}),
        ("lp-index", 1e-6, {"budget": 20}),
        ("lp-index", 1e-4, {"horizon": 10}),
    ],
)
def test_the_arms_needed_under_other_terms_bring_the_gap_to_its_target(policy, target, terms):
    model = OTHER.replace(R=OTHER.R + 1)
    found = jaxrb.arms_needed(model, policy, target, **terms)
    fewer, more = (
        jaxrb.gap(model, policy, arms, rtol=0.01, **terms) for arms in (found.arms_low, found.arms_high)
    )
    assert fewer.gap > target * fewer.bound and more.gap < target * more.bound
    assert found.warning_codes == ["only_for_some_n"] * ("budget" in terms)
    flags = " ".join(f"--{key} {value}" for key, value in terms.items())
    assert cli(f"arms-needed random-3-1 --policy {policy} --within 0.01 {flags} --json").json["arms"]
