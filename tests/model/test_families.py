"""Each family of the catalogue at random sizes, against oracles that share no code with jaxrb."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxrb
from experiments.hard_instances import FAMILY_SIZES
from jaxrb.model.catalogue.entries import CATALOGUE, FAMILIES
from jaxrb.theory.problem import make_problem
from tests import oracles
from tests.helpers import assert_agree, build_policy, case, cli

# With larger costs, linprog and plain rewards are no oracles. test_growing_costs.py has exact ones.
SIZES = FAMILY_SIZES | {"sensor": [(2, 6)]}
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.stem)


def drawn(data, family):
    """A member of the family with a budget that is a whole number of 20 arms, and its horizon."""
    sizes = [data.draw(st.integers(*limits)) for limits in SIZES[family.stem]]
    alpha = data.draw(st.integers(1, 18)) / 20
    return jaxrb.load(family.member(*sizes), alpha=alpha), sizes[0] if family.needs_horizon else None


@each_family
@settings(max_examples=15)
@given(data=st.data())
def test_the_bound_and_every_index_are_the_oracles(family, data):
    bandit, horizon = drawn(data, family)
    result = jaxrb.check(bandit, horizon=horizon)
    if horizon:
        prices = make_problem(bandit, 20, horizon=horizon).schedule.price[:, 0]
        bound = oracles.horizon_lp(bandit, horizon)
        value, index = oracles.backward_induction(bandit, prices)
    else:
        prices = result.prices
        bound = -oracles.whole_lp(bandit).fun
        value, index = oracles.relative_value_iteration(bandit, prices[0])
        # If the values that it begins with make a difference, Bellman's equation has other solutions too.
        others = [oracles.relative_value_iteration(bandit, prices[0], seed)[1] for seed in range(3)]
        is_open = np.ptp([index, *others], axis=0).max(1) > 1e-6
        index[is_open] = oracles.nearest_solution(bandit, prices[0], value, result.lp_index)[is_open]
    tolerance = 1e-6 * max(np.ptp(bandit.R), 1e-3)
    assert result.bound == pytest.approx(bound, abs=tolerance)
    # The index rests on the prices, and they are right if the dual's value at them is the bound.
    assert value.mean() + bandit.alpha * prices.sum() == pytest.approx(bound, abs=tolerance)
    np.testing.assert_allclose(result.lp_index.reshape(index.shape), index, rtol=1e-6, atol=tolerance)


@pytest.mark.slow
@each_family
@settings(max_examples=3)
@given(data=st.data())
def test_the_gap_is_the_bound_less_the_reward_of_a_plain_simulation(family, data):
    bandit, horizon = drawn(data, family)
    n_arms = 10 if len(bandit.types) == 1 else 2 * len(bandit.types)
    terms = {"budget": max(round(bandit.alpha * n_arms), 1), "horizon": horizon}
    problem = make_problem(bandit, n_arms, **terms)
    policy = "myopic" if horizon else "lp-index"
    order = build_policy(policy, problem).upgrades.cell
    work = {"seeds": 4000} if horizon else {"seeds": 256, "burn_in": 600, "steps": 600}
    result = jaxrb.gap(bandit, policy, n_arms, **terms, **work, method="average")

    orders = [order] * (horizon or 1200)
    start = None if horizon else problem.start
    rewards = oracles.simulated_rewards(bandit, problem.counts, terms["budget"], orders, work["seeds"], start)
    earned = rewards.sum(0) if horizon else rewards[600:].mean(0)
    error = earned.std(ddof=1) / np.sqrt(len(earned)) + 1e-12
    assert_agree(result.reward, result.reward_se, earned.mean(), error)
    if result.resolved:
        assert_agree(result.gap, result.gap_se, result.bound - earned.mean(), error)


def test_a_channel_that_is_never_used_has_its_belief_less_the_price_as_its_index():
    """It may rest for ever in either of two states, so Bellman's equation alone leaves their index open."""
    bandit = jaxrb.load("channels-100-6", alpha=0.02)
    result = jaxrb.check(bandit)
    index = bandit.R[..., 1] - bandit.R[..., 0] - result.prices[0]
    is_useless = index.max(1) < 0
    assert is_useless.sum() > 1
    np.testing.assert_allclose(result.lp_index[is_useless], index[is_useless], atol=1e-9)


def test_the_batch_queue_is_the_one_in_the_table():
    family, table = jaxrb.load("batch-queue-150-8"), case("batch-queue.csv", alpha=0.5)
    np.testing.assert_allclose(family.P, table.P, atol=1e-12)
    np.testing.assert_allclose(family.R, table.R, atol=1e-12)


@pytest.mark.parametrize(("number", "bound"), [(1, 0.195734892), (6, 0.179590484), (0, 0.160922363)])
def test_the_papers_random_instances_have_their_bounds(number, bound):
    assert jaxrb.check(jaxrb.load(f"paper-random-{number}")).bound == pytest.approx(bound, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "ratio"), [(1, 1.8), (6, 3.5), (0, 6.2)])
def test_two_set_has_its_total_ratio_on_the_papers_random_instances(number, ratio):
    """The values for N = 2000 are rounded to a tenth, which is an error of 0.03."""
    bandit = jaxrb.load(f"paper-random-{number}")
    result = jaxrb.gap(bandit, "two-set", 2000, seeds=256, burn_in=240, steps=480)
    assert_agree(result.total_ratio, result.total_ratio_se, ratio, 0.03)


def test_the_list_shows_every_model_with_an_example_that_loads():
    listed = cli("list --json").json["models"]
    assert [model["name"] for model in listed] == [model.name for model in CATALOGUE]
    assert all(jaxrb.load(model["example"]).name == model["example"] for model in listed)
    text = cli("list").out
    assert all(model.name in text for model in CATALOGUE)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bernoulli-200", "20,100 states, and the limit is 10,000"),
        ("channels-100000-5000", "the limit is"),
        ("batch-queue-9999-9999", "non-zero entries"),
        ("age-0-5", "the number of sources"),
        ("deadline-12", "deadline-T-W"),
    ],
)
def test_sizes_that_cannot_be_built_are_refused(name, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.load(name)


def test_a_file_keeps_its_name_though_a_family_has_it_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "maintenance-5").write_text(cli("check coin --json").out)
    with pytest.raises(jaxrb.InputError, match="maintenance-5"):
        jaxrb.load("maintenance-5")
