"""The Whittle index policy. whittle:0.95 takes the index at that discount, and whittle its limit at 1."""

from contextlib import suppress

import numpy as np

from jaxrb.base.errors import InputError, policy_not_applicable
from jaxrb.io.numbers import read_number
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.policies.core.definition import Argument, Definition, PlotStyle
from jaxrb.policies.core.index_policy import index_policy
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.indices.upgrades import pulls, sort_upgrades, tie_tolerance, tied_ranks
from jaxrb.theory.indices.whittle import Refuted, TooSlow, needs_only_one_sweep, whittle_index, why_undefined
from jaxrb.theory.problem import Problem
from jaxrb.theory.verification.indices import never_acts

# Ties go by the index at this discount: near 1, but far enough to outweigh the rounding of the inputs.
_NEAR_ONE = 0.9999
# An index that is extrapolated from two discounts has lost some digits, so its ties are this much wider.
_EXTRAPOLATED_TIES = 100
_WAITING_IS_FREE = (
    "with limited uses and no discount it costs an arm nothing to wait, so the policy would never act. "
    "Use a discounted index, as in whittle:0.95"
)


def parse(text: str, bandit: Bandit) -> Argument:
    """Read the discount that follows the colon."""
    discount = read_number(text, ".", "the discount of whittle")
    if not 0 < discount <= 1:
        raise InputError(f"the discount of whittle must be above 0 and at most 1, not {text}")
    return Argument(discount, repr(discount))


def obstacle(bandit: Bandit, discount: float = 1.0, *, patient: bool = False) -> str | None:
    """Return why the model has no Whittle index at this `discount`, or None if it has one.

    Unless `patient` is set, an index that would take minutes to compute is assumed to exist.
    """
    if reason := why_undefined(bandit):
        return reason
    if discount == 1 and source_of(bandit).max_uses and not patient:
        return None  # these indices are slow, and building the policy may refuse without them
    try:
        missing = np.flatnonzero(np.isnan(whittle_index(bandit, discount, patient=patient)).any(1))
    except TooSlow:
        return None  # only building the policy waits for the answer
    except Refuted as reason:
        return f"its indices failed their check: {reason}"
    if not missing.size:
        return None
    arm = "the arm" if len(bandit.types) == 1 else f"the type {bandit.types[missing[0]]!r}"
    discounted = ". A discounted index, as in whittle:0.95, may still exist" if discount == 1 else ""
    return f"{arm} is not indexable, so it has no Whittle index{discounted}"


def why_slow(bandit: Bandit, discount: float = 1.0) -> str | None:
    """Return why the indices would take minutes to compute, or None if they would not."""
    try:
        if not why_undefined(bandit):
            whittle_index(bandit, discount, patient=False)
    except TooSlow as reason:
        return (
            f"its indices were not computed: {reason}. Name it to compute them anyway, or name "
            "whittle:0.95, which is quicker"
        )
    except Refuted:
        pass  # that is an obstacle
    return None


def _require_some_pull(problem: Problem) -> None:
    """Refuse limited uses if, with no discount, an arm would always rather keep its use for later.

    Those indices are −∞ and slow to compute, but two discounts near 1 show that they fall without end.
    """
    if not source_of(problem.model).max_uses or why_undefined(problem.model):
        return
    with suppress(TooSlow, Refuted):
        near, nearer = (
            whittle_index(problem.model, rate, patient=False).ravel() for rate in (0.999, _NEAR_ONE)
        )
        if never_acts(problem, np.flatnonzero(~(nearer <= np.minimum(near, 0)))):
            raise policy_not_applicable("whittle", _WAITING_IS_FREE)


def build(problem: Problem, discount: float = 1.0) -> Policy:
    """Build the policy.

    Where budget may be left unspent, it never pulls an arm whose index is not positive.
    """
    bandit = problem.model
    tolerance = tie_tolerance(problem)
    if discount == 1:
        _require_some_pull(problem)
    if reason := obstacle(bandit, discount, patient=True):
        raise policy_not_applicable("whittle", reason)
    index = whittle_index(bandit, discount).ravel()
    is_extrapolated = discount == 1 and not needs_only_one_sweep(bandit)
    rounding = _EXTRAPOLATED_TIES * tolerance if is_extrapolated else tolerance
    cells = np.flatnonzero(index > rounding) if bandit.at_most else np.arange(len(index))
    if discount == 1 and source_of(bandit).max_uses and never_acts(problem, cells):
        raise policy_not_applicable("whittle", _WAITING_IS_FREE)
    ranks = [tied_ranks(index[cells], rounding)]
    if discount == 1 and len(np.unique(ranks[0])) < len(cells):
        ranks.append(tied_ranks(np.nan_to_num(whittle_index(bandit, _NEAR_ONE).ravel()[cells]), tolerance))
    return index_policy(problem, sort_upgrades(problem, pulls(cells), *ranks), index)


DEFINITION = Definition(
    "whittle", build, PlotStyle("#009E73", "^", "-."), obstacle, parse, takes_discount=True, why_slow=why_slow
)
