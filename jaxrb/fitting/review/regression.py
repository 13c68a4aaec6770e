"""Fit a multinomial logit of the action to millions of rows.

Every covariate is a table with an entry for each of its levels, and several share one table of their joint
levels. So a pass over the rows is a few look-ups and counts, and only a sample ever has a design matrix.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from jaxrb.base.arrays import Floats, Ints
from jaxrb.fitting.review.covariates import Covariate

# A broken line has a knot for so many rows that lack the commonest action, and fewer among many covariates.
_ROWS_OF_A_KNOT = 15
_USUAL_COVARIATES = 10
_MOST_INTERCEPTS = 100
_MOST_JOINT_LEVELS = 2**15
_RIDGE = 0.1
_SAMPLE = 5000
# The search ends once it expects to gain less than so many nats.
_TOLERANCE = 0.1
_MOST_PASSES = 200
_LARGEST_LOGIT = 60


class _Term(NamedTuple):
    """Holds a covariate's `codes` [n], and its `basis` [levels, coefficients]."""

    name: str
    codes: Ints
    basis: Floats

    @classmethod
    def of(cls, covariate: Covariate, rows: Ints, n_knots: int) -> "_Term":
        """Give each label a coefficient. Many numbers get a broken line over their ranks instead."""
        codes = covariate.codes[rows]
        sizes = np.bincount(codes)
        present = np.flatnonzero(sizes)
        basis = (np.arange(len(sizes))[:, None] == present).astype(float)
        n_knots = min(n_knots, covariate.most_knots)
        numbers = present[present < covariate.n_levels]
        if 0 < n_knots < len(numbers):
            rank = sizes.cumsum() - sizes / 2
            knots = np.linspace(rank[numbers[0]], rank[numbers[-1]], n_knots)
            is_number = np.arange(len(sizes)) < covariate.n_levels
            hats = [is_number * np.interp(rank, knots, one) for one in np.eye(n_knots)]
            basis = np.column_stack([*hats, basis[:, len(numbers) :]])
        return cls(covariate.name, codes, basis)


class _Design:
    """Multiplies by the design matrix [n, coefficients] of some `terms`, and by its transpose."""

    def __init__(self, terms: list[_Term]) -> None:
        self._terms = terms
        self.cuts = np.cumsum([term.basis.shape[1] for term in terms])[:-1]
        self._tables: list[tuple[list[int], Ints]] = []
        most = min(_MOST_JOINT_LEVELS, len(terms[0].codes))
        for at, term in enumerate(terms):
            for members, codes in self._tables:
                if math.prod(self._shape([*members, at])) <= most:
                    members.append(at)
                    codes *= len(term.basis)
                    codes += term.codes
                    break
            else:
                self._tables.append(([at], term.codes.astype(np.intp)))

    def times(self, coefficients: Floats) -> np.ndarray:
        """Return the product [n] with the `coefficients`, in single precision."""
        parts = np.split(coefficients, self.cuts)
        columns = (
            reduce(np.add.outer, [self._terms[at].basis @ parts[at] for at in members])
            .astype(np.float32)
            .take(codes)
            for members, codes in self._tables
        )
        return reduce(np.add, columns)

    def totals(self, amounts: np.ndarray) -> Floats:
        """Return the product [coefficients] of the transpose with the `amounts` [n]."""
        amounts = amounts.astype(float, copy=False)
        parts = {}
        for members, codes in self._tables:
            shape = self._shape(members)
            table = np.bincount(codes, amounts, math.prod(shape)).reshape(shape)
            for axis, at in enumerate(members):
                parts[at] = np.einsum(table, range(len(shape)), [axis]) @ self._terms[at].basis
        return np.concatenate([parts[at] for at in sorted(parts)])

    def _shape(self, members: list[int]) -> list[int]:
        return [len(self._terms[at].basis) for at in members]


class Regression:
    """Fits the `action` [rows] in some of the `rows` [n], starting from the `shares` of its `stratum` [rows].

    Attributes:
        surprise: minus the log-likelihood of the shares alone.
        gain, freedom: what the covariates add to that likelihood, and with how many free numbers.
        importance: about how much each adds beyond chance, by name.
        ratios: [A, n] each action's chance over its share.
    """

    def __init__(
        self, shares: Floats, stratum: Ints, action: Ints, covariates: Sequence[Covariate], rows: Ints
    ) -> None:
        own_stratum = stratum[rows]
        sizes = np.bincount(own_stratum, minlength=len(shares))
        counts = sizes[:, None] * shares
        self.surprise = -float(xlogy(counts, shares).sum())
        n_minority = int((sizes - counts.max(1)).sum())
        n_knots = max(n_minority // _ROWS_OF_A_KNOT // max(len(covariates) - _USUAL_COVARIATES, 1), 2)
        terms = [_Term.of(one, rows, n_knots) for one in covariates]
        terms = [term for term in terms if term.basis.shape[1] > 1]
        n_intercepts = int(np.count_nonzero(sizes))
        if 1 < n_intercepts <= _MOST_INTERCEPTS:
            terms.append(_Term.of(Covariate("", stratum, len(shares)), rows, 0))
        else:
            n_intercepts = 1
            terms.append(_Term("", np.zeros(len(rows), np.int8), np.ones((1, 1))))
        self._design = _Design(terms)
        self._shares = shares.T.astype(np.float32).take(own_stratum, 1)
        self._is_taken = action[rows] == np.arange(1, shares.shape[1], dtype=np.int8)[:, None]

        # The search is in units of standard errors, as a sample gives them, so that it needs few passes.
        sample = (
            np.random.default_rng(0).integers(len(rows), size=_SAMPLE) if len(rows) > _SAMPLE else slice(None)
        )
        design = np.hstack([term.basis[term.codes[sample]] for term in terms])
        products = design.T @ design / len(design)
        # A level that the sample lacks is taken to be just too rare for it.
        unseen = np.diag(np.diag(products) == 0) / len(design)
        eigenvalues, self._axes = np.linalg.eigh(products + unseen)
        noise = (counts * (1 - shares)).sum(0)[1:, None]
        information = noise * eigenvalues.clip(0)
        self._units = 1 / np.sqrt(information + _RIDGE)
        point, loss = _minimised(self._loss, information.size)

        coefficients = self._coefficients(point)
        self.gain = _RIDGE * float(np.square(coefficients).sum()) / 2 - loss
        self.freedom = float((information / (information + _RIDGE)).sum()) - n_intercepts * np.count_nonzero(
            noise
        )
        self.ratios = np.where(self._shares > 0, self._ratios(coefficients)[0], 1)
        self.importance: Counter[str] = Counter()
        for term, own in zip(terms[:-1], np.split(coefficients, self._design.cuts, 1), strict=False):
            spread = (own @ term.basis.T)[:, term.codes[sample]].var(1)
            self.importance[term.name] += noise[:, 0] @ spread - own[:, 1:].size

    def _coefficients(self, point: Floats) -> Floats:
        return (point.reshape(self._units.shape) * self._units) @ self._axes.T

    def _ratios(self, coefficients: Floats) -> tuple[np.ndarray, float]:
        """Return the `ratios` at these `coefficients` [A − 1, n], and the log-likelihood that they gain."""
        ratios = np.ones(self._shares.shape, np.float32)
        gain = 0.0
        for own, is_taken, odds in zip(coefficients, self._is_taken, ratios[1:], strict=True):
            logit = self._design.times(own).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
            np.exp(logit, out=odds)
            gain += (logit * is_taken).sum(dtype=float)
        total = np.einsum("an,an->n", self._shares, ratios)
        ratios /= total
        return ratios, gain - np.log(total).sum(dtype=float)

    def _loss(self, point: Floats) -> tuple[float, Floats]:
        coefficients = self._coefficients(point)
        ratios, gain = self._ratios(coefficients)
        errors = self._shares[1:] * ratios[1:] - self._is_taken
        slope = np.array([*map(self._design.totals, errors)]) + _RIDGE * coefficients
        return _RIDGE * float(np.square(coefficients).sum()) / 2 - gain, (
            slope @ self._axes * self._units
        ).ravel()


def _minimised(loss: Callable[[Floats], tuple[float, Floats]], size: int) -> tuple[Floats, float]:
    """Return where a convex `loss` is least, and its value there, if its curvature at 0 is about 1.

    This is L-BFGS. SciPy's would not trust that curvature, and takes three times as many passes.
    """
    point = np.zeros(size)
    value, slope = loss(point)
    pairs: list[tuple[Floats, Floats]] = []
    direction = -slope
    for _ in range(_MOST_PASSES):
        if -slope @ direction < 2 * _TOLERANCE:
            break
        new_value, new_slope = loss(point + direction)
        if not new_value < value:
            direction = direction / 3
            continue
        if direction @ (new_slope - slope) > 0:
            pairs.append((direction, new_slope - slope))
        point = point + direction
        value = new_value
        slope = new_slope
        direction = -slope
        amounts = []
        for step, change in reversed(pairs):
            amounts.append(step @ direction / (step @ change))
            direction = direction - amounts[-1] * change
        for (step, change), amount in zip(pairs, reversed(amounts), strict=True):
            direction = direction + (amount - change @ direction / (step @ change)) * step
    return point, value
