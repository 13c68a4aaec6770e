"""Draw the models that could have made a fitted model's log, and say how far they spread."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.progress import phase
from jaxrb.fitting.means import Means, Observations
from jaxrb.fitting.posterior import Posterior
from jaxrb.model.bandit import Bandit, by_type
from jaxrb.model.evidence import Evidence, scale_of
from jaxrb.theory.lp.relaxation import Relaxation

# A standard error rests on as many draws as this much work allows, within these limits.
_WORK = 6 * 10**6
_FEWEST_DRAWS = 60
_MOST_DRAWS = 200
# Of more types than this, a sample is drawn. Every part of the error falls as the root of their number.
_MOST_TYPES = 400


class PlausibleModels:
    """Draws the P and R of plausible true models, from the `evidence`, for the `shape` (K, S, A)."""

    def __init__(self, evidence: Evidence, shape: tuple[int, ...], scale: Ints | None) -> None:
        self.evidence = evidence
        self.moves = Posterior(evidence, shape, scale)
        self.rewards = None
        if evidence.rewards.size:
            observations = Observations(evidence.rewards, evidence.reward_variance)
            self.rewards = Means(observations, evidence.type_of_group, shape)

    def draw(self, rng: np.random.Generator, is_thorough: bool = True) -> tuple[Floats, Floats | float]:
        """Return a P [K, S, A, S], and how far [K, S, A] its R is from the fitted one."""
        P, *weights = self.moves.draw(rng, is_thorough)
        return P, 0.0 if self.rewards is None else self.rewards.draw_errors(weights[0], weights[1], rng)


def plausible_models(bandit: Bandit) -> PlausibleModels | None:
    """Return the source of a fitted model's plausible truths, or None if the model has no evidence."""
    if bandit._fit is None:
        return None
    with phase("reading the fit's evidence"):
        return PlausibleModels(bandit._fit.evidence, bandit.R.shape, scale_of(bandit.states, bandit._bins))


class Errors(NamedTuple):
    """Holds the standard errors of the `bound`, and of `P` [K, S, A, S] if all the types were drawn."""

    bound: float
    P: Floats | None


def standard_errors(bandit: Bandit, lp: Relaxation, models: PlausibleModels) -> Errors:
    """Return how far the plausible models spread.

    By the envelope theorem, a small change in a row moves the bound by that row's share of the LP's solution,
    times what the change is worth at the LP's own values. So no draw needs an LP of its own.
    """
    n_types = len(bandit.types)
    chosen = np.arange(n_types)
    if n_types > _MOST_TYPES:
        chosen = np.sort(np.random.default_rng(0).choice(n_types, _MOST_TYPES, replace=False))
        shape = _MOST_TYPES, *bandit.R.shape[1:]
        models = PlausibleModels(
            _of_types(models.evidence, chosen), shape, scale_of(bandit.states, bandit._bins)
        )
    y = by_type(bandit, lp.occupancy)[chosen] * n_types / len(chosen)
    worth = y[..., None] * _bias(bandit, lp, chosen)[:, None, None]

    rng = np.random.default_rng(0)
    n_draws = int(np.clip(_WORK // models.moves.work, _FEWEST_DRAWS, _MOST_DRAWS))
    changes = np.empty(n_draws)
    squares = np.zeros(worth.shape)
    with phase("drawing plausible models") as line:
        for number in range(n_draws):
            P, reward_errors = models.draw(rng, is_thorough=False)
            P -= models.moves.P
            changes[number] = np.vdot(worth, P) + (y * reward_errors).sum()
            squares += P**2
            line.show(done=number / n_draws)
    error = float(changes.std(ddof=1) * np.sqrt(len(chosen) / n_types))
    return Errors(
        error if error > 1e-12 * lp.reward_range else 0.0,
        np.sqrt(squares / n_draws) if len(chosen) == n_types else None,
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
    n_states = len(bandit.states)
    policy = by_type(bandit, lp.dynamics.policy)[types]
    payoff = (bandit.R + by_type(bandit, lp.reduced_cost) - np.tensordot(lp.price, bandit.costs, 1))[types]
    system = (
        np.eye(n_states) - (1 - 1e-9) * np.einsum("ksa,ksat->kst", policy, bandit.P[types]) + 1 / n_states
    )
    return np.linalg.solve(system, (policy * payoff).sum(2)[..., None])[..., 0]
