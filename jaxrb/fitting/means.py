"""Estimate the mean reward or cost of each type, state and action, and draw other plausible means.

A type's means deviate from the pooled ones by a part that all actions in a state share, and a part of each
action's own. Both are normal, with the variances that make the log likeliest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxrb.base.arrays import Floats, Ints, sums_by
from jaxrb.fitting.resampling import has_many_units, weights_where

# A state and action has a variance of its own if that rests on so many observations.
_OWN_VARIANCE_FROM = 10
_MOST_ENTRIES = 40_000
_ROUNDING = 1e-20


class Observations(NamedTuple):
    """Holds the `table` [5, n] of group, state, action, count and mean, and one step's `variance` [S, A]."""

    table: Floats
    variance: Floats


def summarise(
    group: Ints,
    choice: Ints,
    value: Floats,
    weight: Floats | None,
    type_of_group: Ints,
    shape: tuple[int, ...],
) -> Observations:
    """Sum up each `value` [n], with any `weight`, by its `group` and its `choice`: state·A + action."""
    n_choices = shape[1] * shape[2]
    keys, same = distinct(group.astype(np.int64) * n_choices + choice, len(type_of_group) * n_choices)
    count = np.bincount(same, weight)
    mean = _means(same, value, weight, count)
    groups, choices = np.divmod(keys, n_choices)

    rows = type_of_group[groups] * n_choices + choices
    seen = np.bincount(rows, count, math.prod(shape))
    within = np.square(value - mean[same])
    squares = np.bincount(same, within if weight is None else weight * within) + count * np.square(
        mean - _means(rows, mean, count, seen)[rows]
    )
    squares[squares <= _ROUNDING * count * mean**2] = 0
    by_choice = np.bincount(choices, squares, n_choices)
    freedom = np.maximum(seen - 1, 0).reshape(-1, n_choices).sum(0)
    overall = by_choice.sum() / max(freedom.sum(), 1)
    variance = np.where(freedom >= _OWN_VARIANCE_FROM, by_choice / np.maximum(freedom, 1), overall)
    return Observations(
        np.stack([groups, *np.divmod(choices, shape[2]), count, mean]), variance.reshape(shape[1:])
    )


def distinct(keys: Ints, n_keys: int) -> tuple[Ints, Ints]:
    """Do as `np.unique` with its inverse, but in linear time where there are few possible keys."""
    if n_keys > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_present = np.bincount(keys, minlength=n_keys) > 0
    return np.flatnonzero(is_present), (is_present.cumsum() - 1)[keys]


def _means(which: Ints, value: Floats, weight: np.ndarray | None, total: np.ndarray) -> Floats:
    """Return weighted means. They count from one of the values, so that a constant is kept as written."""
    base = np.zeros(len(total))
    base[which] = value
    offset = value - base[which]
    return base + np.bincount(which, offset if weight is None else weight * offset, len(total)) / np.maximum(
        total, 1e-300
    )


class Means:
    """Holds each type's `own` means [K, S, A], and the `pooled` ones [S, A].

    Both are NaN where none was seen.
    """

    def __init__(self, observations: Observations, type_of_group: Ints, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._variance = observations.variance
        self._group, state, action = observations.table[:3].astype(np.int64)
        self._count, self._mean = observations.table[3:]
        kind = type_of_group[self._group]
        self._rows = np.ravel_multi_index((kind, state, action), shape)
        self._choices = self._rows % self._variance.size
        self._has_many_groups = has_many_units(
            self._rows, self._group, self._count, math.prod(shape)
        ).reshape(shape)
        self._has_many_types = has_many_units(self._choices, kind, self._count, self._variance.size).reshape(
            shape[1:]
        )

        self._seen, means = self._by_type(self._count)
        self.seen = self._seen.sum(0)
        pooled = _means(self._choices, self._mean, self._count, self.seen.ravel()).reshape(shape[1:])
        self.pooled = np.where(self.seen > 0, pooled, np.nan)
        deviation = np.where(self._seen > 0, means - pooled, 0)
        self._unit = float(np.square(deviation).sum() / max(np.count_nonzero(self._seen), 1))
        self._are_alike = len(means) == 1 or self._unit <= _ROUNDING * np.square(pooled).mean()
        self.own = np.broadcast_to(self.pooled, shape)
        if not self._are_alike:
            self._noise = np.where(self._seen > 0, self._variance / np.maximum(self._seen, 1), np.inf)
            self._shared, self._apart = self._likeliest_variances(deviation)
            self.own = np.where(self.seen > 0, self._shrunk(means, np.ones((*shape[:2], 1)), None), np.nan)

    def draw_errors(self, group_weights: Floats, type_weights: Floats, rng: np.random.Generator) -> Floats:
        """Return how far [K, S, A] a plausible truth is from `own`, under a bootstrap's weights."""
        is_resampled = self._has_many_groups.ravel()[self._rows]
        _, means = self._by_type(self._count * np.where(is_resampled, group_weights[self._group], 1))
        if self._are_alike:
            noise = np.sqrt(self._variance / np.maximum(self.seen, 1)) * rng.standard_normal(self.seen.shape)
            return np.where(self._has_many_groups, means - self.own, noise * (self.seen > 0))
        drawn = self._shrunk(
            means, weights_where(self._has_many_types.max(1, keepdims=True), type_weights), rng
        )
        return np.nan_to_num(drawn - self.own)

    def _by_type(self, count: Floats) -> tuple[Floats, Floats]:
        seen = sums_by(self._rows, count, math.prod(self._shape))
        return seen.reshape(self._shape), _means(self._rows, self._mean, count, seen).reshape(self._shape)

    def _likeliest_variances(self, deviation: Floats) -> tuple[float, float]:
        sample = slice(None, None, -(-deviation.size // _MOST_ENTRIES))
        deviation = deviation[sample]
        noise = self._noise[sample]

        def surprise(log_variances: Floats) -> float:
            shared, apart = self._unit * np.exp(log_variances)
            precision = 1 / (apart + noise)
            together = 1 + shared * precision.sum(2)
            explained = shared * np.square((precision * deviation).sum(2)) / together
            fit = (precision * deviation**2).sum() - np.log(precision[precision > 0]).sum()
            return float(fit + (np.log(together) - explained).sum())

        found = minimize(surprise, [-1.0, -1.0], method="L-BFGS-B", bounds=[(-16, 4)] * 2).x
        return self._unit * np.exp(found[0]), self._unit * np.exp(found[1])

    def _shrunk(self, means: Floats, weights: Floats, rng: np.random.Generator | None) -> Floats:
        """Return the posterior mean [K, S, A] of the types' true means, or with an `rng` a draw."""

        def chance(variance: Floats) -> Floats | float:
            return 0.0 if rng is None else np.sqrt(variance) * rng.standard_normal(variance.shape)

        # The centre and the types' shared parts are found together, so that an action's effect is measured
        # within types, and not between those that got it and those that did not.
        precision = 1 / (self._apart + self._noise)
        together = 1 / self._shared + precision.sum(2, keepdims=True)
        each = precision[..., None] * (np.eye(self._shape[2]) - (precision / together)[..., None, :])
        information = (weights[..., None] * each).sum(0)
        pooled = np.nan_to_num(self.pooled)
        pull = np.einsum("ksab,ksb->sa", each, weights * (means - pooled))
        centre = pooled + np.einsum("sab,sb->sa", np.linalg.pinv(information, hermitian=True), pull)
        doubt = (self._shared + self._apart) / np.maximum((self._seen > 0).sum(0), 1)
        centre = centre + chance(np.where(self._has_many_types, 0, doubt))

        shared = (precision * (means - centre)).sum(2, keepdims=True) / together + chance(1 / together)
        borrowed = 1 - self._apart * precision
        own = np.where(self._noise == 0, means, means + borrowed * (centre + shared - means))
        return own + chance(
            np.where(self._has_many_groups | (self._noise == 0), 0, self._apart * borrowed.clip(0))
        )


def with_unseen_guessed(known: Floats, scale: Ints | None, by_state: Floats) -> Floats:
    """Fill in the rewards [S, A] that are NaN, because the log never shows that state and action.

    An action may earn what it does in other states, or what its neighbours on a `scale` do, or what the state
    earns under the other actions with the usual difference. The guess that best predicts its known rewards is
    taken, and of equally good ones the lowest. `by_state` [S] is the mean reward of rows with no action.
    """
    filled = np.empty(known.shape)
    for action, own in enumerate(known.T):
        guesses = _guesses(own, np.column_stack([np.delete(known, action, 1), by_state]), scale)
        errors = np.abs(guesses - own)
        n_tested = np.count_nonzero(~np.isnan(errors), 1)
        error = np.where(n_tested > 0, np.nansum(errors, 1) / np.maximum(n_tested, 1), 1e200)
        error = np.where(np.isnan(guesses), np.inf, error[:, None])
        is_best = np.isfinite(error) & (error <= error.min(0) + 1e-9 * np.nanmax(np.abs(known)))
        filled[:, action] = np.where(is_best, guesses, np.inf).min(0)
    # Of a state that has no reward on any row, nothing is known, so it is made as bad as any.
    is_unknown = np.isinf(filled) | (np.isnan(known).all(1) & np.isnan(by_state))[:, None]
    least = np.nanmin(known[:, 0] if (~np.isnan(known[:, 0])).any() else known)
    filled = np.where(is_unknown, np.minimum(filled, least), filled)
    return np.where(np.isnan(known), filled, known)


def _guesses(own: Floats, others: Floats, scale: Ints | None) -> Floats:
    """Return guesses [3, S] at the rewards `own` [S], each made without that state's. NaN is no guess."""

    def mean_of_the_rest(values: Floats) -> Floats:
        is_known = ~np.isnan(values)
        count = is_known.sum() - is_known
        return np.where(count > 0, (np.nansum(values) - np.nan_to_num(values)) / np.maximum(count, 1), np.nan)

    # The first of the other actions that has a reward in a state speaks for that state.
    first = np.isnan(others).argmin(1)
    differences = np.nan_to_num(np.column_stack([mean_of_the_rest(own - other) for other in others.T]))
    as_state = (others + differences)[np.arange(len(own)), first]
    as_neighbours = np.full(len(own), np.nan)
    places = np.zeros(0, np.int64) if scale is None else np.sort(scale[~np.isnan(own)])
    if scale is not None and len(places) > 2:
        in_order = own[np.argsort(scale)]
        for state, place in enumerate(scale):
            rest = places[places != place]
            as_neighbours[state] = np.interp(place, rest, in_order[rest])
    return np.stack([mean_of_the_rest(own), as_state, as_neighbours])
