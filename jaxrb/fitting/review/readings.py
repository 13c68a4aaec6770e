"""Pair each reading of a log with the arm's next one, and say what that next one is worth."""

from functools import cached_property

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.fitting.means import distinct
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.review.contrasts import Cells, Contrast, against_first, deviations
from jaxrb.io.logs.read import Log
from jaxrb.model.evidence import FitCheck

# Arms are dealt into so many units, and fewer if the tables of sums would have over so many entries. If there
# are fewer arms than the least, rows are dealt out instead.
_UNITS = 30, 200
_MOST_ENTRIES = 10**6
# Rows are compared within types if those have so many rows each, on average.
_ROWS_OF_A_TYPE = 100
_MOST_CELLS = 2000
_DISCOUNT = 0.9
# A difference of less than this share of the outcome's spread does not matter, however sure it is.
_LEAST_DIFFERENCE = 0.02


class Readings:
    """Holds the pairs of successive readings in a `log`, whose states earn the `rewards` [S] on average.

    Attributes:
        n_types: how many types rows are compared within. It is 1 if there are too many for that.
        kind: [rows] each row's type among those.
        is_choice: [rows] whether a row has an action, and is not in an absorbing state.
        pairs: the rows that begin a pair, by cell.
        action: [n] the action in each of those.
        worth: [S] the discounted reward from each state on, as the log's arms moved.
        next_worth: [n] that of each pair's second reading.
        outcomes: what followed each [n], under a description. An action may raise any of these.
    """

    def __init__(self, log: Log, rewards: Floats) -> None:
        self.log = log
        rows = log.rows
        n_states = len(log.states)
        self.n_types = len(log.types or "0")
        if self.n_types * n_states > _MOST_CELLS or self.n_types * _ROWS_OF_A_TYPE > len(rows.state):
            self.n_types = 1
        self.kind = (
            rows.kind if rows.kind is not None and self.n_types > 1 else np.zeros(len(rows.state), np.int8)
        )
        self._n_units = int(
            np.clip(_MOST_ENTRIES // (self.n_types * n_states * len(log.actions) * 4), *_UNITS)
        )
        has_many_arms = rows.arm is not None and len(log.arms or ()) >= _UNITS[0]
        if has_many_arms:
            self._n_units = min(self._n_units, len(log.arms or ()))
        unit = rows.arm if has_many_arms and rows.arm is not None else np.arange(len(rows.state))
        self._unit = (unit % self._n_units).astype(np.uint8)
        self.is_choice = (rows.action >= 0) & ~np.append(log.absorbing, False)[rows.state]

        target = log.moves.next_state.copy()
        target[log.moves.origin] = log.moves.target
        self.pairs = self.cells(target >= 0)
        first = self.pairs.rows
        state = rows.state[first]
        target = target[first]
        self.action = rows.action[first]
        # Rewards count from their mean, so that a large constant costs no digits.
        centred = rewards - np.bincount(state, minlength=n_states) @ rewards / max(len(first), 1)
        moves = np.bincount(state.astype(np.intp) * n_states + target, minlength=n_states**2)
        chain = normalised(moves.reshape(n_states, -1) + 1e-9 * np.eye(n_states))
        self.worth = np.linalg.solve(np.eye(n_states) - _DISCOUNT * chain, centred).astype(np.float64)
        self.next_worth = self.worth[target]
        self.outcomes = {"the reward at the next reading": centred[target]}
        if rows.reward is not None or n_states > 2:
            own = 0.0 if rows.reward is None else np.nan_to_num(rows.reward[first] - rewards[state])
            self.outcomes["the discounted reward from then on"] = own + _DISCOUNT * self.next_worth

    def cells(self, is_used: Flags, state: Ints | None = None) -> Cells:
        """Sort the choices that are `is_used` [rows], by their own state or by another `state` [rows]."""
        n_states = len(self.log.states)
        state = self.log.rows.state if state is None else state
        rows = np.flatnonzero(is_used & self.is_choice & (state >= 0) & (self.log.rows.state >= 0)).astype(
            np.int32
        )
        cell = self.kind[rows].astype(np.int32) * n_states + state[rows].astype(np.int32)
        key = self._unit[rows].astype(np.int32) * (self.n_types * n_states) + cell
        return Cells(rows, cell, key, (self._n_units, self.n_types, n_states))

    def of_pairs(self, weights: Floats | None) -> Floats | None:
        """Return the `weights` [rows] of the rows that begin a pair, if there are any."""
        return None if weights is None else weights[self.pairs.rows]

    def effects(self, outcome: Floats, weights: Floats | None) -> Contrast:
        """Return what each action adds to an `outcome` [n], where rows have `weights` [rows]."""
        return against_first(
            self.pairs.sums(outcome, self.action, len(self.log.actions), self.of_pairs(weights))
        )

    def surprises(self, outcome: Floats, weights: Floats | None = None) -> Floats:
        """Return an `outcome` [n] less its mean after the same state and the same actions."""
        return deviations(outcome, self._alike, self.of_pairs(weights))

    @cached_property
    def _alike(self) -> Ints:
        log = self.log
        n_paths = len(log.actions) + len(log.moves.paths)
        path = log.rows.action.astype(np.int32)
        path[log.moves.origin] = len(log.actions) + log.moves.path
        return distinct(
            self.pairs.cell * n_paths + path[self.pairs.rows], self.n_types * len(log.states) * n_paths
        )[1]

    def where(self, state: int) -> str:
        """Name a row of an `Estimate`."""
        return f"in {self.log.states[state]!r}" if state < len(self.log.states) else "over all states"

    def what_adds(self, place: tuple[int, int], outcome: str) -> str:
        """Name the effect at a `place` in an `Estimate`."""
        return f"what {self.log.actions[place[1] + 1]!r} adds to {outcome} {self.where(place[0])}"


def least_difference(outcome: Floats) -> float:
    """Return the least difference between means of an `outcome` [n] that is worth a warning."""
    if not len(outcome):
        return np.inf
    return max(_LEAST_DIFFERENCE * float(outcome.std()), 1e-9 * float(np.abs(outcome).max()))


def passed(name: str, text: str) -> FitCheck:
    """Return a check that found nothing wrong."""
    return FitCheck(name=name, passed=True, withholds=False, text=text)


def failed(name: str, text: str, withholds: bool) -> FitCheck:
    """Return a check that found something wrong."""
    return FitCheck(name=name, passed=False, withholds=withholds, text=text)


def not_tested(name: str, reason: str) -> FitCheck:
    """Return a check that this log does not allow."""
    return FitCheck(name=name, passed=True, withholds=False, text=f"Not tested, as {reason}.", tested=False)
