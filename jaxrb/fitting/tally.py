"""Count a log's transitions and rewards by group of arms, which is the evidence that a fit rests on."""

import math

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.fitting.means import Observations, distinct, summarise
from jaxrb.io.logs.read import Log
from jaxrb.model.evidence import Evidence

# A type's arms are dealt into at most so many groups. Resampling those is as good as resampling the arms,
# and the file stays small. With many states there are fewer groups, and below the least only one.
_MOST_GROUPS = 200
_LEAST_GROUPS = 30
_MOST_ENTRIES = 10**6


class Tally:
    """Counts a `log` for a model with the `shape` (K, S, A), in which each arm is of the `kind` [arms].

    If the log names no arms, `kind` has an entry for each row, and each type is one group.
    """

    def __init__(self, log: Log, kind: Ints, shape: tuple[int, ...]) -> None:
        self._log = log
        self._shape = shape
        self._choice = log.rows.state * shape[2] + log.rows.action
        if log.rows.arm is None:
            self._group = kind
            self.type_of_group = np.arange(shape[0])
            return
        most = _MOST_GROUPS
        if len(self._choice) > _MOST_ENTRIES:
            most = min(most, _MOST_ENTRIES // self._n_different_transitions(kind[log.rows.arm]))
        arms = np.bincount(kind, minlength=shape[0])
        n_groups = np.minimum(arms, most if most >= _LEAST_GROUPS else 1)
        serial = np.argsort(np.argsort(kind, kind="stable")) - (arms.cumsum() - arms)[kind]
        group_of_arm = (n_groups.cumsum() - n_groups)[kind] + serial % n_groups[kind]
        self._group = group_of_arm.astype(np.int32)[log.rows.arm]
        self.type_of_group = np.repeat(np.arange(shape[0]), n_groups)

    def evidence(self, weights: Floats | None = None) -> Evidence:
        """Return the counts. Any `weights` [rows] are of each row, and of the transition from it."""
        rows = self._log.rows
        moves = self._log.moves
        _, n_states, n_actions = self._shape
        n_groups = len(self.type_of_group)
        used = moves.next_state >= 0
        one_step = self._group[used], rows.state[used], rows.action[used], moves.next_state[used]
        multi_step = self._group[moves.origin], rows.state[moves.origin], moves.path, moves.target
        rewards = Observations(np.zeros((5, 0)), np.zeros((n_states, n_actions)))
        if rows.reward is not None:
            rewards = self.observations(rows.reward, weights)
        short, long = (None if weights is None else weights[which] for which in (used, moves.origin))
        return Evidence(
            type_of_group=self.type_of_group,
            one_step=_counted(one_step, (n_groups, n_states, n_actions, n_states), short),
            multi_step=_counted(multi_step, (n_groups, n_states, max(len(moves.paths), 1), n_states), long),
            paths=moves.paths,
            rewards=rewards.table,
            reward_variance=rewards.variance,
            absorbing=np.flatnonzero(self._log.absorbing),
        )

    def observations(self, values: Floats, weights: Floats | None = None) -> Observations:
        """Sum up a column of rewards or costs [rows], over the rows that have one, a state and an action."""
        rows = self._log.rows
        is_known = ~np.isnan(values) & (rows.state >= 0) & (rows.action >= 0)
        used = slice(None) if is_known.all() else is_known
        weight = None if weights is None else weights[used]
        return summarise(
            self._group[used], self._choice[used], values[used], weight, self.type_of_group, self._shape
        )

    def _n_different_transitions(self, kind: Ints) -> int:
        next_state = self._log.moves.next_state
        keys = (kind * (self._shape[1] * self._shape[2]) + self._choice) * self._shape[1] + next_state
        return max(int(np.count_nonzero(np.bincount(keys[next_state >= 0]))), 1)


def _counted(columns: tuple[Ints, ...], sizes: tuple[int, ...], weights: Floats | None) -> Ints | Floats:
    """Return each different row of the `columns`, and how often it occurs, as [5, n]."""
    keys, same = distinct(np.ravel_multi_index(columns, sizes), math.prod(sizes))
    return np.stack([*np.unravel_index(keys, sizes), np.bincount(same, weights)])
