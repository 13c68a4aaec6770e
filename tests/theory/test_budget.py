"""The one budget object answers alike on the host and on the device, and as the definitions say."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxrb.policies.core.rationing  # This lets JAX take a Budget as an argument.
from jaxrb.theory.budget import budget_with_limits


@jax.jit
def on_device(budget, allocation):
    spent = budget.spent(allocation)
    return budget.is_kept(spent), budget.unspent(spent)


@given(st.integers(0, 10**6), st.sampled_from(["exact", "at most", "costs"]))
def test_a_budget_is_kept_as_exact_fractions_say(seed, kind):
    """Costs are in tenths, whose sums floats do not hold."""
    rng = np.random.default_rng(seed)
    tenths = rng.integers(4, size=(2, 2, 2)) * [0, 1] if kind == "costs" else np.tile([0, 10], (1, 2, 1))
    terms = (
        {"alpha": [1, 1], "costs": tenths / 10}
        if kind == "costs"
        else {"alpha": 0.5, "at_most": kind == "at most"}
    )
    model = jaxrb.Bandit(P=np.full((2, 2, 2), 0.5), R=np.zeros((2, 2)), layout="state-first", **terms)
    allocation = rng.integers(4, size=(2, 2)).astype(np.int32)
    spent = [Fraction(int((table.T * allocation).sum()), 10) for table in tenths]
    unit = Fraction(1, 10) if kind == "costs" else 1
    limits = [max(amount + unit * int(rng.integers(-1, 2)), 0) for amount in spent]
    budget = budget_with_limits(model, np.array(limits, float))

    left = [limit - amount for limit, amount in zip(limits, spent, strict=True)]
    is_kept = all(one == 0 if kind == "exact" else one >= 0 for one in left)
    with jax.enable_x64(True):
        for found_kept, unspent in (on_device.__wrapped__(budget, allocation), on_device(budget, allocation)):
            assert bool(found_kept) == is_kept
            assert unspent.tolist() == pytest.approx([float(max(one, 0)) for one in left], rel=1e-12, abs=0)
