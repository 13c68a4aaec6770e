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
from jaxrb.fitting.multi_step import MultiStep, fixed_point
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.resampling import has_many_units, weights_where
from jaxrb.fitting.types import Scatter
from jaxrb.model.evidence import Evidence

_FIT_TOLERANCE = 1e-6
_DRAW_TOLERANCE = 1e-4
_CENTRE_ROUNDS = 3
_STARTS = 4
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
    """Holds what is known of P, for a model with the `shape` (K, S, A) and the `scale` of `pooled`.

    Attributes:
        P: [K, S, A, S] each type's estimate.
        pooled_P: [S, A, S] the estimate for all arms as one type.
        begun: [S, A] the pairs of readings that begin with each state and action.
        completed: [S, A, S] the transitions, with those that EM finds between readings.
        work: about how many numbers one draw works through.
    """

    def __init__(self, evidence: Evidence, shape: tuple[int, ...], scale: Ints | None) -> None:
        n_types, n_states, _ = shape
        self._shape = shape
        self._scale = scale
        self._n_groups = len(evidence.type_of_group)
        self._absorbing = np.isin(np.arange(n_states), evidence.absorbing)

        # What follows an absorbing state is known, and says nothing about any other row.
        group, state, action, target, count = evidence.one_step
        long_group, long_state, path, long_target, long_count = evidence.multi_step
        first_action = np.array([actions[0] for actions in evidence.paths], np.int64)[path]
        self._groups = np.append(group, long_group)
        kind = evidence.type_of_group[self._groups]
        states = np.append(state, long_state)
        self._rows = np.ravel_multi_index((kind, states, np.append(action, first_action)), shape)
        self._amounts = np.append(count, long_count).astype(float)
        by_type = np.bincount(self._rows, self._amounts, math.prod(shape)).reshape(shape)
        self.begun = by_type.sum(0)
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
        self._choice: Floats | None = None
        self._fit_pooled()
        self.P = self.pooled_P[None]
        if n_types > 1:
            self._fit_types()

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
            P = self._maximised(
                counts + self._drawn_prior(counts[0], self._strengths, rng), long_amounts, self.P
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
    ) -> Floats:
        """Return the P that best explains the counts `base` [K or 1, S, A, S] and the multi-step pairs."""
        if not self._multi_step:
            return self._finished(base)
        return fixed_point(lambda P: self._em_step(P, base, amounts), start, tolerance)

    def _em_step(self, P: Floats, base: Floats, amounts: Floats) -> tuple[Floats, float]:
        counts, likelihood = self._expected(P, amounts)
        is_free = ~self._absorbing
        return self._finished(base + counts), likelihood + float(xlogy(base[:, is_free], P[:, is_free]).sum())

    def _expected(self, P: Floats, amounts: Floats) -> tuple[Floats, float]:
        multi_step = self._pooled_multi_step if len(P) == 1 else self._multi_step
        counts, likelihood = multi_step.expected_counts(P, multi_step.merged(amounts), self._choice)
        counts[:, self._absorbing] = 0
        return counts, likelihood

    def _fit_pooled(self) -> None:
        # The prior is chosen on whole transitions alone, since those that EM fills in would only echo it.
        total = self._counts.sum(0)
        self._strengths = pooled.Strengths(total, self._scale)
        base = (total + pooled.prior_counts(total, self._scale, self._strengths.likeliest))[None]
        P = self._finished(base)
        self.completed = total
        if self._multi_step:
            # With few whole transitions EM has several summits, so it climbs from a few places.
            rng = np.random.default_rng(0)
            others = [self._finished(base + rng.exponential(size=base.shape)) for _ in range(_STARTS - 1)]
            starts = [P, *others] if total.sum() < self._long_amounts.sum() / 4 else [P]
            summits = [self._maximised(base, self._long_amounts, start) for start in starts]
            P = max(summits, key=lambda P: round(self._em_step(P, base, self._long_amounts)[1], 1))
            self._choice = self._telling_choice(P)
            P = self._maximised(base, self._long_amounts, P, _FIT_TOLERANCE)
            self.completed = total + self._expected(P, self._long_amounts)[0][0]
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

    def _fit_types(self) -> None:
        weights = np.ones(self._shape)
        long_counts = self.completed - self._counts.sum(0)
        centre = self._without_zeros(self.pooled_P)
        scatter = Scatter()
        for _ in range(2):
            scatter = types.likeliest_scatter(self._counts, weights, centre, scatter)
            effective = self._counts_of_centre(self._counts, weights, long_counts, centre, scatter)
            self._centre_strengths = pooled.Strengths(effective, self._scale)
            centre = self._without_zeros(
                effective + pooled.prior_counts(effective, self._scale, self._centre_strengths.likeliest)
            )
        self._scatter = types.likeliest_scatter(self._counts, weights, centre, scatter)
        self._centre = centre

        def mean_given(counts: Floats) -> Floats:
            return self._finished(types.posterior_mean(counts, centre, self._scatter))

        self.P = mean_given(self._counts)
        if self._scatter.strength > _ALIKE:
            # Types that differ only in their last digits are near ties, which make the LP slow for nothing.
            self.P = self._finished(np.broadcast_to(centre, self.P.shape))
            self._completed_by_type = self._counts + self._expected(self.P, self._long_amounts)[0]
            return
        self._completed_by_type = self._counts
        if self._multi_step:

            def update(P: Floats) -> tuple[Floats, float]:
                after = mean_given(self._counts + self._expected(P, self._long_amounts)[0])
                return after, -float(np.square(after - P).sum())

            self.P = fixed_point(update, self.P, _DRAW_TOLERANCE)
            self._completed_by_type = self._counts + self._expected(self.P, self._long_amounts)[0]

    def _without_zeros(self, counts: Floats) -> Floats:
        return normalised(np.maximum(normalised(counts), 1e-12))

    def _counts_of_centre(
        self, counts: Floats, weights: Floats, long_counts: Floats, centre: Floats, scatter: Scatter
    ) -> Floats:
        """Return the counts [S, A, S] that bear on the centre.

        `long_counts` are those of multi-step pairs.
        """
        effective_at = types.counts_of_centre(counts, weights, scatter)
        for _ in range(_CENTRE_ROUNDS):
            effective = effective_at(centre)
            centre = self._without_zeros(effective + 0.1 * centre)
        share = (effective.sum() + 1) / (np.einsum("ksat,ksa->", counts, weights) + 1)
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
            long_counts = self._expected(self._maximised(base, amounts, self.pooled_P[None]), amounts)[0][0]

        scatter = self._scatter
        effective = self._counts_of_centre(self._counts, weights, long_counts, self._centre, scatter)
        if is_thorough:
            centre = self._without_zeros(
                effective + pooled.prior_counts(effective, self._scale, self._centre_strengths.likeliest)
            )
            scatter = types.likeliest_scatter(self._counts, weights, centre, scatter)
        effective = np.where(has_many[..., None], effective, rng.gamma(effective))
        centre = self._without_zeros(effective + self._drawn_prior(effective, self._centre_strengths, rng))

        # The resting rows are drawn given the counts of all actions, and then the others given those rows.
        completed = self._completed_by_type
        base = counts.copy()
        base[:, :, 0] += rng.gamma(types.resting_prior(completed, centre, scatter)) + _LEAST_CHANCE
        resting = normalised(base[:, :, 0] + (completed - self._counts)[:, :, 0])
        base[:, :, 1:] += rng.gamma(types.acting_prior_given_row(resting, centre, scatter)) + _LEAST_CHANCE
        return self._maximised(base, long_amounts, self.P)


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
