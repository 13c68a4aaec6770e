"""The traits of a fit's arms, and how they give the P of an arm that has no log."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.model.distributions import finite_array

# A number is far out if it is beyond the log's range by this share of that range, and then counts as only so
# far.
_FAR = 0.25
_MOST_DEVIATIONS = 5


class Feature(NamedTuple):
    """Holds a trait's `name`, and its `values` [K] for the log's arms, with NaN where one is missing.

    If it has `labels`, a value is a place among those.
    """

    name: str
    labels: list[str] | None
    values: Floats

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number in the log."""
        return float(np.nanmin(self.values)), float(np.nanmax(self.values))

    def is_far_out(self, values: Floats) -> Flags:
        """Return which of the numbers in `values` [n] are far outside the log's range."""
        return np.abs(self._within_reach(values) - values) > 0

    def columns(self, values: Floats) -> Floats:
        """Return the columns [n, c] of a regression for these `values` [n]. The log's arms have a mean of 0.

        A value that is missing counts as the average, unless some were missing in the log too.
        """
        is_missing = np.isnan(values)[:, None]
        share_missing = np.isnan(self.values).mean()
        if self.labels is None:
            deviations = (self._within_reach(values) - np.nanmean(self.values)) / (
                np.nanstd(self.values) or np.inf
            )
            own = deviations.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)[:, None]
        else:
            known = self.values[~np.isnan(self.values)].astype(np.int64)
            shares = np.bincount(known, minlength=len(self.labels)) / len(known)
            # Two labels then count as much as the numbers 0 and 1 would. An unknown one is a place beyond
            # all.
            own = (
                np.sqrt(2)
                * ((values[:, None] == np.arange(len(shares))) - shares)
                * (values < len(shares))[:, None]
            )
        return np.hstack(
            [np.where(is_missing, 0, own), *([is_missing - share_missing] if share_missing else [])]
        )

    def _within_reach(self, values: Floats) -> Floats:
        low, high = self.limits
        return values.clip(low - _FAR * (high - low), high + _FAR * (high - low))


class FeatureModel(NamedTuple):
    """Holds a multinomial logit of the next state on the `features`, which have F columns in all.

    Attributes:
        basis: [S, T] the ways in which a feature can tilt the next state.
        ridge: the penalty on the coefficients.
        coefficients: [A, T, F] first the tilt of all actions, and then what each but resting adds to that.
        centre: [S, A, S] the rows of an arm with average features.
        arms: those of the log's arms that it is fitted to.
    """

    features: Sequence[Feature]
    basis: Floats
    ridge: float
    coefficients: Floats
    centre: Floats
    arms: Ints | slice = slice(None)

    def design(self, values: Sequence[Floats] | None = None) -> Floats:
        """Return the columns [n, F] of arms with these `values` [features, n], or else of the log's arms."""
        if values is None:
            return self.design([feature.values[self.arms] for feature in self.features])
        return np.hstack([feature.columns(own) for feature, own in zip(self.features, values, strict=True)])

    def rows(self, values: Sequence[Floats]) -> Floats:
        """Return the P [n, S, A, S] of arms with these `values` [features, n] and no log."""
        return tilted(self.centre, factors(self.design(values), self.coefficients, self.basis))

    def content(self) -> dict[str, Any]:
        """Return the model as a file holds it."""
        features = [
            {"name": name, "labels": labels, "values": np.where(np.isnan(values), None, values).tolist()}  # type: ignore[call-overload]
            for name, labels, values in self.features
        ]
        arrays = {key: getattr(self, key).tolist() for key in ("basis", "coefficients", "centre")}
        return {"features": features, "ridge": self.ridge} | arrays


def scores(design: Floats, coefficients: Floats) -> Floats:
    """Return how far [n, A, T] the arms in `design` [n, F] are tilted under each action."""
    own = coefficients.copy()
    own[1:] += own[0]
    return (design @ own.reshape(-1, own.shape[2]).T).reshape(-1, *own.shape[:2])


def factors(design: Floats, coefficients: Floats, basis: Floats) -> Floats:
    """Return by what [n, A, S] those arms' chances of each next state are multiplied."""
    return np.exp((scores(design, coefficients) @ basis.T).clip(-100, 100))


def tilted(centre: Floats, factors: Floats | None) -> Floats:
    """Return the rows [n or 1, S, A, S] that any `factors` [n, A, S] make of a `centre` [S, A, S]."""
    if factors is None:
        return centre[None]
    rows = centre * factors[:, None]
    return rows / rows.sum(3, keepdims=True)


def read_feature_model(content: Any, shape: tuple[int, ...]) -> FeatureModel:
    """Check what `FeatureModel.content` wrote, for a model with the `shape` (K, S, A)."""
    n_types, n_states, n_actions = shape
    damaged = InputError("it must be as fit wrote it, for these types, states and actions")
    try:
        features = [
            Feature(one["name"], one["labels"] and [*map(str, one["labels"])], np.array(one["values"], float))
            for one in content["features"]
        ]
        basis, ridge, coefficients, centre = (
            finite_array(key, content[key]) for key in ("basis", "ridge", "coefficients", "centre")
        )
        model = FeatureModel(features, basis, float(ridge), coefficients, centre)
        n_arms, n_columns = model.design().shape
        shapes = n_arms, basis.shape[0], coefficients.shape, centre.shape
        wanted = n_types, n_states, (n_actions, basis.shape[1], n_columns), (n_states, n_actions, n_states)
    except (KeyError, TypeError, ValueError, IndexError):
        raise damaged from None
    if (
        shapes != wanted
        or ridge <= 0
        or (centre < 0).any()
        or not all(isinstance(one.name, str) for one in features)
    ):
        raise damaged
    return model
