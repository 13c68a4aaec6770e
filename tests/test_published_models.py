"""Small models of kinds that people publish. The right answers are from SciPy and from closed forms."""

import json
import warnings

import numpy as np
import pytest

import jaxrb
from tests.helpers import DATA, EXAMPLES, assert_agree, case, cli, instance


def age(size, success=0.8, alpha=0.2):
    """The age of information: it grows by one a step, until a pull succeeds."""
    older = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
    cost = -np.arange(1.0, size + 1)
    return jaxrb.Bandit(older, (1 - success) * older + success * np.eye(size)[0], cost, cost, alpha)


@pytest.mark.parametrize("size", [12, 17, 18, 19, 20, 21, 22, 25, 40, 90])
def test_a_residue_of_the_solver_is_not_a_neutral_state(size):
    """Waiting to age 5 spends exactly α, so the LP is degenerate however long the tail of ages is."""
    report = jaxrb.check(case("age-20.json") if size == 20 else age(size))
    assert (report.verdict[:7], report.neutral_state, report.eta) == ("O(1/√N)", None, None)
    assert report.stationary[5:] == pytest.approx(
        np.append(0.16 * 0.2 ** np.arange(size - 6), 0.2 ** (size - 5)), abs=1e-12
    )


def test_a_degenerate_model_has_no_exponent_and_needs_the_arms_that_the_square_root_says():
    bandit = case("age-20.json")
    assert "degenerate" in jaxrb.exponent(bandit, "whittle").reason
    found = jaxrb.arms_needed(bandit, "whittle", 1e-4)
    assert found.arms_low <= (0.16 / (1e-4 * 3.65)) ** 2 <= found.arms_high < 1.5 * found.arms_low
    assert not found.extrapolated


def test_a_promise_that_starts_late_says_where():
    nearly = age(20, alpha=0.2 + 1e-8)
    assert "nearly degenerate" in jaxrb.check(nearly).verdict
    assert "nearly degenerate" in jaxrb.exponent(nearly, "lp-index").reason
    # Two-set's total ratio on random-8-2 is at its highest near N = 20,000, and all but gone by 200,000.
    verdict = jaxrb.check(instance("random-8-2")).verdict
    assert 20_000 < int(verdict.split("about ")[1].split()[0].replace(",", "")) < 200_000
    assert "only from" not in jaxrb.check(instance("dense-8")).verdict


def test_the_whittle_index_of_deadline_is_the_closed_form():
    """Yu, Xu and Tong (2018): 0.5 for a job with time to spare, and else that plus the penalty saved."""
    expected = [0, 0, 0.7, 1.1, 0, 0.5, 0.7, 0, 0.5, 0.5]
    assert jaxrb.check(case("deadline.json")).whittle_index == pytest.approx(expected, abs=1e-8)
    assert jaxrb.check(case("deadline-reversed.json")).whittle_index[::-1] == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize("policy", ["whittle", "lp-index"])
def test_deadline_has_one_gap_in_either_order_and_is_not_stuck(policy):
    work = {"method": "average", "seeds": 512, "steps": 3000, "burn_in": 60}
    one, other = (
        jaxrb.gap(case(name), policy, 30, **work) for name in ("deadline.json", "deadline-reversed.json")
    )
    assert one.warnings == other.warnings == []
    assert_agree(one.gap, one.gap_se, other.gap, other.gap_se)
    if policy == "whittle":
        assert_agree(one.gap, one.gap_se, 0.00144, 0.00001)
    else:
        assert one.gap < 1.2e-5  # the better of the two orders that numbering gave


def test_a_bound_out_of_reach_is_not_charged_to_the_policy():
    report = jaxrb.check(case("two-blocks.json"))
    assert (report.bound, report.reachable_bound) == pytest.approx((0.44, 0.355128205), abs=1e-9)
    result = jaxrb.gap(case("two-blocks.json"), "lp-index", 100, seeds=128)
    for notes in (report.warnings, result.warnings):
        assert any("0.355128205" in note and "types" in note for note in notes)
    assert jaxrb.check(instance("conveyor-8")).reachable_bound == jaxrb.check(instance("conveyor-8")).bound


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["two-set", "lp-index"])
def test_a_slow_door_is_not_stuck_and_its_reward_is_explained(policy):
    result = jaxrb.gap(case("slow-door.json"), policy, 100, seeds=64, steps=200, burn_in=100)
    assert (result.gap, result.resolved, result.reward < 0.1) == (0, True, True)
    assert any("disagree" in note and "10,000 steps" in note for note in result.warnings)
    assert not any("stuck" in note for note in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("leak", [1e-3, 1e-4, 1e-7])
def test_losing_for_a_long_time_is_not_being_stuck(leak):
    """Here pulls matter, so losses are possible, but every arm gets through the door in the end."""
    P = [[1 - leak, leak, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]
    bandit = jaxrb.Bandit(P, P, [0, 1, 1], [0, 1, 2], 0.3, start=[1, 0, 0])
    result = jaxrb.gap(bandit, "lp-index", 100, method="average", seeds=64, steps=200, burn_in=100)
    assert not result.resolved
    assert not any("stuck" in note for note in result.warnings)


def test_an_order_against_the_lp_is_said_to_lose_from_everywhere():
    result = jaxrb.gap(instance("dense-8"), "priority:0,1,2,3,4,5,6,7", 100, seeds=64)
    assert "More arms will not close its gap" in result.warnings[-1]


@pytest.mark.parametrize("policy", ["two-set", "lp-index", "id"])
def test_a_rota_has_a_gap_of_zero(policy):
    result = jaxrb.gap(case("rota.json"), policy, 100, seeds=64)
    assert (result.gap, result.gap_se, result.resolved, result.reward) == (0, 0, True, 0.25)


def test_a_cycle_that_no_window_fits_has_a_gap_of_zero_too():
    """Two cycles of 11 states. Each pays for pulls in its first state, and they fill it by turns."""
    P = np.kron(np.eye(2), np.roll(np.eye(11), 1, axis=1))
    start = np.append(np.eye(11)[0], 1 - np.eye(11)[0]) / 11
    bandit = jaxrb.Bandit(P, P, np.zeros(22), np.tile(np.eye(11)[0], 2), 1 / 11, start=start)
    result = jaxrb.gap(bandit, "lp-index", 11, seeds=8, steps=200, burn_in=0)
    assert (result.gap, result.resolved) == (0, True)


def test_a_rare_chance_is_not_taken_for_none():
    rota = case("rota.json")
    slipping = jaxrb.Bandit((1 - 1e-8) * rota.P0 + 1e-8 * np.eye(4), rota.P1, rota.R0, rota.R1, 0.25)
    assert not jaxrb.gap(slipping, "lp-index", 100, seeds=64, steps=96, burn_in=48).resolved


def test_two_states_in_the_toolbox_layout():
    path = DATA / "cases/toolbox-2.json"
    assert cli("check --json --layout toolbox", path).json["bound"] == pytest.approx(3.0)
    as_before = cli("check --json", path).json
    assert as_before["bound"] == pytest.approx(1.25)
    assert "another reading" in as_before["warnings"][0]


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("reward-by-state.npz", 2.832946860),
        ("reward-by-transition.npz", 3.545291667),
        ("action-last.mat", 3.545291667),
        ("sparse-cells.mat", 3.545291667),
    ],
)
def test_arrays_as_other_tools_keep_them(name, bound):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jaxrb.check(case(name)).bound == pytest.approx(bound, abs=1e-9)


def test_a_service_that_costs_more_than_it_saves():
    exact = cli("check --json --alpha 0.3", DATA / "cases/costly-service.csv").json
    assert exact["bound"] == pytest.approx(-1.27)
    assert "--at-most" in exact["warnings"][0]
    free = cli("check --json --alpha 0.3 --at-most", DATA / "cases/costly-service.csv").json
    assert (free["bound"], free["prices"], free["warnings"]) == (pytest.approx(-0.285714286), [0], [])


def test_outreach_has_types_three_actions_and_costs():
    report = cli("check --json --alpha 0.4", EXAMPLES / "outreach.csv").json
    assert (report["bound"], *report["prices"]) == pytest.approx((0.369696970, 1 / 3), abs=1e-9)
    assert np.sum(report["occupancy"], (1, 2)) == pytest.approx([0.6, 0.4])
    json.dumps(report, allow_nan=False)
