"""Let the centre that an arm's rows scatter about depend on its features, by a multinomial logit.

Features tilt the next state once for all actions, and once more for each action but resting. The ridge is the
one that best predicts whole arms that were held out.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, helmert
from scipy.optimize import minimize
from scipy.special import chdtrc

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.record import Record
from jaxrb.fitting.pooled import normalised
from jaxrb.model.features import Feature, FeatureModel, factors, scores, tilted

_FOLDS = 5
_RIDGES = 10.0 ** np.arange(4, -0.1, -0.5)
# Features are used if they predict better than the pooled model by so many standard errors.
_CLEARLY = 2
# The chance that any feature is wrongly said to matter for the effect.
_LEVEL = 0.02
# Of more numeric states than this, features tilt the value and not each state.
_FEW_STATES = 5
# Among more features than this, the noise of the useless ones can drown the rest, so a screen is tried too.
_FEW_FEATURES = 10
_MOST_COEFFICIENTS = 3000
# The pooled rows count as so many transitions of an arm with average features.
_PRIOR = 0.5


@dataclass(frozen=True, kw_only=True)
class FeatureReport(Record):
    """Holds what a fit's features add.

    Attributes:
        names: the features.
        used: whether they predict clearly better than the pooled model. If not, the fit does without them.
        log_loss, pooled_log_loss: minus the mean log-likelihood of a transition of an arm that was held out,
            with the features and without. Less is better.
        se: the standard error of the difference between those.
        matter: the features on which the effect of acting clearly depends, the strongest first.
    """

    names: list[str]
    used: bool
    log_loss: float
    pooled_log_loss: float
    se: float
    matter: list[str]


def choose_features(
    features: Sequence[Feature], counts: Floats, pooled_P: Floats, scale: Ints | None, rewards: Floats
) -> tuple[FeatureModel | None, FeatureReport]:
    """Fit the `features` to the arms' `counts` [K, S, A, S]. Return no model if they add nothing.

    `pooled_P` is [S, A, S], and `rewards` [S] are what the effects are on.
    """
    n_arms, n_states, n_actions, _ = counts.shape
    columns = [feature.columns(feature.values) for feature in features]
    design = np.hstack(columns)
    if n_actions * design.shape[1] > _MOST_COEFFICIENTS:
        raise InputError(
            f"the features have {design.shape[1]:,} numbers and labels in all, which is too many"
        )
    basis = helmert(n_states).T
    if (scale is not None and n_states > _FEW_STATES) or n_actions * design.shape[
        1
    ] * n_states > _MOST_COEFFICIENTS:
        basis = _along(rewards if scale is None else scale.astype(float), counts.sum(0))
    model = FeatureModel(
        features, basis, np.inf, np.zeros((n_actions, basis.shape[1], design.shape[1])), pooled_P
    )

    # The arms are shuffled by a digest of what is known of them, so that their names decide nothing.
    known = np.hstack([design, counts.reshape(n_arms, -1)])
    fold = (
        np.argsort(
            np.argsort((known @ (1000 * np.random.default_rng(0).random(known.shape[1]))).round(6) % 1)
        )
        % _FOLDS
    )
    widths = [one.shape[1] for one in columns]
    trials = [_cross_validated(model, design, counts, fold, None)]
    if len(features) > _FEW_FEATURES:
        trials.append(_cross_validated(model, design, counts, fold, widths))
    best = int(np.argmax([trial.gains.sum() for trial in trials]))
    pooled, gains, ridge = trials[best]
    is_kept = _screened(model, design, counts, widths) if best else np.full(len(features), True)
    error = np.sqrt(n_arms) * gains.std()
    is_used = bool(gains.sum() > max(_CLEARLY * error, 1) and is_kept.any())
    matter = []
    if is_used:
        own = np.repeat(is_kept, widths)
        kept = [*itertools.compress(features, is_kept)]
        model = model._replace(features=kept, ridge=ridge, coefficients=model.coefficients[..., own])
        tilt = Tilt(model, design[:, own], counts)
        model = tilt.fitted(model)
        matter = Doubt(tilt, model).effect_modifiers(
            rewards, [*itertools.compress(widths, is_kept)], _LEVEL / len(features)
        )
    total = counts.sum() or 1
    report = FeatureReport(
        names=[feature.name for feature in features],
        used=is_used,
        log_loss=float(-(pooled + gains).sum() / total),
        pooled_log_loss=float(-pooled.sum() / total),
        se=float(error / total),
        matter=matter,
    )
    return model if is_used else None, report


class _Trial(NamedTuple):
    """Holds the held-out arms' log-likelihoods [K] when `pooled`, and their `gains` at a `ridge`."""

    pooled: Floats
    gains: Floats
    ridge: float


def _cross_validated(
    model: FeatureModel, design: Floats, counts: Floats, fold: Ints, widths: list[int] | None
) -> _Trial:
    """Try weaker and weaker ridges, holding out the arms of each `fold` [K] in turn.

    Given the features' `widths`, each fold uses only those that pass a screen on its own arms.
    """
    folds = []
    for is_held in (fold == one for one in range(_FOLDS)):
        columns = design[~is_held]
        if widths:
            columns = columns * np.repeat(_screened(model, columns, counts[~is_held], widths), widths)
        folds.append((Tilt(model, columns, counts[~is_held]), Tilt(model, design[is_held], counts[is_held])))

    def held_out(models: list[FeatureModel]) -> Floats:
        return np.concatenate(
            [tested.likelihoods(one) for (_, tested), one in zip(folds, models, strict=True)]
        )

    models = [model._replace(centre=training.pooled) for training, _ in folds]
    pooled = held_out(models)
    tried = []
    for ridge in _RIDGES:
        models = [
            training.fitted(one._replace(ridge=ridge))
            for (training, _), one in zip(folds, models, strict=True)
        ]
        tried.append(held_out(models) - pooled)
        best = int(np.argmax(np.sum(tried, 1)))
        if len(tried) > best + 2:
            break
    return _Trial(pooled, tried[best], float(_RIDGES[best]))


def _screened(model: FeatureModel, design: Floats, counts: Floats, widths: list[int]) -> Flags:
    """Return which features pass a score test, at a level that lets about one pass by chance."""
    surprises = (counts - counts.sum(3, keepdims=True) * normalised(counts.sum(0))).sum(1) @ model.basis
    p_values = []
    for columns in np.split(design, np.cumsum(widths)[:-1], 1):
        by_arm = (columns[:, :, None] * surprises.reshape(len(counts), 1, -1)).reshape(len(counts), -1)
        p_values.append(_p_value(by_arm.sum(0), by_arm.T @ by_arm))
    return np.array(p_values) < 1 / len(widths)


def _p_value(values: Floats, covariance: Floats) -> float:
    """Return the chance of `values` [n] as far from 0, if they are normal with this `covariance`."""
    variances, axes = np.linalg.eigh(covariance)
    is_free = variances > 1e-9 * variances.max()
    return float(
        chdtrc(max(is_free.sum(), 1), (np.square(values @ axes[:, is_free]) / variances[is_free]).sum())
    )


def _along(values: Floats, counts: Floats) -> Floats:
    """Return the basis [S, 1] of the states' `values` [S], over their spread within rows of `counts`."""
    deviations = values - (normalised(counts) @ values)[..., None]
    spread = np.sqrt(np.vdot(counts, deviations**2) / (counts.sum() or 1))
    return ((values - values.mean()) / (spread or 1))[:, None]


class Tilt:
    """Is the likelihood of a `model`, for arms with a `design` [K, F] and `counts` [K, S, A, S].

    Attributes:
        visits: [K, S, A] each arm's transitions from each state and action.
        arrivals: [K, A, T] where they led, in the model's basis.
        pooled: [S, A, S] the rows if features did nothing.
    """

    def __init__(self, model: FeatureModel, design: Floats, counts: Floats) -> None:
        self.design = design
        self._counts = counts
        self.visits = counts.sum(3)
        self.arrivals = counts.sum(1) @ model.basis
        self._totals = counts.sum(0) + _PRIOR * np.maximum(model.centre, 1e-12)
        self.pooled = normalised(self._totals)

    def likelihoods(self, model: FeatureModel) -> Floats:
        """Return the log-likelihood [K] of each arm's counts."""
        tilts = factors(self.design, model.coefficients, model.basis)
        own = np.einsum("ksat,sat->k", self._counts, np.log(model.centre))
        own += (self.arrivals * scores(self.design, model.coefficients)).sum((1, 2))
        return own - (self.visits * np.log(_totals_of_rows(model.centre, tilts))).sum((1, 2))

    def fitted(self, model: FeatureModel) -> FeatureModel:
        """Return the model with the likeliest centre and coefficients at its ridge."""
        # In these units every number has a standard error of about 1.
        noise = self.visits.sum(1).T @ self.design**2 / 4
        noise[0] = noise.sum(0)
        units = 1 / np.sqrt(noise + model.ridge)[:, None], 1 / np.sqrt(self._totals + 1)
        origin = np.log(np.maximum(model.centre, 1e-300))
        observed = _by_coefficient(self.design, self.arrivals)

        def at(point: Floats) -> tuple[Floats, Floats]:
            first, second = np.split(point, [model.coefficients.size])
            logits = origin + units[1] * second.reshape(origin.shape)
            centre = np.maximum(normalised(np.exp(logits - logits.max(2, keepdims=True))), 1e-200)
            return model.coefficients + units[0] * first.reshape(model.coefficients.shape), centre

        def surprise(point: Floats) -> tuple[float, Floats]:
            coefficients, centre = at(point)
            tilts = factors(self.design, coefficients, model.basis)
            totals = _totals_of_rows(centre, tilts)
            value = np.vdot(self.visits, np.log(totals)) - np.vdot(self._totals, np.log(centre))
            value += np.vdot(model.ridge * coefficients / 2 - observed, coefficients)
            shares = (self.visits / totals).transpose(2, 0, 1)
            arrivals = tilts * (shares @ centre.swapaxes(0, 1)).swapaxes(0, 1)
            of_tilts = (
                _by_coefficient(self.design, arrivals @ model.basis) - observed + model.ridge * coefficients
            )
            expected = centre * ((shares.swapaxes(1, 2) @ tilts.swapaxes(0, 1)).swapaxes(0, 1) + _PRIOR)
            return float(value), np.append(units[0] * of_tilts, units[1] * (expected - self._totals))

        start = np.zeros(model.coefficients.size + origin.size)
        found = minimize(
            surprise, start, jac=True, method="L-BFGS-B", options={"gtol": 0.01, "ftol": 0, "maxfun": 300}
        )
        coefficients, centre = at(found.x)
        return model._replace(coefficients=coefficients, centre=centre)


def _totals_of_rows(centre: Floats, tilts: Floats) -> Floats:
    """Return the sums [K, S, A] of the rows of a `centre` [S, A, S] times the `tilts` [K, A, S]."""
    return (tilts.swapaxes(0, 1) @ centre.transpose(1, 2, 0)).transpose(1, 2, 0)


def _shared_first(amounts: Floats) -> Floats:
    """Put the sum over all actions in the place of resting, in `amounts` [K, A, ...]."""
    return np.concatenate([amounts.sum(1, keepdims=True), amounts[:, 1:]], 1)


def _by_coefficient(design: Floats, amounts: Floats) -> Floats:
    """Return the sums [A, T, F] of `amounts` [K, A, T] that bear on each coefficient."""
    return np.tensordot(_shared_first(amounts), design, (0, 0))


class Doubt:
    """Holds how uncertain the coefficients of a `model` are that was fitted to a `tilt`, to first order."""

    def __init__(self, tilt: Tilt, model: FeatureModel) -> None:
        self._tilt = tilt
        self._model = model
        self._P = tilted(model.centre, factors(tilt.design, model.coefficients, model.basis))
        self._means = self._P @ model.basis
        self._errors = tilt.arrivals - np.einsum("ksa,ksat->kat", tilt.visits, self._means)

    def draw(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """Return plausible coefficients, under a bootstrap's `weights` [K] and a draw from the prior."""
        model = self._model
        pull = _by_coefficient(self._tilt.design, (weights - 1)[:, None, None] * self._errors)
        pull += np.sqrt(model.ridge) * rng.standard_normal(pull.shape)
        return model.coefficients + cho_solve(self._curvature, pull.ravel()).reshape(pull.shape)

    def effect_modifiers(self, rewards: Floats, widths: list[int], level: float) -> list[str]:
        """Return the features, with `widths` columns, that change an effect on `rewards` [S] at `level`."""
        model = self._model
        n_actions, _, n_columns = model.coefficients.shape
        with_rewards = (
            self._P @ (rewards[:, None] * model.basis) - (self._P @ rewards)[..., None] * self._means
        )
        slopes = np.einsum("ks,ksat->at", self._tilt.visits.sum(2), with_rewards)
        # An action's own coefficients move its rows alone, and the shared ones move those at rest too.
        of_effects = np.eye(n_actions)[1:, :, None] * slopes[1:, None]
        of_effects[:, 0] = slopes[1:] - slopes[0]
        mapping = np.kron(of_effects.reshape(n_actions - 1, -1), np.eye(n_columns))
        changes = mapping @ model.coefficients.ravel()
        errors = _shared_first(self._errors).reshape(len(self._errors), -1)
        sensitivity = cho_solve(self._curvature, mapping.T)
        covariance = sensitivity.T @ self._products(errors[:, :, None] * errors[:, None]) @ sensitivity
        owner = np.tile(np.repeat(np.arange(len(widths)), widths), n_actions - 1)
        p_values = {}
        for number, feature in enumerate(model.features):
            own = np.flatnonzero(owner == number)
            p_values[feature.name] = _p_value(changes[own], covariance[np.ix_(own, own)])
        return sorted((name for name in p_values if p_values[name] < level), key=p_values.__getitem__)

    @cached_property
    def _curvature(self) -> tuple[Floats, bool]:
        basis = self._model.basis
        visits = self._tilt.visits
        spread = np.einsum("kau,ut,uv->katv", np.einsum("ksa,ksau->kau", visits, self._P), basis, basis)
        spread -= np.einsum("ksa,ksat,ksav->katv", visits, self._means, self._means)
        # Counts that EM has filled in vary less than real ones would, and hold as much less information.
        spread *= min(np.square(self._errors).sum() / max(np.einsum("katt->", spread), 1e-300), 1)
        mixing = _shared_first(np.eye(visits.shape[2]))
        weights = np.einsum("ai,aj,katv->kitjv", mixing, mixing, spread).reshape(
            len(visits), *[spread[0, :, 0].size] * 2
        )
        information = self._products(weights)
        return cho_factor(information + self._model.ridge * np.eye(len(information)))

    def _products(self, weights: Floats) -> Floats:
        """Return the sum over the arms of `weights` [K, A·T, A·T] ⊗ the outer product of their columns."""
        design = self._tilt.design
        size = weights.shape[1]
        blocks = np.zeros((size, design.shape[1]) * 2)
        for one, other in itertools.combinations_with_replacement(range(size), 2):
            blocks[one, :, other] = (design.T * weights[:, one, other]) @ design
            blocks[other, :, one] = blocks[one, :, other]
        return blocks.reshape(size * design.shape[1], -1)
