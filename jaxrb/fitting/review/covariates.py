"""What was known when each row's action was chosen: the arm's history, the period, and other columns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.io.logs.others import Variable
from jaxrb.io.logs.read import Log

HISTORY = "the arm's history"
PERIOD = "the period"
# Numbers are rounded to so many levels, and a regression bends at no more than so many of them.
_LEVELS = 1024
_KNOTS_OF_A_COLUMN = 8
_KNOTS_OF_A_SHARE = 4
_KNOTS_OF_TIME = 200
_SHARE_LEVELS = 64
# Up to so many states, or actions, each counts for itself in a history.
_FEW = 4
# A past share starts at the log's mean, which counts as so many rows.
_PRIOR_ROWS = 2
_SAMPLE = 10**5
# The class of each number of steps. Any more are in the last.
_CLASS_OF_STEPS = np.repeat(np.arange(7, dtype=np.uint8), [1, 1, 1, 1, 2, 4, 1])


class Covariate(NamedTuple):
    """Holds a variable of a regression.

    Attributes:
        name: what a message calls it.
        codes: [rows] each row's level, from 0 to `n_levels`, which itself stands for a missing value.
        most_knots: if the levels are in order, at how many of them their effect may bend. It is 0 for labels.
    """

    name: str
    codes: Ints
    n_levels: int
    most_knots: int = 0


class History:
    """Holds what came before each row of a `log` that has times. Every array is [rows].

    Attributes:
        is_first: whether a row is its arm's first.
        last_state: the arm's reading before this row, or −1.
        last_action: the action of its row before, or −1.
        spell: the steps since the arm was first read in its present state.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        rows = log.rows
        assert rows.time is not None
        self.is_first = np.append(True, log.steps[:-1] < 0)
        self._starts = np.flatnonzero(self.is_first)
        state = rows.state
        if state.min() < 0:
            state = state[_latest((state >= 0) | self.is_first)]
        self.last_state = np.where(self.is_first, -1, np.roll(state, 1))
        self.last_action = np.where(self.is_first, -1, np.roll(rows.action, 1))
        time = rows.time.astype(np.float32)
        self.spell = time - time[_latest((state != self.last_state) | self.is_first)]

    def past_mean(self, values: Floats, codes: Ints) -> np.ndarray:
        """Return the mean over each arm's earlier rows of `values` [n] at `codes` [rows], skipping any −1."""
        sample = codes[:: len(codes) // _SAMPLE + 1]
        mean = values[sample[sample >= 0]].mean() if sample.max() >= 0 else 0.0
        past = self._past_sum(np.append(values - mean, 0).astype(np.float32)[codes])
        past /= (
            self._past_sum((codes >= 0).astype(np.float32)) + _PRIOR_ROWS
            if codes.min() < 0
            else self._n_earlier
        )
        past += mean
        return past

    def covariates(self, worth: Floats) -> list[Covariate]:
        """Return the history and the period, for a log whose states have a `worth` [S]."""
        log = self._log
        rows = log.rows
        assert rows.time is not None
        n_states = len(log.states)
        n_actions = len(log.actions)
        rank = np.append(np.argsort(np.argsort(worth)), n_states).astype(np.int16)
        found = [
            Covariate(HISTORY, rank[self.last_state], n_states, _KNOTS_OF_A_COLUMN),
            Covariate(HISTORY, (self.last_action + 1).astype(np.uint8), n_actions),
            _of_steps(self.spell),
        ]
        if log.steps.max() > 1:
            found.append(_of_steps(np.roll(log.steps, 1)))
        of_states = np.eye(n_states)[1:] if n_states <= _FEW else [rank[:-1] / n_states]
        of_actions = np.eye(n_actions)[1:] if n_actions <= _FEW else [np.arange(n_actions).clip(0, 1.0)]
        for tables, codes in ((of_states, rows.state), (of_actions, rows.action)):
            for values in tables:
                # The square root keeps apart the small shares of a rare action.
                levels = np.sqrt(self.past_mean(values, codes).clip(0, 1)) * (_SHARE_LEVELS - 1)
                found.append(Covariate(HISTORY, levels.astype(np.uint8), _SHARE_LEVELS, _KNOTS_OF_A_SHARE))
        period = rows.time * min(1, (_LEVELS - 1) / max(rows.time.max(), 1)) + 0.5
        return [*found, Covariate(PERIOD, period.astype(np.int16), _LEVELS, _KNOTS_OF_TIME)]

    @cached_property
    def _n_earlier(self) -> np.ndarray:
        return self._past_sum(np.ones(len(self.is_first), np.float32)) + _PRIOR_ROWS

    def _past_sum(self, amounts: np.ndarray) -> np.ndarray:
        # Each arm's first row takes away the total of the arm before, so that the running sum stays small.
        changes = np.zeros(len(amounts))
        changes[1:] = amounts[:-1]
        changes[self._starts[1:]] -= np.add.reduceat(amounts, self._starts, dtype=float)[:-1]
        return changes.cumsum(out=changes).astype(np.float32)


def of_column(title: str, variable: Variable) -> Covariate:
    """Return a column of the log as a covariate."""
    n_values = len(variable.values)
    if isinstance(variable.values, list):
        return Covariate(repr(title), variable.codes, n_values)
    n_levels = min(n_values, _LEVELS)
    level = np.arange(n_values + 1) * n_levels // max(n_values, 1)
    return Covariate(repr(title), level.astype(np.int16)[variable.codes], n_levels, _KNOTS_OF_A_COLUMN)


def _of_steps(steps: np.ndarray) -> Covariate:
    codes = _CLASS_OF_STEPS[(steps + 0.5).clip(0, len(_CLASS_OF_STEPS) - 1).astype(np.uint8)]
    return Covariate(HISTORY, codes, int(_CLASS_OF_STEPS[-1]))


def _latest(is_marked: Flags) -> Ints:
    """Return for each row [rows] the latest one up to it that `is_marked`. The first must be."""
    return np.maximum.accumulate(np.arange(len(is_marked), dtype=np.int32) * is_marked)
