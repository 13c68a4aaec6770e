"""Estimate P from a log's evidence, and draw other P that could have made the same log.

A row that many arms have visited is drawn by a Bayesian bootstrap over those arms, which stays right if they
are unlike each other. Any other row is drawn from its Dirichlet. With types, the centre and the scatter of
their rows are drawn first, by a Bayesian bootstrap over the types.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from jaxrb.base.arrays import Flags, Floats, Ints, sums_by
from jaxrb.fitting import pooled, types
from jaxrb.fitting.features import Doubt, Tilt
from jaxrb.fitting.multi_step import MultiStep, likeliest
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.resampling import has_many_units, weights_where
from jaxrb.fitting.types import Scatter
from jaxrb.model.evidence import Evidence
from jaxrb.model.features import FeatureModel, factors, tilted

# In standard errors, as they would be if no step were unseen.
_FIT_TOLERANCE = 1e-4
_DRAW_TOLERANCE = 3e-3
# An entry that begins at 0 would stay there.
_LEAST_START = 1e-12
# EM on each type's own rows ends after so many rounds, or once it moves no entry by more than this.
_MOST_ROUNDS = 1000
_SETTLED = 1e-5
_CENTRE_ROUNDS = 3
_FEATURE_ROUNDS = 10
_STARTS = 8
# Two summits of the likelihood that are within so many nats are both plausible.
_AS_LIKELY = 1.0
# A prior of this strength leaves a type nothing of its own.
_ALIKE = 5e5
# About how many E-steps a draw takes.
_EM_ROUNDS = 30
# No transition is quite impossible in a draw, so that all draws have the fit's non-zeros.
_LEAST_CHANCE = 1e-100


class Drawn(NamedTuple):
    """Holds a plausible `P` [K, S, A, S], and the weights that it gave the groups [G] and the types [K]."""

    P: Floats
    group_weights: Floats
    type_weights: Floats


class Posterior:
    """Holds what is known of P, for a model with the `shape` (K, S, A). `pooled` explains `scale`.

    If actions `may_be_alike`, the prior draws together those that the log cannot tell apart. Any `features`
    are fitted again, at their own ridge.

    Attributes:
        P: [K, S, A, S] each type's estimate.
        pooled_P: [S, A, S] the estimate for all arms as one type.
        begun: [S, A] the pairs of readings that begin with each state and action.
        completed: [S, A, S] the transitions, with those that EM finds between readings.
        completed_by_type: [K, S, A, S] the same for each type, if there are several.
        features: the model of the features, if it has any.
        rests_are_unseen: whether resting is known mostly from readings that are several steps apart.
        work: about how many numbers one draw works through.
    """

    def __init__(
        self,
        evidence: Evidence,
        shape: tuple[int, ...],
        scale: Ints | None,
        features: FeatureModel | None = None,
        may_be_alike: bool = True,
    ) -> None:
        self.features = features
        self._may_be_alike = may_be_alike
        n_types, n_states, _ = shape
        self._shape = shape
        self._scale = scale
        self._n_groups = len(evidence.type_of_group)
        self._absorbing = np.isin(np.arange(n_states), evidence.absorbing)

        # What follows an absorbing state is known, and says nothing about any other row.
        group, state, action, target = evidence.one_step[:4].astype(np.int64)
        long_group, long_state, path, long_target = evidence.multi_step[:4].astype(np.int64)
        first_action = np.array([actions[0] for actions in evidence.paths], np.int64)[path]
        self._groups = np.append(group, long_group)
        kind = evidence.type_of_group[self._groups]
        states = np.append(state, long_state)
        self._rows = np.ravel_multi_index((kind, states, np.append(action, first_action)), shape)
        self._amounts = np.append(evidence.one_step[4], evidence.multi_step[4]).astype(float)
        by_type = np.bincount(self._rows, self._amounts, math.prod(shape)).reshape(shape)
        self.begun = by_type.sum(0)
        self._visits = by_type.sum(2) + 1e-9
        self._amounts[self._absorbing[states]] = 0
        self._places = self._rows[: len(group)] * n_states + target
        self._has_many_groups = has_many_units(self._rows, self._groups, self._amounts, math.prod(shape))
        self._has_many_types = has_many_units(
            self._rows % by_type[0].size, kind, self._amounts, by_type[0].size
        )

        self._long_kind = kind[len(group) :]
        pairs = np.stack([self._long_kind, long_state, path, long_target])
        self._multi_step = MultiStep(pairs, evidence.paths, shape)
        self._pooled_multi_step = self._multi_step
        if n_types > 1:
            self._pooled_multi_step = MultiStep(pairs * [[0], [1], [1], [1]], evidence.paths, (1, *shape[1:]))
        self.work = math.prod(shape) * n_states + len(self._rows) + _EM_ROUNDS * self._multi_step.work

        self._counts, self._long_amounts = self._tallied(self._amounts)
        self.rests_are_unseen = bool(self._counts[:, :, 0].sum() < self._long_amounts.sum() / 4)
        self._choice: Floats | None = None
        self._fit_pooled()
        self.P = self.pooled_P[None]
        if n_types > 1:
            self._fit_types()

    @property
    def has_alike_actions(self) -> bool:
        """Whether the prior draws an action's rows towards those of the others."""
        return (self._centre_strengths if self._shape[0] > 1 else self._strengths).has_alike

    def effects(self, rewards: Floats, P: Floats | None = None) -> Floats:
        """Return what each action but resting adds [S, A − 1] to the next state's `rewards` [S].

        It is the mean over the types, by how often each was in the state. `P` is the fitted one if left out.
        """
        later = (self.P if P is None else P) @ (rewards - rewards.mean())
        return np.einsum("ksa,ks->sa", later[..., 1:] - later[..., :1], self._visits / self._visits.sum(0))

    def draw(self, rng: np.random.Generator, is_thorough: bool = True) -> Drawn:
        """Draw a plausible P.

        Unless it `is_thorough`, the priors keep their fitted strengths, which is quicker.
        """
        group_weights = rng.exponential(size=self._n_groups)
        type_weights = rng.exponential(size=self._shape[0])
        amounts = np.where(
            self._has_many_groups[self._rows],
            self._amounts * group_weights[self._groups],
            rng.gamma(self._amounts),
        )
        counts, long_amounts = self._tallied(amounts)
        if len(counts) == 1:
            P = self._drawn_pooled(
                counts + self._drawn_prior(counts[0], self._strengths, rng), long_amounts, rng
            )
        else:
            P = self._draw_types(counts, long_amounts, type_weights, rng, is_thorough)
        return Drawn(self._finished(np.maximum(P, _LEAST_CHANCE)), group_weights, type_weights)

    def _tallied(self, amounts: Floats) -> tuple[Floats, Floats]:
        """Split the `amounts` of all pairs into one-step counts [K, S, A, S], and those of the others."""
        n_short = len(self._places)
        counts = sums_by(self._places, amounts[:n_short], math.prod(self._shape) * self._shape[1])
        return counts.reshape(*self._shape, -1), amounts[n_short:]

    def _finished(self, counts: Floats) -> Floats:
        return pooled.with_absorbing(normalised(counts), self._absorbing)

    def _drawn_prior(self, counts: Floats, strengths: pooled.Strengths, rng: np.random.Generator) -> Floats:
        return rng.gamma(pooled.prior_counts(counts, self._scale, strengths.draw(rng))) + _LEAST_CHANCE

    def _maximised(
        self, base: Floats, amounts: Floats, start: Floats, tolerance: float = _DRAW_TOLERANCE
    ) -> tuple[Floats, float]:
        """Return the P that best explains the counts `base` [K or 1, S, A, S] and the multi-step pairs.

        Also return its log posterior, if there are such pairs.
        """
        if not self._multi_step:
            return self._finished(base), 0.0
        multi_step = self._pooled_multi_step if len(base) == 1 else self._multi_step
        merged = multi_step.merged(amounts)
        base = pooled.with_absorbing(base.copy(), self._absorbing)

        def completed(P: Floats) -> tuple[Floats, float]:
            counts, likelihood = multi_step.expected_counts(P, merged, self._choice)
            return base + counts, likelihood + float(xlogy(base, P).sum())

        P, value = likeliest(completed, np.maximum(start, _LEAST_START), tolerance)
        return self._finished(P), value

    def _drawn_pooled(self, base: Floats, amounts: Floats, rng: np.random.Generator) -> Floats:
        """Return that P for a draw of the pooled counts.

        If many fit the log as well, it may be any of them.
        """
        near, near_value = self._maximised(base, amounts, self.pooled_P[None])
        if not self.rests_are_unseen:
            return near
        far, far_value = self._maximised(base, amounts, self._random_start(rng))
        return far if far_value > near_value - _AS_LIKELY else near

    def _random_start(self, rng: np.random.Generator) -> Floats:
        _, n_states, n_actions = self._shape
        stays = rng.exponential(n_states / 2) * np.eye(n_states)[:, None]
        return self._finished(rng.exponential(size=(1, n_states, n_actions, n_states)) + stays)

    def _expected(self, P: Floats, amounts: Floats) -> Floats:
        """Return the transitions [K or 1, S, A, S] that the multi-step pairs stand for, if P is true."""
        multi_step = self._pooled_multi_step if len(P) == 1 else self._multi_step
        counts, _ = multi_step.expected_counts(P, multi_step.merged(amounts), self._choice)
        counts[:, self._absorbing] = 0
        return counts

    def _fit_pooled(self) -> None:
        # The prior is chosen on whole transitions alone, since those that EM fills in would only echo it.
        total = self._counts.sum(0)
        self._strengths = pooled.Strengths(total, self._scale, self._may_be_alike)
        base = (total + pooled.prior_counts(total, self._scale, self._strengths.likeliest))[None]
        P = self._finished(base)
        self.completed = total
        if self._multi_step:
            # With few whole transitions EM has several summits, so it climbs from a few places.
            rng = np.random.default_rng(0)
            n_others = _STARTS - 1 if self.rests_are_unseen else 0
            starts = [P, *(self._random_start(rng) for _ in range(n_others))]
            summits = [self._maximised(base, self._long_amounts, start) for start in starts]
            P, _ = max(summits, key=lambda summit: round(summit[1], 1))
            self._choice = self._telling_choice(P)
            P, _ = self._maximised(base, self._long_amounts, P, _FIT_TOLERANCE)
            self.completed = total + self._expected(P, self._long_amounts)[0]
        self.pooled_P = P[0]

    def _telling_choice(self, P: Floats) -> Floats | None:
        """Return the chance [S, A] of each action in each state, if it also holds where readings are missing.

        If whoever acted saw the state, and only the record of it was lost, then the action hints at the
        state, and to ignore that would bias P. If they acted blind it hints at nothing. The likelier holds.
        """
        multi_step = self._pooled_multi_step
        amounts = multi_step.merged(self._long_amounts)
        times = multi_step.actions_at_missing_readings(amounts)
        if not times.any():
            return None
        choice = normalised(self.begun + normalised(self.begun.sum(0) + times))
        if_blind = multi_step.expected_counts(P, amounts, None)[1] + xlogy(times, times / times.sum()).sum()
        return choice if multi_step.expected_counts(P, amounts, choice)[1] > if_blind else None

    def _fit_features(self, model: FeatureModel) -> Floats:
        """Fit the coefficients, and return the factors [K, A, S] by which they tilt each type's centre."""
        self._design = model.design()
        P = np.broadcast_to(self.pooled_P, self._counts.shape)
        for _ in range(_FEATURE_ROUNDS if self._multi_step else 1):
            tilt = Tilt(model, self._design, self._counts + self._expected(P, self._long_amounts))
            model = tilt.fitted(model)
            tilts = factors(self._design, model.coefficients, model.basis)
            P = self._finished(tilted(model.centre, tilts))
        self.features = model
        self._doubt = Doubt(tilt, model)
        return tilts

    def _fit_types(self) -> None:
        weights = np.ones(self._shape)
        long_counts = self.completed - self._counts.sum(0)
        tilts = self.features and self._fit_features(self.features)
        centre = self._without_zeros(self.features.centre if self.features else self.pooled_P)
        scatter = Scatter()
        for _ in range(2):
            scatter = types.likeliest_scatter(self._counts, weights, tilted(centre, tilts), scatter)
            effective = self._counts_of_centre(weights, long_counts, centre, scatter, tilts)
            self._centre_strengths = pooled.Strengths(effective, self._scale, self._may_be_alike)
            centre = self._without_zeros(
                effective + pooled.prior_counts(effective, self._scale, self._centre_strengths.likeliest)
            )
        self._centre = centre
        if self.features:
            self.features = self.features._replace(
                centre=pooled.with_absorbing(centre.copy(), self._absorbing)
            )
        centre = tilted(centre, tilts)
        self._scatter = types.likeliest_scatter(self._counts, weights, centre, scatter)

        # Types that differ only in their last digits are near ties, which make the LP slow for nothing.
        are_alike = self._scatter.strength > _ALIKE
        self.P = self._finished(np.broadcast_to(centre, self._counts.shape))
        self.completed_by_type = self._counts
        for _ in range(_MOST_ROUNDS if self._multi_step else 1):
            self.completed_by_type = self._counts + self._expected(self.P, self._long_amounts)
            before = self.P
            if not are_alike:
                self.P = self._finished(types.posterior_mean(self.completed_by_type, centre, self._scatter))
            if np.abs(self.P - before).max() < _SETTLED:
                break

    def _without_zeros(self, counts: Floats) -> Floats:
        return normalised(np.maximum(normalised(counts), 1e-12))

    def _counts_of_centre(
        self, weights: Floats, long_counts: Floats, centre: Floats, scatter: Scatter, tilts: Floats | None
    ) -> Floats:
        """Return the counts [S, A, S] that bear on the centre.

        `long_counts` are those of multi-step pairs.
        """
        effective_at = types.counts_of_centre(self._counts, weights, scatter, tilts)
        for _ in range(_CENTRE_ROUNDS):
            effective = effective_at(centre)
            centre = self._without_zeros(effective + 0.1 * centre)
        share = (effective.sum() + 1) / (np.einsum("ksat,ksa->", self._counts, weights) + 1)
        return effective + share * long_counts

    def _draw_types(
        self,
        counts: Floats,
        long_amounts: Floats,
        type_weights: Floats,
        rng: np.random.Generator,
        is_thorough: bool,
    ) -> Floats:
        has_many = self._has_many_types.reshape(self._shape[1:])
        weights = weights_where(has_many, type_weights)
        long_counts = np.zeros(self.pooled_P.shape)
        if self._multi_step:
            base = np.einsum("ksat,ksa->sat", self._counts, weights)
            base = (base + self._drawn_prior(base, self._strengths, rng))[None]
            is_by_type = self._has_many_types[self._rows[len(self._places) :] % has_many.size]
            amounts = np.where(is_by_type, self._long_amounts * type_weights[self._long_kind], long_amounts)
            long_counts = self._expected(self._drawn_pooled(base, amounts, rng), amounts)[0]

        scatter = self._scatter
        tilts = self.features and factors(
            self._design, self._doubt.draw(type_weights, rng), self.features.basis
        )
        effective = self._counts_of_centre(weights, long_counts, self._centre, scatter, tilts)
        if is_thorough:
            centre = self._without_zeros(
                effective + pooled.prior_counts(effective, self._scale, self._centre_strengths.likeliest)
            )
            scatter = types.likeliest_scatter(self._counts, weights, tilted(centre, tilts), scatter)
        effective = np.where(has_many[..., None], effective, rng.gamma(effective))
        centre = self._without_zeros(effective + self._drawn_prior(effective, self._centre_strengths, rng))
        centre = tilted(centre, tilts)

        # The resting rows are drawn given the counts of all actions, and then the others given those rows.
        completed = self.completed_by_type
        base = counts.copy()
        base[:, :, 0] += rng.gamma(types.resting_prior(completed, centre, scatter)) + _LEAST_CHANCE
        resting = normalised(base[:, :, 0] + (completed - self._counts)[:, :, 0])
        base[:, :, 1:] += rng.gamma(types.acting_prior_given_row(resting, centre, scatter)) + _LEAST_CHANCE
        return self._maximised(base, long_amounts, self.P)[0]


def unseen_actions(posterior: Posterior, scale: Ints | None, absorbing: Flags) -> tuple[Flags, Flags]:
    """Return the rows [S, A] that the log never shows: the forbidden ones, and the guessed ones."""
    unseen = posterior.begun == 0
    unseen[:, 0] &= (posterior.completed[:, 0].sum(1) < 0.5) & ~absorbing
    is_trusted = [
        action == 0
        or (unseen[:, action].any() and pooled.trusted_guess(posterior.completed, action, scale) is not None)
        for action in range(unseen.shape[1])
    ]
    is_guessed = unseen & np.array(is_trusted) & ~absorbing[:, None]
    return unseen & ~is_guessed, is_guessed
