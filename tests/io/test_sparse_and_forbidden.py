"""Models that are given by their non-zeros, and the ways to forbid an action."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.io import savemat

import jaxrb
from jaxrb.model.transitions import DenseTransitions, Transitions
from tests.helpers import DATA, case

P = np.array([[[0.9, 0.1], [1, 0]], [[0, 1], [0.75, 0.25]]])
R = np.array([[1.0, 0.5], [0, -1]])
ALLOWED = np.array([[True, False], [True, True]])
TERMS = {"alpha": 0.3, "layout": "state-first"}
TABLE = """state,action,next_state,probability,reward
0,rest,0,0.9,1
0,rest,1,0.1,1
1,rest,1,1,0
1,pull,0,0.75,-1
1,pull,1,0.25,-1
"""


def assert_same(bandit, other):
    for name in ("P", "R", "allowed", "at_most"):
        np.testing.assert_allclose(getattr(bandit, name), getattr(other, name), atol=1e-15)


def test_every_way_to_forbid_an_action_gives_the_same_model(tmp_path):
    expected = jaxrb.Bandit(P=P, R=R, allowed=ALLOWED, **TERMS)
    assert (expected.at_most, expected.allowed.tolist()) == (True, [ALLOWED.tolist()])
    minus_infinity = np.where(ALLOWED, R, -np.inf)
    assert_same(jaxrb.Bandit(P=P, R=minus_infinity, **TERMS), expected)
    assert_same(jaxrb.Bandit(P=P * ALLOWED[..., None], R=R, allowed=ALLOWED * 1, **TERMS), expected)
    assert_same(jaxrb.Bandit(P[:, 0], P[:, 1], *minus_infinity.T, 0.3), expected)
    swapped = {"P": P.swapaxes(0, 1), "R": R.T, "allowed": ALLOWED.T}
    with pytest.warns(jaxrb.InputWarning, match="another reading"):
        assert_same(jaxrb.Bandit(**swapped, alpha=0.3, layout="action-first"), expected)

    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "b.csv").write_text(TABLE + "0,pull,0,1,-inf\n")
    (tmp_path / "c.json").write_text(json.dumps(expected.to_dict()))
    (tmp_path / "d.json").write_text(json.dumps({"P": P.tolist(), "R": minus_infinity.tolist(), **TERMS}))
    np.savez(tmp_path / "e.npz", P=P, R=R, allowed=ALLOWED, **TERMS)
    savemat(tmp_path / "f.mat", {"P": P, "R": R, "allowed": ALLOWED, **TERMS})
    for path in sorted(tmp_path.iterdir()):
        assert_same(jaxrb.load(path, alpha=0.3), expected)
    assert_same(pickle.loads(pickle.dumps(expected)), expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"allowed": ~ALLOWED}, "always"),
        ({"R": [[-np.inf, 0], [0, 0]]}, "always"),
        ({"allowed": [[1, 0.5], [1, 1]]}, "true or false"),
        ({"allowed": [True, True, False]}, "shape"),
        ({"allowed": ALLOWED, "at_most": False}, "at_most is false"),
        ({"R": [[0, np.inf], [0, 0]]}, "finite"),
    ],
)
def test_a_ban_that_makes_no_sense_is_refused(change, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.Bandit(**{"P": P, "R": R, **TERMS} | change)


def test_a_ban_in_a_file_of_an_older_format_is_not_dropped_in_silence(tmp_path):
    content = jaxrb.Bandit(P=P, R=R, allowed=ALLOWED, **TERMS).to_dict()
    assert content["format_version"] == 3
    (tmp_path / "m.json").write_text(json.dumps(content | {"format_version": 2}))
    with pytest.warns(jaxrb.InputWarning, match="allowed"):
        jaxrb.load(tmp_path / "m.json")


def test_the_stored_sample_with_bans_and_non_zeros_opens():
    bandit = jaxrb.load(DATA / "instance-format-3-sparse.json")
    assert_same(bandit, jaxrb.Bandit(P=P, R=R, allowed=ALLOWED, **TERMS))


def test_non_zeros_may_be_written_as_text(tmp_path):
    sample = DATA / "instance-format-3-sparse.json"
    (tmp_path / "m.json").write_text(
        json.dumps(json.loads(sample.read_text(), parse_int=str, parse_float=str))
    )
    assert_same(jaxrb.load(tmp_path / "m.json"), jaxrb.load(sample))


def test_ten_thousand_states_are_never_written_out(tmp_path, monkeypatch):
    monkeypatch.setattr(Transitions, "array", lambda self: 1 / 0)
    size = 10_000
    onward = sparse.eye_array(size, k=1) + sparse.coo_array(([1], ([size - 1], [size - 1])))
    renewal = sparse.coo_array((np.ones(size), (np.arange(size), np.zeros(size, int))), (size, size))
    bandit = jaxrb.Bandit(onward, renewal, -np.arange(size), -np.arange(size), 0.1)
    (tmp_path / "m.json").write_text(json.dumps(bandit.to_dict()))
    result = jaxrb.check(jaxrb.load(tmp_path / "m.json"))
    # Each arm is renewed every tenth step, so its age is 0 to 9 in turn.
    assert result.bound == pytest.approx(-4.5)
    assert (np.diff(result.lp_index[:-1]) > 0).all()


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
def test_the_two_ways_to_store_p_compute_the_same(seed):
    rng = np.random.default_rng(seed)
    types, size, actions = shape = tuple(rng.integers(1, 5, 3))
    array = rng.random((*shape, size)) * (rng.random((*shape, size)) < 0.5)
    values, amounts = rng.random((types, size)), rng.random(shape)
    order = rng.random((types, size)).argsort(1)
    chosen = rng.integers(actions, size=(1, size))
    for form in (DenseTransitions(array), Transitions(sparse.csr_array(array.reshape(-1, size)), shape)):
        np.testing.assert_allclose(form.expected(values), (array * values[:, None, None]).sum(3))
        np.testing.assert_allclose(form.arrivals(amounts), (array * amounts[..., None]).sum((1, 2)))
        np.testing.assert_allclose(form.under(amounts).array()[:, :, 0], (array * amounts[..., None]).sum(2))
        taken = form.taking(chosen, np.array([types - 1])).array()[0, :, 0]
        np.testing.assert_array_equal(taken, array[-1, np.arange(size), chosen[0]])
        moved = [own[places][..., places] for own, places in zip(array, order, strict=True)]
        np.testing.assert_array_equal(form.renumbered(order).array(), moved)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": [1.0]}, "as long as P.values"),
        ({"shape": [2, 2, 1]}, "within P.shape"),
        ({"shape": [10**6, 2, 10**6]}, "limit"),
        ({"indices": [[0.5] * 5] * 3}, "whole"),
    ],
)
def test_damaged_non_zeros_are_refused(tmp_path, change, cause):
    content = json.loads((DATA / "instance-format-3-sparse.json").read_text())
    content["P"] |= change
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.load(tmp_path / "m.json")


def test_a_state_with_no_rest_is_refused_with_how_to_write_a_forced_action():
    with pytest.raises(jaxrb.InputError, match="resting must be possible in every state") as refused:
        case("forced.csv", alpha=0.2)
    assert "'failed'" in str(refused.value) and "write its rows under" in str(refused.value)
    assert "itself" not in str(refused.value)
