"""Compute Whittle indices: the limit of the discounted ones as the discount tends to 1.

Each type takes the cheapest of three ways that is right for it.

1. Most need one sweep in float64 at a discount of 1.
2. Where both actions are equally good over a range of prices, only the discount decides. The sweep
   runs at two discounts, far enough from 1 to outweigh the rounding of the inputs, and extrapolates.
3. Where some policy is multichain, the same is done in exact decimals.

The indices are then checked against their definition. A type that fails is swept again at the resolution of
its smallest reward, first in float64 and then in decimals.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.limits import require_memory
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit
from jaxrb.theory.indices.whittle_sweep import (
    ENDLESS,
    LOWEST_PRICE,
    Indices,
    in_decimals,
    in_floats,
    of_penalties,
    without_penalties,
)
from jaxrb.theory.lp.flows import TIE_TOLERANCE
from jaxrb.theory.lp.numbering import ScaledTypes, canonical_form
from jaxrb.theory.lp.scale import spans_many_orders
from jaxrb.theory.verification.indices import refuted_types

# A horizon H stands for the discount 1 − 1/H.
_FLOAT_HORIZON = 1e6
_DECIMAL_HORIZON = 1e7
_ENDLESS_HORIZON = 1e25
# An index has converged if doubling the horizon moves it by no more than this many times 1/H.
_SLOWEST_MIXING = 1000
# Exact sweeps over this many types times states cubed take about half a minute.
_QUICK_SECONDS = 30
_QUICK_DECIMALS = 200**3
_QUICK_FLOATS = 3000**3
_ARRAYS_IN_A_SWEEP = 10
_BATCH_ENTRIES = 2**21


class TooSlow(Exception):
    """Reports that the indices would take minutes. The message says why, as a clause."""


class Refuted(Exception):
    """Reports indices that failed their check in every arithmetic. The message says so, as a clause."""


class _Progress(NamedTuple):
    """Holds the scaled `index` [K, S] that float64 gives.

    Of the types [K], some needed `more_than_one_sweep`. Some still need `plain_decimals`, and some need
    `fine_decimals`, at the resolution of their smallest reward.
    """

    index: Floats  # type: ignore[assignment]
    more_than_one_sweep: Flags
    plain_decimals: Flags
    fine_decimals: Flags


def why_undefined(bandit: Bandit) -> str | None:
    """Return why the model has no Whittle index whatever its dynamics, or None."""
    if len(bandit.actions) > 2 or len(bandit.costs) > 1:
        return "the Whittle index is defined only for two actions and one budget"
    return (
        None
        if bandit.costs[0, ..., 1][bandit.allowed[..., 1]].all()
        else "the Whittle index needs every pull to have a cost"
    )


def whittle_index(bandit: Bandit, discount: float = 1.0, *, patient: bool = True) -> Floats:
    """Return the price [K, S] of a unit of budget at which resting becomes as good as pulling.

    An index may be ±inf, and is −inf where a pull is forbidden. It is NaN for a type that is not indexable.
    Unless `patient` is set, this raises TooSlow where it would take minutes. It raises Refuted if no indices
    pass their check.
    """
    form = canonical_form(bandit)
    n_types, n_states, _ = form.rewards.shape
    if not patient and n_types * n_states**3 > _QUICK_FLOATS:
        raise TooSlow("the model is so large that they would take minutes")
    require_memory(_ARRAYS_IN_A_SWEEP * 8 * n_states**2, "use lp-index, which needs no S × S matrix")
    found = _by_floats(bandit, discount)
    if not patient and (found.plain_decimals | found.fine_decimals).sum() * n_states**3 > _QUICK_DECIMALS:
        cause = "some policies are multichain"
        if found.fine_decimals.any():
            cause = "the rewards span many orders of magnitude"
        raise TooSlow(f"{cause}, which needs exact arithmetic, and that would take minutes")
    return form.restore(_by_decimals(bandit, discount)) * form.reward_range / form.cost_range[0]


def needs_only_one_sweep(bandit: Bandit) -> bool:
    """Return whether one sweep at a discount of 1 gives every index."""
    return not _by_floats(bandit, 1.0).more_than_one_sweep.any()


def endless_horizon_index(arms: ScaledTypes, resolution: float = 1.0) -> Floats:
    """Return the indices [K, S] at a discount so near 1 that any chain has mixed.

    The rounding of the inputs can then decide ties.
    """
    index = in_decimals(arms, _ENDLESS_HORIZON, TIE_TOLERANCE, resolution)
    return np.where(np.abs(index) > ENDLESS, np.copysign(np.inf, index), index)


@kept_with_owner(16)
def _by_floats(bandit: Bandit, discount: float) -> _Progress:
    """Return the indices that float64 can give and that pass their check, and what the other types need."""
    form = canonical_form(bandit)
    arms = form.from_origin
    index, is_indifferent, needs_decimals = _swept_in_floats(without_penalties(arms), discount, 1.0)
    index = _completed(arms, index, discount)
    # Neither a type that is not indexable nor one that is multichain can be checked.
    is_unsure = form.is_wide & (is_indifferent | needs_decimals | np.isnan(index).any(1))
    is_unsure |= _is_refuted(arms, np.where(needs_decimals[:, None], np.nan, index), discount)
    if (again := np.flatnonzero(is_unsure)).size:
        own = arms.only(again)
        finer, is_indifferent[again], needs_decimals[again] = _swept_in_floats(
            own, discount, _resolution(own).min()
        )
        index[again] = np.where(finer == LOWEST_PRICE, -np.inf, finer)
        is_unsure[again] = (
            needs_decimals[again] | np.isnan(finer).any(1) | _is_refuted(own, index[again], discount)
        )
    return _Progress(index, is_indifferent | needs_decimals, needs_decimals & ~is_unsure, is_unsure)


@kept_with_owner(16)
def _by_decimals(bandit: Bandit, discount: float) -> Floats:
    """Return the indices [K, S] of all types, with decimals for those that float64 could not do."""
    arms = canonical_form(bandit).from_origin
    index, _, plain, fine = _by_floats(bandit, discount)
    index = index.copy()
    if plain.any():
        own = arms.only(plain)
        index[plain] = _completed(own, _swept_in_decimals(without_penalties(own), discount, 1.0), discount)
        fine = fine.copy()
        fine[plain] = _is_refuted(own, index[plain], discount)
    if fine.any():
        own = arms.only(fine)
        finer = _swept_in_decimals(own, discount, _resolution(own).min())
        finer = np.where(finer == LOWEST_PRICE, -np.inf, finer)
        is_wrong = _is_refuted(own, finer, discount)
        if discount == 1 and is_wrong.any():  # a chain that mixes very slowly spoils the extrapolation
            finer[is_wrong] = endless_horizon_index(own.only(is_wrong), _resolution(own).min())
            is_wrong = _is_refuted(own, finer, discount)
        index[fine] = finer
        if is_wrong.any():
            raise Refuted("at the prices that were found, the two actions do not tie")
    return index


def _completed(arms: ScaledTypes, index: Floats, discount: float) -> Floats:
    """Add the indices of the pulls with a huge penalty, to an `index` [K, S] that was swept without them."""
    index = np.where(index == LOWEST_PRICE, -np.inf, index)
    is_penalised = (arms.allowed & ~without_penalties(arms).allowed)[..., 1] & ~np.isnan(index)
    if not is_penalised.any():
        return index
    return np.where(
        is_penalised, np.concatenate(_in_batches(partial(of_penalties, discount=discount), arms)), index
    )


def _resolution(arms: ScaledTypes) -> Floats:
    """Return the size [K] of each type's smallest reward that is not 0."""
    size = np.abs(arms.reward)
    return size.min((1, 2), where=size > 0, initial=0.1)


def _is_refuted(arms: ScaledTypes, index: Floats, discount: float) -> Flags:
    def one_batch(own: ScaledTypes, own_index: Floats) -> Flags:
        return refuted_types(
            own, own_index, discount, np.where(spans_many_orders(own.reward), _resolution(own), 0.1)
        )

    return np.concatenate(_in_batches(one_batch, arms, index))


def _swept_in_floats(arms: ScaledTypes, discount: float, resolution: float) -> Indices:
    def one_batch(arms: ScaledTypes) -> Indices:
        index, is_indifferent, needs_decimals = in_floats(arms, discount, TIE_TOLERANCE, resolution)
        again = np.flatnonzero(is_indifferent & ~needs_decimals & (discount == 1))
        if again.size:
            tie = _SLOWEST_MIXING / _FLOAT_HORIZON / 10
            near = in_floats(arms.only(again), 1 - 1 / (1 * _FLOAT_HORIZON), tie, resolution)
            nearer = in_floats(arms.only(again), 1 - 1 / (2 * _FLOAT_HORIZON), tie, resolution)
            index[again], converged = _extrapolated(near.values, nearer.values, _FLOAT_HORIZON, resolution)
            refused = np.isnan(near.values) & np.isnan(nearer.values)
            needs_decimals[again] = (
                near.needs_decimals | nearer.needs_decimals | ~(converged | refused).all(1)
            )
        return Indices(index, is_indifferent, needs_decimals)

    return Indices(*map(np.concatenate, zip(*_in_batches(one_batch, arms), strict=True)))


def _swept_in_decimals(arms: ScaledTypes, discount: float, resolution: float) -> Floats:
    def one_batch(arms: ScaledTypes) -> Floats:
        if discount < 1:
            return in_decimals(arms, 1 / (1 - discount), TIE_TOLERANCE, resolution)
        tie = _SLOWEST_MIXING / _DECIMAL_HORIZON / 10
        near = in_decimals(arms, 1 * _DECIMAL_HORIZON, tie, resolution)
        nearer = in_decimals(arms, 2 * _DECIMAL_HORIZON, tie, resolution)
        index, converged = _extrapolated(near, nearer, _DECIMAL_HORIZON, resolution)
        # The others are infinite, or belong to chains that mix too slowly for that horizon.
        again = np.flatnonzero(~converged.all(1))
        if again.size:
            endless = endless_horizon_index(arms.only(again), resolution)
            growing = np.abs(nearer[again]) > 1.9 * np.abs(near[again])
            endless = np.where(np.isnan(endless) & growing, np.copysign(np.inf, nearer[again]), endless)
            # An index that is still in proportion to the horizon is infinite, however small the factor.
            in_proportion = (nearer - near)[again] * _ENDLESS_HORIZON / _DECIMAL_HORIZON
            is_infinite = np.isclose(endless, in_proportion, rtol=0.1, atol=0) & (endless != 0)
            endless = np.where(is_infinite, np.copysign(np.inf, endless), endless)
            index[again] = np.where(converged[again], index[again], endless)
        return np.where(np.isnan(index).any(1, keepdims=True), np.nan, index)

    return np.concatenate(_in_batches(one_batch, arms, quick_work=_QUICK_DECIMALS))


def _extrapolated(near: Floats, nearer: Floats, horizon: float, resolution: float) -> tuple[Floats, Flags]:
    """Return the limit from the indices at a horizon and at twice that, and where it can be trusted."""
    limit = 2 * nearer - near
    converged = np.abs(nearer - near) <= _SLOWEST_MIXING / horizon * (resolution + np.abs(nearer))
    # What is left of the discount is far below 1e-8. Rounding it away lets equal indices be equal.
    return np.where(nearer == LOWEST_PRICE, nearer, (limit / resolution).round(8) * resolution), converged


def _in_batches(
    compute: Callable[..., object], arms: ScaledTypes, *tables: Floats, quick_work: int = _QUICK_FLOATS
) -> list:
    """Return what `compute` gives for each batch of types, and for their part of any `tables` [K, ...]."""
    n_types, n_states, _ = arms.reward.shape
    batch = max(_BATCH_ENTRIES // (2 * n_states**2), 1)
    results = []
    with phase("computing Whittle indices") as line:
        line.announce(_QUICK_SECONDS * n_types * n_states**3 / quick_work)
        for begin in range(0, n_types, batch):
            types = slice(begin, begin + batch)
            results.append(compute(arms.only(types), *(table[types] for table in tables)))
            line.show(done=min((begin + batch) / n_types, 1))
    return results
