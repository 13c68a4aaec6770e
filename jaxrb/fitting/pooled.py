"""The prior of the rows that all arms share. No action borrows the effect of another unless the log says so.

Each action's rows lean on a few *guesses*, each made without the row's own counts. A guess is worth as many
transitions as make the log likeliest. So the fit finds by itself that replacing a part always renews it, and
that wear creeps up by a step or two from wherever it is.
"""

from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import chdtrc, digamma, gammaln, softmax, xlogy

from jaxrb.base.arrays import Flags, Floats, Ints

# Before the log is seen, the logarithm of a guess's strength is normal with this spread. The fit centres it
# low, so that it lends no weight to a guess that nothing supports. The draws centre it higher, so that they
# doubt a row that rests on a few transitions, even if all of those agree. Rows with one transition each
# cannot show how strong a guess is, so one that has earned trust begins strong.
_SPREAD = 3.0
_CENTRE_OF_THE_FIT = np.log(0.01)
_CENTRE_OF_THE_DRAWS = np.log(0.5)
_CENTRE_IF_TRUSTED = np.log(100)
_CENTRE_IF_ALIKE = np.log(20)
_LEAST_CAP = 0.5
_LOG_STRENGTHS = -15, 15
# The draws choose among as many candidates as this many terms of the likelihood allow, within these limits.
_TERMS = 10**6
_CANDIDATES = 8, 200
# A guess earns trust over so many transitions, if it explains each to within so many nats.
_TRUSTED_FROM = 20
_CLOSE = 0.1
_SMOOTHING = 0.01
_SIGNIFICANT = 0.02


class Guess(IntEnum):
    """Names the guesses at where an arm goes. Those from LANDS on are made from the counts of other rows."""

    STAYS = 0
    ANYWHERE = 1
    LANDS = 2  # where this action takes it from other states
    MOVES = 3  # as far as this action moves it from other states, if states are numbers
    OTHER_ACTIONS = 4  # where the other actions take it from this state


def normalised(rows: Floats) -> Floats:
    """Scale the last axis to sum to 1. A row of zeros stays one."""
    return rows / np.maximum(rows.sum(-1, keepdims=True), 1e-300)


class Strengths:
    """Holds what each guess is worth, in transitions, given the `counts` [S, A, S].

    `scale` [S] is each state's place in order of size, if states are numbers. If actions `may_be_alike`, one
    that the log cannot tell from the others leans on them strongly, and `has_alike` says whether any does.
    """

    def __init__(self, counts: Floats, scale: Ints | None, may_be_alike: bool) -> None:
        self.has_alike = False
        n_states, n_actions, _ = counts.shape
        self._likelihoods = []
        self.likeliest = np.empty((n_actions, len(Guess)))
        self._centres_of_draws = np.full((n_actions, len(Guess)), _CENTRE_OF_THE_DRAWS)
        for action in range(n_actions):
            centre = np.full(len(Guess), _CENTRE_OF_THE_FIT)
            # Five strengths can match a few rows by luck, and would then blur what an action does.
            highest = np.full(len(Guess), np.log(max(n_states**2 / 16, _LEAST_CAP)))
            if trusted := trusted_guess(counts, action, scale):
                centre -= _SPREAD
                centre[trusted] = _CENTRE_IF_TRUSTED
                highest[trusted] = _LOG_STRENGTHS[1]
            elif may_be_alike and _is_like_the_others(counts, action):
                self.has_alike = True
                highest[Guess.OTHER_ACTIONS] = _LOG_STRENGTHS[1]
                centre[Guess.OTHER_ACTIONS] = _CENTRE_IF_ALIKE
                self._centres_of_draws[action, Guess.OTHER_ACTIONS] = _CENTRE_IF_ALIKE
            likelihood = _Likelihood(counts[:, action], *_guesses(counts, action, scale), highest)
            self._likelihoods.append(likelihood)
            self.likeliest[action] = np.exp(likelihood.mode(centre))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw strengths [A, guesses] from their posterior."""
        return np.exp([rng.choice(points, p=weights) for points, weights in self._candidates])

    @cached_property
    def _candidates(self) -> list[tuple[Floats, Floats]]:
        return list(map(_Likelihood.importance_sample, self._likelihoods, self._centres_of_draws))


def prior_counts(counts: Floats, scale: Ints | None, strengths: Floats) -> Floats:
    """Return the Dirichlet prior [S, A, S] of each row, as counts to be added to its own."""
    prior = np.empty(counts.shape)
    for action, strength in enumerate(strengths):
        rows, noise = _guesses(counts, action, scale)
        prior[:, action] = np.einsum("gs,gst->st", _worth(strength, noise), rows)
    return prior


def trusted_guess(counts: Floats, action: int, scale: Ints | None) -> Guess | None:
    """Return the guess that says what this action does in any state, even one where it was never taken.

    It must be made from the action's other rows, and predict each row almost as well as the row's own
    frequencies do, and clearly better than the other actions do. An action that changes nothing gives no
    reason to try it. Most logs have no such guess.
    """
    own = counts[:, action]
    total = own.sum()
    if total < _TRUSTED_FROM:
        return None
    rows, _ = _guesses(counts, action, scale)

    def likelihood(predicted: Floats) -> float:
        return float(xlogy(own, (1 - _SMOOTHING) * predicted + _SMOOTHING / len(own)).sum())

    best = max(Guess.LANDS, Guess.MOVES, key=lambda guess: likelihood(rows[guess]))
    # A row's own frequencies fit it better than the truth does, by about half a nat for each outcome.
    seen = own.sum(1, keepdims=True)
    by_chance = np.minimum(-seen * xlogy(rows[best], rows[best]), 0.5).sum()
    attainable = likelihood(normalised(own)) - by_chance
    as_others = likelihood(normalised(rows[Guess.OTHER_ACTIONS] + 1e-6 * rows[Guess.STAYS]))
    return (
        best
        if likelihood(rows[best]) >= max(attainable - _CLOSE * total, as_others + _CLOSE * total)
        else None
    )


def with_absorbing(P: Floats, absorbing: Flags) -> Floats:
    """Make the `absorbing` [S] states of `P` [..., S, A, S] keep their arms, in place."""
    P[..., absorbing, :, :] = np.eye(len(absorbing))[absorbing][:, None]
    return P


def _is_like_the_others(counts: Floats, action: int) -> bool:
    """Return whether the action was often taken, and a G-test cannot tell it from the other actions."""
    table = np.stack([counts[:, action], counts.sum(1) - counts[:, action]], 1)
    table = table[table.sum(2).min(1) > 1e-9]
    if table.sum((0, 2)).min() < _TRUSTED_FROM:
        return False
    together = table.sum(1, keepdims=True)
    statistic = 2 * (xlogy(table, normalised(table)).sum() - xlogy(together, normalised(together)).sum())
    freedom = np.count_nonzero(together > 1e-9) - len(table)
    return freedom == 0 or chdtrc(freedom, max(statistic, 0)) > _SIGNIFICANT


def _guesses(counts: Floats, action: int, scale: Ints | None) -> tuple[Floats, Floats]:
    """Return the guesses at this action's rows [guesses, S, S], and 1 over their counts [guesses, S]."""
    own = counts[:, action]
    n_states = len(own)
    rows = np.zeros((len(Guess), n_states, n_states))
    rows[Guess.STAYS] = np.eye(n_states)
    rows[Guess.ANYWHERE] = 1
    rows[Guess.LANDS] = own.sum(0) - own
    if scale is not None:
        order = np.argsort(scale)
        rows[Guess.MOVES] = _shifted(own[np.ix_(order, order)])[np.ix_(scale, scale)]
    rows[Guess.OTHER_ACTIONS] = counts.sum(1) - own
    rows[rows < 1e-9] = 0  # what subtracting leaves of nothing
    noise = 1 / np.maximum(rows.sum(2), 1e-300)
    noise[: Guess.LANDS] = 0
    return normalised(rows), noise


def _shifted(own: Floats) -> Floats:
    """Return, for each state, where the moves from all other states would lead from it [S, S].

    A move beyond either end of the scale stops there.
    """
    n_states = len(own)
    state = np.arange(n_states)
    distance = state - state[:, None] + n_states - 1
    moves = np.bincount(distance.ravel(), own.ravel(), 2 * n_states - 1)
    shifted = moves[distance] - own
    running = np.append(0, moves.cumsum())
    shifted[:, 0] += running[distance[:, 0]]
    shifted[:, -1] += running[-1] - running[distance[:, -1] + 1]
    return shifted


def _worth(strength: Floats, noise: Floats) -> Floats:
    """Return what each guess is worth in each row [guesses, S].

    That is never more than the counts behind it.
    """
    return 1 / (1 / strength[:, None] + noise)


class _Likelihood:
    """Is the Dirichlet-multinomial likelihood of one action's counts `own` [S, S], over the log strengths."""

    def __init__(self, own: Floats, rows: Floats, noise: Floats, highest: Floats) -> None:
        self._bounds = Bounds(np.full(len(Guess), _LOG_STRENGTHS[0]), highest)
        self._state, target = np.nonzero(own)
        self._entries = own[self._state, target]
        self._guessed = rows[:, self._state, target]
        self._seen = own.sum(1)
        self._noise = noise

    def mode(self, centre: Floats) -> Floats:
        """Return the likeliest log strengths [guesses], under a prior with this `centre`."""
        # From weak guesses, the search can miss that a strong one explains everything.
        starts = (np.minimum(start, self._bounds.ub) for start in (centre, 3.0))
        searches = [
            minimize(self._surprise, start, (centre,), jac=True, bounds=self._bounds) for start in starts
        ]
        return min(searches, key=lambda search: search.fun).x

    def importance_sample(self, centre: Floats) -> tuple[Floats, Floats]:
        """Return log strengths [n, guesses] from a normal about the mode, and their posterior weights [n]."""
        mode = self.mode(centre)
        nudges = 0.1 * np.eye(len(Guess))
        bends = np.array(
            [self._surprise(mode + one, centre)[1] - self._surprise(mode - one, centre)[1] for one in nudges]
        )
        curvature, axes = np.linalg.eigh((bends + bends.T) / 0.4)
        n_points = int(np.clip(_TERMS // max(len(self._entries), 1), *_CANDIDATES))
        normal = np.random.default_rng(0).standard_normal((n_points, len(Guess)))
        # The symmetric root does not depend on the signs of the axes, which differ between processors.
        points = mode + normal @ (axes / np.sqrt(np.maximum(curvature, _SPREAD**-2))) @ axes.T
        points = points.clip(self._bounds.lb, self._bounds.ub)
        surprises = np.array([self._surprise(point, centre)[0] for point in points])
        return points, softmax(np.square(normal).sum(1) / 2 - surprises)

    def _surprise(self, log_strength: Floats, centre: Floats) -> tuple[float, Floats]:
        """Return minus the log posterior, and its slope [guesses]."""
        strength = np.exp(log_strength)
        worth = _worth(strength, self._noise)
        prior = (worth[:, self._state] * self._guessed).sum(0)
        total = worth.sum(0)
        likelihood = (gammaln(prior + self._entries) - gammaln(prior)).sum()
        likelihood -= (gammaln(total + self._seen) - gammaln(total)).sum()
        growth = worth**2 / strength[:, None]
        slope = (growth[:, self._state] * self._guessed) @ (digamma(prior + self._entries) - digamma(prior))
        slope -= growth @ (digamma(total + self._seen) - digamma(total))
        unusual = (log_strength - centre) / _SPREAD
        return unusual @ unusual / 2 - likelihood, unusual / _SPREAD - slope
