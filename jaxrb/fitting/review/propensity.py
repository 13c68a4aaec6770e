"""Model who was acted on, by a multinomial logit in each state, and weight the rows to undo that.

Every covariate is a table with an entry for each of its levels. So a pass over the rows looks up and counts,
and no design matrix is ever made but for a sample.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, xlogy

from jaxrb.base.arrays import Floats, Ints
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.review.covariates import Covariate
from jaxrb.fitting.review.readings import Readings

MOST_WEIGHT = 20
# A state has a regression of its own if so many of its rows lack its commonest action. The rest share one.
_OWN_REGRESSION_FROM = 100
_ROWS_OF_A_KNOT = 15
_MOST_INTERCEPTS = 100
_RIDGE = 0.1
_SAMPLE = 5000
# In standard errors of the coefficients.
_TOLERANCE = 0.1
_MOST_PASSES = 200


class Propensity(NamedTuple):
    """Holds the outcome of the regressions.

    Attributes:
        p_value: of the likelihood-ratio test that the state alone explains the actions.
        explained: the share that the covariates explain of what the state does not (McFadden's R²).
        names: the covariates that explain most of that.
        ratios: [A, rows] each action's chance, over its chance given the state alone.
    """

    p_value: float
    explained: float
    names: list[str]
    ratios: np.ndarray

    def trimming(self) -> Floats:
        """Return how much [rows] each row counts: fully, unless some action was all but impossible in it.

        Capping the weights themselves would bias an effect, since only one of its two sides would be cut.
        This cuts rows under every action alike, and so keeps them comparable.
        """
        return np.square(np.minimum(MOST_WEIGHT * self.ratios.min(0), 1))

    def weights(self, action: Ints) -> Floats:
        """Return the weights [rows]: P(action | state)/P(action | all), trimmed to at most MOST_WEIGHT."""
        own = np.take_along_axis(self.ratios, action.clip(0)[None], 0)[0]
        return np.where(action < 0, 1.0, np.maximum(self.trimming() / own.clip(1e-30), 1e-9).astype(float))


class Choices:
    """Holds the rows in which an action was chosen, by *stratum*: their type and their state.

    A row with no reading goes by the `last_state` [rows] that was read, if that is known.

    Attributes:
        stratum: [rows].
        shares: [strata, A] how often each action was taken in each.
    """

    def __init__(self, readings: Readings, last_state: Ints | None) -> None:
        rows = readings.log.rows
        n_states = len(readings.log.states)
        n_actions = len(readings.log.actions)
        width = 2 * n_states + 1
        self._action = rows.action
        place = np.where(
            rows.state >= 0, rows.state, n_states + 1 + (-1 if last_state is None else last_state)
        )
        self.stratum = readings.kind.astype(np.int32) * width + place
        keys = np.where(readings.is_choice, self.stratum * n_actions + rows.action + 1, 0)
        counts = np.bincount(keys, minlength=readings.n_types * width * n_actions + 1)[1:].reshape(
            -1, n_actions
        )
        self.shares = normalised(counts.astype(float))

        minority = (counts.sum(1) - counts.max(1)).reshape(-1, width)
        of_place = np.where(minority.sum(0) >= _OWN_REGRESSION_FROM, np.arange(width), width)
        of_place[n_states:] = width + 1
        of_stratum = np.where(minority > 0, of_place, -1).astype(np.int16).ravel()
        regression = np.where(readings.is_choice, of_stratum[self.stratum], np.int16(-1))
        order = np.argsort(regression, kind="stable").astype(np.int32)
        parts = np.split(order, np.bincount(regression + 1, minlength=width + 3).cumsum()[:-1])[1:]
        # An action hints at a state that was not read, and so does the history. That is no sign of selection.
        self._parts = [(part, number <= width) for number, part in enumerate(parts) if len(part)]

    def regress(self, covariates: Sequence[Covariate]) -> Propensity:
        """Regress the action on the `covariates`."""
        ratios = np.ones((self.shares.shape[1], len(self._action)), np.float32)
        totals = np.zeros(3)
        importance: Counter[str] = Counter()
        for rows, is_tested in self._parts:
            regression = _Regression(self.shares, self.stratum[rows], self._action[rows], covariates, rows)
            ratios[:, rows] = regression.ratios
            if is_tested:
                totals += regression.gain, regression.freedom, regression.surprise
                importance.update(regression.importance)
        gain, freedom, surprise = totals
        most = max(importance.values(), default=0)
        return Propensity(
            p_value=float(chdtrc(max(freedom, 1), 2 * max(gain, 0))),
            explained=gain / surprise if surprise else 0.0,
            names=[name for name, amount in importance.most_common() if amount >= min(most / 4, most)],
            ratios=ratios,
        )


class _Regression:
    """Fits the `action` [n] of some `rows` [n], starting from the `shares` of their `stratum` [n].

    Attributes:
        surprise: minus the log-likelihood of the shares alone.
        gain, freedom: what the covariates add to that likelihood, and with how many free numbers.
        importance: about how much each adds beyond chance, by name.
        ratios: [A, n] as in `Propensity`.
    """

    def __init__(
        self, shares: Floats, stratum: Ints, action: Ints, covariates: Sequence[Covariate], rows: Ints
    ) -> None:
        n_actions = shares.shape[1]
        sizes = np.bincount(stratum, minlength=len(shares))
        counts = sizes[:, None] * shares
        self.surprise = -float(xlogy(counts, shares).sum())
        n_knots = max(int((sizes - counts.max(1)).sum()) // _ROWS_OF_A_KNOT, 2)
        terms = [_Term.of(one, one.codes[rows], n_knots) for one in covariates]
        terms = [term for term in terms if term.basis.shape[1] > 1]
        n_intercepts = int(np.count_nonzero(sizes))
        if n_intercepts > _MOST_INTERCEPTS:
            n_intercepts = 1
        elif n_intercepts > 1:
            terms.append(_Term.of(Covariate("", stratum, len(shares)), stratum, 0))
        terms = terms or [_Term("", np.zeros(len(rows), np.intp), np.ones((1, 1)), np.full(1, len(rows)))]
        self._terms = terms
        self._cuts = np.cumsum([term.basis.shape[1] for term in terms])[:-1]
        self._shares = shares.T[:, stratum]
        self._observed = np.stack([self._totals(action == one) for one in range(1, n_actions)])

        # The search is in units of standard errors, as a sample gives them, so that it needs few passes.
        sample = (
            np.random.default_rng(0).integers(len(rows), size=_SAMPLE) if len(rows) > _SAMPLE else slice(None)
        )
        design = np.hstack([term.basis[term.codes[sample]] for term in terms])
        eigenvalues, self._axes = np.linalg.eigh(design.T @ design / len(design))
        noise = (counts * (1 - shares)).sum(0)[1:, None]
        information = noise * eigenvalues.clip(0)
        self._units = 1 / np.sqrt(information + _RIDGE)
        options = {"gtol": _TOLERANCE, "ftol": 0, "maxfun": _MOST_PASSES, "maxcor": 20}
        found = minimize(self._loss, np.zeros(information.size), jac=True, method="L-BFGS-B", options=options)

        coefficients = self._coefficients(found.x)
        self.gain = _RIDGE * float(np.square(coefficients).sum()) / 2 - found.fun
        self.freedom = float((information / (information + _RIDGE)).sum()) - n_intercepts * np.count_nonzero(
            noise
        )
        odds, total = self._odds(coefficients)
        self.ratios = np.where(self._shares > 0, np.stack([np.ones(len(rows)), *odds]) / total, 1)
        self.importance: Counter[str] = Counter()
        for term, own in zip(terms, np.split(coefficients, self._cuts, 1), strict=True):
            table = own @ term.basis.T
            spread = np.square(table - table @ term.sizes[:, None] / len(rows)) @ term.sizes / len(rows)
            if term.name:
                self.importance[term.name] += noise[:, 0] @ spread - own[:, 1:].size

    def _coefficients(self, point: Floats) -> Floats:
        return (point.reshape(self._units.shape) * self._units) @ self._axes.T

    def _totals(self, amounts: np.ndarray) -> Floats:
        """Return the sums of the `amounts` [n] that bear on each coefficient of one action."""
        return np.concatenate(
            [np.bincount(term.codes, amounts, len(term.basis)) @ term.basis for term in self._terms]
        )

    def _odds(self, coefficients: Floats) -> tuple[list[Floats], Floats]:
        """Return the factors [n] on each action's odds against resting, and their mean [n] by the shares."""
        odds = []
        total = self._shares[0].copy()
        for own, share in zip(coefficients, self._shares[1:], strict=True):
            logit = np.zeros(len(share))
            for term, part in zip(self._terms, np.split(own, self._cuts), strict=True):
                logit += (term.basis @ part).take(term.codes)
            odds.append(np.exp(logit.clip(-300, 300, out=logit), out=logit))
            total += share * odds[-1]
        return odds, total

    def _loss(self, point: Floats) -> tuple[float, Floats]:
        coefficients = self._coefficients(point)
        odds, total = self._odds(coefficients)
        expected = [
            self._totals(share * one / total) for share, one in zip(self._shares[1:], odds, strict=True)
        ]
        loss = np.log(total).sum() + np.vdot(_RIDGE * coefficients / 2 - self._observed, coefficients)
        slope = np.array(expected) - self._observed + _RIDGE * coefficients
        return float(loss), (slope @ self._axes * self._units).ravel()


class _Term(NamedTuple):
    """Holds a covariate's `codes` [n], its `basis` [levels, coefficients], and the `sizes` [levels]."""

    name: str
    codes: Ints
    basis: Floats
    sizes: Ints

    @classmethod
    def of(cls, covariate: Covariate, codes: Ints, n_knots: int) -> "_Term":
        """Give each label a coefficient. Many numbers get a broken line over their ranks instead."""
        codes = codes.astype(np.intp)
        sizes = np.bincount(codes, minlength=covariate.n_levels + 1)
        present = np.flatnonzero(sizes)
        basis = (np.arange(len(sizes))[:, None] == present).astype(float)
        n_knots = min(n_knots, covariate.most_knots)
        if 0 < n_knots < np.count_nonzero(sizes[:-1]):
            rank = sizes[:-1].cumsum() - sizes[:-1] / 2
            knots = np.linspace(rank[present[0]], rank[sizes[:-1] > 0][-1], n_knots)
            hats = [np.append(np.interp(rank, knots, one), 0) for one in np.eye(n_knots)]
            basis = np.column_stack([*hats, basis[:, present == covariate.n_levels]])
        return cls(covariate.name, codes, basis, sizes)
