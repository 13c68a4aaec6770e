"""No result depends on how the states are numbered, even where nearly everything ties."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st

import jaxrb
from jaxrb.theory.indices.whittle import whittle_index
from tests.helpers import renumbered
from tests.oracles import discounted_index

seeds = st.integers(0, 10**6)


def full_of_ties(seed, at_most=False):
    """Chances in halves or thirds and rewards in tenths, which floats cannot hold. Many are multichain."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    P = np.eye(size)[rng.integers(size, size=(rng.integers(1, 4), size, 2))].mean(0)
    if rng.random() < 0.5:  # some states ignore the action
        P[: size // 2, 1] = P[: size // 2, 0]
    R = 0.1 * rng.integers(3, size=(size, 2)) + 0.7 * rng.integers(2, size=(size, 1))
    bandit = jaxrb.Bandit(
        P=P, R=R, alpha=rng.choice([0.25, 1 / 3, 0.5]), layout="state-first", at_most=at_most
    )
    return bandit, rng.permutation(size)


@pytest.mark.slow
@given(seeds, st.booleans())
@settings(max_examples=150)
def test_bounds_verdicts_and_indices(seed, at_most):
    bandit, order = full_of_ties(seed, at_most)
    one, other = jaxrb.check(bandit), jaxrb.check(renumbered(bandit, order))
    assert one.verdict == other.verdict
    for field in ("bound", "reachable_bound", "eta", "spectral_radius"):
        assert getattr(other, field) == pytest.approx(getattr(one, field), abs=1e-6)
    # True twins may swap their values, so the states are compared as sets.
    for field in ("lp_index", "whittle_index"):
        if getattr(one, field) is None:
            assert getattr(other, field) is None
        else:
            assert np.sort(getattr(other, field)) == pytest.approx(np.sort(getattr(one, field)), abs=1e-7)
    if one.whittle_index is not None:
        assert other.whittle_index == pytest.approx(one.whittle_index[order], abs=1e-7)


@pytest.mark.slow
@given(seeds, st.sampled_from(["lp-index", "whittle", "myopic", "whittle:0.9", "optimal"]), st.booleans())
@settings(max_examples=150)
def test_exact_gaps(seed, policy, at_most):
    bandit, order = full_of_ties(seed, at_most)
    assume("whittle" not in policy or np.isfinite(whittle_index(bandit, 0.9)).all())
    assume(policy != "whittle" or not np.isnan(whittle_index(bandit)).any())
    one, other = (
        jaxrb.gap(model, policy, 4, method="exact") for model in (bandit, renumbered(bandit, order))
    )
    assert (one.gap or 0) == pytest.approx(other.gap or 0, abs=1e-9)


@pytest.mark.slow
@given(seeds)
@settings(max_examples=40)
def test_exponents(seed):
    bandit, order = full_of_ties(seed)
    assume(len(order) == 3)
    one, other = (jaxrb.exponent(model, "lp-index").exponent for model in (bandit, renumbered(bandit, order)))
    assert other == (one and pytest.approx(one, rel=1e-6))


@given(seeds)
def test_the_whittle_index_is_the_limit_of_the_discounted_one(seed):
    bandit, _ = full_of_ties(seed)
    index = whittle_index(bandit)[0]
    assume(not np.isnan(index).any())
    near = discounted_index(bandit.P[0], bandit.R[0], 1 - 1e-4)
    assert index[np.isfinite(index)] == pytest.approx(near[np.isfinite(index)], abs=0.02)
    assert (np.sign(index) * near > 50)[np.isinf(index)].all()


@given(seeds)
@settings(max_examples=25)
def test_the_discounted_index(seed):
    bandit, _ = full_of_ties(seed)
    index = whittle_index(bandit, 0.9)[0]
    assume(not np.isnan(index).any())
    assert index == pytest.approx(discounted_index(bandit.P[0], bandit.R[0], 0.9), abs=1e-8)
