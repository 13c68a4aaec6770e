"""`jaxrb.problem` gives the LP's solution, and `Bandit.replace` a changed model."""

import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxrb
from tests.helpers import DATA, case, fit_case, instance, random_model

THREE = instance("three-state")


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_solution_meets_the_conditions_of_optimality(seed, types):
    model = random_model(seed, types)
    solved = jaxrb.problem(model, 30 * int(model.counts.sum()))
    y, cost = (table.reshape(model.R.shape) for table in (solved.occupancy, solved.reduced_cost))
    h = solved.relative_values.reshape(model.R.shape[:2])
    value = model.R - np.tensordot(solved.prices, model.costs, 1) + np.einsum("ksat,kt->ksa", model.P, h)
    gain = value + cost - h[..., None]
    assert np.ptp(gain, axis=(1, 2)).max() < 1e-7
    assert cost.min() >= 0 and (y * cost).sum() == 0
    assert (y * model.R).sum() == pytest.approx(solved.bound)
    assert y.sum((1, 2)) @ gain[:, 0, 0] + solved.prices @ np.atleast_1d(
        solved.budget
    ) / solved.arms == pytest.approx(solved.bound)


@pytest.mark.parametrize("terms", [{}, {"horizon": 5}, {"discount": 0.5}])
@pytest.mark.parametrize("name", ["three-state", "three-types", "two-budgets"])
def test_a_problem_agrees_with_check_and_cannot_be_changed(name, terms):
    solved = pickle.loads(pickle.dumps(jaxrb.problem(instance(name), 60, **terms)))
    report = jaxrb.check(instance(name), arms=60, **terms)
    for field in ("bound", "horizon", "discount", "eta"):
        assert getattr(solved, field) == getattr(report, field)
    for field in ("occupancy", "stationary", "prices", "lp_index"):
        np.testing.assert_array_equal(getattr(solved, field), getattr(report, field), strict=True)
        assert not getattr(solved, field).flags.writeable
    assert (solved.relative_values is None) == bool(terms)
    with pytest.raises(AttributeError):
        solved.arms = 3


def test_phi_moves_a_deviation_and_u_is_the_norm_in_which_it_contracts():
    model = instance("dense-8")
    solved = jaxrb.problem(model, 1000)
    deviation = 1e-3 * np.random.default_rng(0).dirichlet(np.ones(8)) - 1e-3 / 8
    shares = solved.stationary + deviation
    pulls = np.where(solved.lp_index > 0, shares, 0)
    pulls[solved.lp_index == 0] = model.alpha - pulls.sum()
    np.testing.assert_allclose(
        (shares - pulls) @ model.P0 + pulls @ model.P1 - solved.stationary, deviation @ solved.phi, atol=1e-12
    )
    np.testing.assert_allclose(solved.U, np.eye(8) + solved.phi @ solved.U @ solved.phi.T, atol=1e-10)
    unstable, unlike = jaxrb.problem(THREE), jaxrb.problem(instance("three-types"))
    assert (unstable.phi.shape, unstable.U, unstable.eta, unlike.phi, unlike.U) == (
        (3, 3),
        None,
        None,
        None,
        None,
    )


def test_a_problem_with_rules_is_about_the_expanded_states():
    solved = jaxrb.problem(THREE.replace(cooldown=1), 50)
    assert solved.lp_index.shape == (len(solved.model.states),) == (6,)
    assert np.isinf(solved.reduced_cost).tolist() == (~solved.model.allowed[0]).tolist()


MODELS = {
    "plain": lambda: THREE,
    "types": lambda: instance("three-types"),
    "budgets": lambda: instance("two-budgets"),
    "sparse": lambda: jaxrb.load(DATA / "instance-format-3-sparse.json"),
    "own states": lambda: jaxrb.load(DATA / "instance-format-3.json"),
    "fitted": lambda: jaxrb.load(DATA / "instance-format-4.json"),
    "rules": lambda: case("calls.json"),
}


@pytest.mark.filterwarnings("ignore::jaxrb.InputWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_replace_changes_what_it_is_given_and_nothing_else(kind):
    model = MODELS[kind]()
    before = model.to_dict()
    alpha = (np.array(model.alpha) / 2).tolist()
    changed = model.replace(alpha=alpha, name="other")
    assert changed.to_dict() == before | {"alpha": alpha, "name": "other"}
    assert (model.to_dict(), changed.warnings) == (before, model.warnings)
    for one in (changed, copy.copy(changed), copy.deepcopy(changed)):
        assert not any(
            getattr(one, key).flags.writeable for key in ("P", "R", "allowed", "costs", "counts", "start")
        )
    np.testing.assert_array_equal(model.replace(R=2 * model.R).R, 2 * model.R)
    np.testing.assert_allclose(model.replace(P=model.P).P, model.P, 1e-15)


def test_replace_takes_arrays_in_every_form():
    rng = np.random.default_rng(0)
    first, second = (jaxrb.Bandit(*rng.dirichlet([1, 1], (2, 2)), *rng.random((2, 2)), 0.5) for _ in range(2))
    P, R = second.P[0], second.R[0]
    forms = [
        ({"P": P}, second.P, first.R),
        ({"P": P.transpose(1, 0, 2), "layout": "action-first"}, second.P, first.R),
        ({"P": P.transpose(0, 2, 1), "layout": "matlab"}, second.P, first.R),
        ({"P0": second.P0, "P1": second.P1}, second.P, first.R),
        ({"P1": second.P1}, np.stack([first.P0, second.P1], 1)[None], first.R),
        ({"R": R}, first.P, second.R),
        ({"R": R, "layout": "matlab"}, first.P, second.R),
        ({"R1": second.R1}, first.P, np.stack([first.R0, second.R1], 1)[None]),
    ]
    for changes, expected_P, expected_R in forms:
        changed = first.replace(**changes)
        np.testing.assert_allclose(changed.P, expected_P, 1e-15, err_msg=str(changes))
        assert (changed.R.tolist(), changed.warnings) == (expected_R.tolist(), ()), changes
    assert first.replace(costs=[0, 2], alpha=1.5).at_most
    with pytest.raises(jaxrb.InputError, match="no argument 'budget'"):
        first.replace(budget=3)


def test_a_fitted_model_keeps_its_evidence_until_p_is_replaced():
    fitted = fit_case("death.csv").bandit
    assert "evidence" in fitted.replace(cooldown=1).to_dict()
    with pytest.warns(jaxrb.InputWarning, match="evidence was ignored"):
        assert "evidence" not in fitted.replace(P=fitted.P[:, :, ::-1]).to_dict()


def test_evidence_with_a_count_that_no_log_could_give_is_refused(tmp_path):
    content = jaxrb.fit({"state": [0, 1], "action": [0, 1], "next_state": [1, 0]}, rewards={0: 0, 1: 1})
    content = content.bandit.to_dict()
    content["evidence"]["one_step"][4][0] = 1e300
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(jaxrb.InputError, match=r"above 2\*\*53"):
        jaxrb.load(tmp_path / "model.json")
