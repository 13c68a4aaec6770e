import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import jaxrb
from jaxrb.base.text import spreadsheet_safe
from jaxrb.theory.budget import whole_budget
from jaxrb.theory.problem import apportion

GOOD = {"P0": [[0.5, 0.5], [0.1, 0.9]], "P1": [[1, 0], [1, 0]], "R0": [1, 0], "R1": [0, 0], "alpha": 0.3}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"P0": [[0.5, 0.4], [0.1, 0.9]]}, "P0 row 0 sums to 0.9"),
        ({"P0": [[0.5, 0.49], [0.1, 0.9]]}, "P0 row 0 sums to 0.99"),
        ({"P1": [[0.2, 0.3], [0.8, 0.7]]}, "P1 row 0 .* transposed"),
        ({"P1": [[20, 80], [50, 50]]}, "percentages"),
        ({"P1": [[1, 0], [0, 0]]}, "moving to itself"),
        ({"P0": [[1.5, -0.5], [0, 1]]}, "negative probability -0.5"),
        ({"P0": [[1, 0], [1]]}, "rows differ in length"),
        ({"P0": [[1, 0]]}, "square"),
        ({"P0": []}, "square"),
        ({"R1": [0, 0, 0]}, r"R1 has shape \(3,\)"),
        ({"R0": [0, float("nan")]}, r"R0\[1\] is NaN"),
        ({"R0": [0, None]}, r"R0\[1\] is None"),
        ({"R0": [0, "x"]}, r"R0\[1\] is 'x'"),
        ({"R0": [0, 1j]}, "not a real number"),
        ({"R0": [0, 1e300]}, "rescale"),
        ({"R0": [0, 10**400]}, "too large"),
        ({"alpha": 1}, "alpha must be strictly between 0 and 1"),
        ({"alpha": 0}, "alpha"),
        ({"alpha": float("nan")}, "alpha"),
        ({"alpha": "0.3"}, "alpha must be a number"),
        ({"start": [1, 1]}, "start sums to 2"),
        ({"states": ["a", "a"]}, "'a' 2 times"),
        ({"states": ["a"]}, "1 labels for 2 states"),
        (dict.fromkeys(["P0", "P1"], sparse.eye_array(10_001)), "limit is 10,000"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrb.Bandit(**GOOD | change)


def test_rounded_rows_are_renormalised_with_a_warning_that_results_repeat():
    with pytest.warns(jaxrb.InputWarning, match="P0 row 0 sums to 0.99"):
        bandit = jaxrb.Bandit(np.full((3, 3), 0.33), np.eye(3), [0, 1, 2], [0, 0, 0], 0.5)
    np.testing.assert_allclose(bandit.P0, 1 / 3)
    assert "renormalised" in jaxrb.check(bandit).warnings[0]


def test_a_bandit_cannot_change_under_its_cached_analysis():
    given_rewards = np.array([1.0, 0.0])
    bandit = jaxrb.Bandit(**GOOD | {"R0": given_rewards})
    given_rewards[0] = 5
    assert bandit.R0[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        bandit.R0[0] = 5
    with pytest.raises(AttributeError):
        bandit.alpha = 0.5


def test_a_bandit_survives_json_and_pickle(tmp_path):
    bandit = jaxrb.Bandit(**GOOD, name="mine", states=["up", "down"], start=[1, 0])
    (tmp_path / "b.json").write_text(json.dumps(bandit.to_dict()))
    assert jaxrb.load(tmp_path / "b.json").to_dict() == bandit.to_dict()
    assert pickle.loads(pickle.dumps(bandit)).to_dict() == bandit.to_dict()


def test_the_catalogue_follows_the_papers_definitions():
    conveyor = jaxrb.load("conveyor-12")
    assert conveyor.P0[2, 1] == pytest.approx(0.5 - 0.2 / 12)
    assert (conveyor.P0[11, 0], conveyor.R0[11], conveyor.R0[7]) == (0.1, 0.1, 0)
    np.testing.assert_allclose(conveyor.start, [0] * 6 + [1 / 6] * 6)
    drawn = jaxrb.load("random-8-3")
    assert (drawn.alpha, drawn.R0.sum(), drawn.R1.sum()) == pytest.approx((0.4, 1, 1))
    assert drawn.to_dict() == jaxrb.load("random-8-3").to_dict() != jaxrb.load("random-8-4").to_dict()


@given(st.integers(1, 999), st.integers(1, 10**7))
def test_the_budget_is_the_floor_of_the_decimal_product(thousandths, arms):
    assert whole_budget(thousandths / 1000, arms) == thousandths * arms // 1000
    assert whole_budget(0.29, 100) == 29


@given(st.lists(st.integers(0, 50), min_size=1, max_size=9).filter(any), st.integers(1, 10**7))
def test_apportioning_keeps_every_arm(weights, arms):
    shares = np.array(weights) / sum(weights)
    counts = apportion(shares, arms)
    assert counts.sum() == arms
    assert np.abs(counts - shares * arms).max() < 1


@given(st.text("=+-@' a1\t", max_size=4), st.text("=+-@' a1\t", max_size=4))
def test_guarded_cells_are_never_formulas_and_never_collide(first, second):
    assert not spreadsheet_safe(first).lstrip().startswith(("=", "@"))
    assert (spreadsheet_safe(first) == spreadsheet_safe(second)) == (first == second)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda bandit: pickle.loads(pickle.dumps(bandit))])
@pytest.mark.parametrize("name", ["P", "P0", "R", "R1", "allowed", "costs", "counts", "start"])
def test_the_arrays_of_a_copy_are_read_only_too(duplicate, name):
    bandit = jaxrb.load("three-state")
    # Once it has been read, P is copied along with the other arrays.
    for _ in range(2):
        with pytest.raises(ValueError, match="read-only"):
            getattr(duplicate(bandit), name)[...] = 0
        assert bandit.P.any()
