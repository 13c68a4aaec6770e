"""Draw the models that could have made a fitted model's log, and say how far they spread."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.progress import phase
from jaxrb.fitting.means import Means, Observations
from jaxrb.fitting.posterior import Posterior
from jaxrb.model.bandit import Bandit, expand, rebuilt
from jaxrb.model.evidence import Evidence, scale_of
from jaxrb.model.features import FeatureModel
from jaxrb.model.transitions import DenseTransitions
from jaxrb.model.views import by_type, fit_of, space_of, transitions
from jaxrb.theory.lp.chains import until_exit
from jaxrb.theory.lp.relaxation import Relaxation

# A standard error rests on as many draws as this much work allows, within these limits.
_WORK = 6 * 10**6
_FEWEST_DRAWS = 60
_MOST_DRAWS = 200
# Of more types than this, a sample is drawn. Every part of the error falls as the root of their number.
_MOST_TYPES = 400
# A discount that is near enough to 1 to give the bias, in a chain of any kind.
_PATIENCE = 1 - 1e-9


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep BLAS to one thread.

    On a busy machine its threads make the many tiny solves a hundred times slower.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


class PlausibleModels:
    """Draws the P and R of plausible true models, from the `evidence`, for the `shape` (K, S, A)."""

    @on_one_thread()
    def __init__(
        self,
        evidence: Evidence,
        shape: tuple[int, ...],
        scale: Ints | None,
        features: FeatureModel | None = None,
        may_be_alike: bool = True,
    ) -> None:
        self.evidence = evidence
        self._shape = shape
        self._scale = scale
        self._may_be_alike = may_be_alike
        self.moves = Posterior(evidence, shape, scale, features, may_be_alike)
        self.rewards = None
        if evidence.rewards.size:
            observations = Observations(evidence.rewards, evidence.reward_variance)
            self.rewards = Means(observations, evidence.type_of_group, shape)

    def with_actions_apart(self) -> "PlausibleModels":
        """Return the models of a prior that does not shrink a small effect towards none.

        That shrinking makes for better plans, but an effect that is shown with an error must be unbiased.
        """
        if not self.moves.has_alike_actions:
            return self
        return PlausibleModels(
            self.evidence, self._shape, self._scale, self.moves.features, may_be_alike=False
        )

    def of_types(self, chosen: Ints) -> "PlausibleModels":
        """Return the models of some of the types alone."""
        shape = len(chosen), *self._shape[1:]
        model = self.moves.features
        if model:
            # With the ridge in proportion, the coefficients are shrunk as far as they are for all the types.
            model = model._replace(arms=chosen, ridge=model.ridge * len(chosen) / self._shape[0])
        return PlausibleModels(
            _of_types(self.evidence, chosen), shape, self._scale, model, self._may_be_alike
        )

    @on_one_thread()
    def draw(self, rng: np.random.Generator, is_thorough: bool = True) -> tuple[Floats, Floats | float]:
        """Return a P [K, S, A, S], and how far [K, S, A] its R is from the fitted one."""
        P, *weights = self.moves.draw(rng, is_thorough)
        return P, 0.0 if self.rewards is None else self.rewards.draw_errors(weights[0], weights[1], rng)


@phase("reading the fit's evidence")
def plausible_models(bandit: Bandit) -> PlausibleModels:
    """Return the source of the plausible truths of a model that has a fit's evidence."""
    fit = fit_of(bandit)
    assert fit.evidence
    return PlausibleModels(fit.evidence, bandit.R.shape, scale_of(bandit.states, fit.bins), fit.features)


class Errors(NamedTuple):
    """Holds standard errors.

    Attributes:
        bound: of the LP's bound.
        P: [K, S, A, S], or None if only some of the types were drawn.
        resting: the largest of any entry of the resting rows, for the mean over the types.
        effects: [S, A − 1] of what each action adds to the next step's reward.
    """

    bound: float
    P: Floats | None
    resting: float
    effects: Floats


def standard_errors(bandit: Bandit, lp: Relaxation, models: PlausibleModels, rewards: Floats) -> Errors:
    """Return how far the plausible models spread. `lp` is that of the `bandit` with its rules expanded.

    `rewards` [S] are those that the effects are on.

    By the envelope theorem, a small change in a row moves the bound by that row's share of the LP's solution,
    times what the change is worth at the LP's own values. So no draw needs an LP of its own.
    """
    model = bandit.expanded
    n_types = len(bandit.types)
    chosen = np.arange(n_types)
    if n_types > _MOST_TYPES:
        chosen = np.sort(np.random.default_rng(0).choice(n_types, _MOST_TYPES, replace=False))
        models = models.of_types(chosen)
    y = by_type(model, lp.occupancy)[chosen] * n_types / len(chosen)
    bias = _bias(model, lp, chosen)

    def worth(P: Floats, R: Floats) -> float:
        if model is bandit:
            return float(np.vdot(y, R + DenseTransitions(P).expected(bias)))
        # The solution takes no forbidden action and the prices are fixed, so neither plays any part.
        unused = dict.fromkeys(("types", "counts", "start", "allowed"))
        plain = rebuilt(bandit, P=P, R=R, costs=np.arange(R.shape[2]), alpha=1, at_most=True, **unused)
        drawn = expand(plain, space_of(model))
        return float(np.vdot(y, drawn.R + transitions(drawn).expected(bias)))

    rng = np.random.default_rng(0)
    n_draws = int(np.clip(_WORK // (models.moves.work + y.size), _FEWEST_DRAWS, _MOST_DRAWS))
    bounds = np.empty(n_draws)
    effects = []
    squares = np.zeros(models.moves.P.shape)
    mean_squares = np.zeros(squares[0, :, 0].shape)
    with phase("drawing plausible models") as line:
        for number in range(n_draws):
            P, reward_errors = models.draw(rng, is_thorough=False)
            bounds[number] = worth(P, bandit.R[chosen] + reward_errors)
            effects.append(models.moves.effects(rewards, P))
            P -= models.moves.P
            squares += P**2
            mean_squares += P[:, :, 0].mean(0) ** 2
            line.show(done=number / n_draws)
    of_all_types = np.sqrt(len(chosen) / n_types)
    error = float(bounds.std(ddof=1) * of_all_types)
    return Errors(
        bound=error if error > 1e-9 * lp.reward_range else 0.0,
        P=np.sqrt(squares / n_draws) if len(chosen) == n_types else None,
        resting=float(np.sqrt(mean_squares.max() / n_draws) * of_all_types),
        effects=np.std(effects, 0, ddof=1) * of_all_types,
    )


def _of_types(evidence: Evidence, chosen: Ints) -> Evidence:
    is_kept = np.isin(evidence.type_of_group, chosen)
    number = is_kept.cumsum() - 1

    def kept(table: np.ndarray) -> np.ndarray:
        table = table[:, is_kept[table[0].astype(np.int64)]]
        table[0] = number[table[0].astype(np.int64)]
        return table

    return evidence._replace(
        type_of_group=np.searchsorted(chosen, evidence.type_of_group[is_kept]),
        one_step=kept(evidence.one_step),
        multi_step=kept(evidence.multi_step),
        rewards=kept(evidence.rewards),
    )


def _bias(bandit: Bandit, lp: Relaxation, types: Ints) -> Floats:
    """Return the relative value [n, S] of these `types`' states, under the LP's policy and prices."""
    policy = by_type(bandit, lp.dynamics.policy)[types]
    net = (bandit.R + by_type(bandit, lp.reduced_cost) - np.tensordot(lp.price, bandit.costs, 1))[types]
    payoff = (policy * net).sum(2)
    gain = (lp.dynamics.stationary.reshape(-1, payoff.shape[1])[types] * payoff).sum(1, keepdims=True)
    chain = transitions(bandit).only(types).under(policy)
    bias = until_exit(chain, np.full(payoff.shape, True), (payoff - gain)[..., None], _PATIENCE)[..., 0]
    return bias - bias.mean(1, keepdims=True)
