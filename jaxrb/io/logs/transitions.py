"""Find the transitions in a log's rows, and count by cause each row that is not used."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints, count_true
from jaxrb.model.evidence import LONGEST_PATH, NO_ROW

# A state on a scale of so many is not absorbing just because fewer arms than this ended there.
_LONG_SCALE = 10
_FEW_ENTRIES = 5


class Cause(Enum):
    """Names why a row is not used. The value is the key that results give it."""

    REPEATED = "repeated"
    NO_TIME = "no_time"
    SAME_STEP = "same_step"
    MISSING_STATE = "missing_state"
    STATE_AT_REST = "state_at_rest"
    BEYOND_READINGS = "beyond_readings"
    UNKNOWN_ACTION = "unknown_action"
    TOO_FAR_APART = "too_far_apart"
    LEAVES_ABSORBING = "leaves_absorbing"
    ONLY_READING = "only_reading"


class Rows(NamedTuple):
    """Holds a log's rows as numbers. Each array is [rows], but `cost` is [B, rows].

    `state` and `action` are positions among the labels, with −1 for one that is missing. `reward` and `cost`
    are NaN where they are missing. `time` counts steps from the log's start, and `source` is the row of the
    table that the action is from. `arm`, `kind`, `reward` and `time` are None if the log has no such column.
    """

    arm: Ints | None
    kind: Ints | None
    state: Ints
    action: Ints
    reward: Floats | None
    cost: Floats
    source: Ints
    time: Floats | None = None

    def only(self, rows: Ints | Flags) -> "Rows":
        """Return these `rows` alone."""
        return Rows(*(None if column is None else column[..., rows] for column in self))  # type: ignore[arg-type]


class Moves(NamedTuple):
    """Holds the transitions.

    Attributes:
        next_state: [rows] the state one step after each row, or −1 if that makes no transition.
        origin, target, path: [n] for each pair of readings that are several steps apart, the first one's row,
            the second one's state, and the number of its actions among the `paths`.
        paths: each different sequence of actions, with NO_ROW for a step that the log has no row for.
        unused: how many rows are not used, by cause.
    """

    next_state: Ints
    origin: Ints
    target: Ints
    path: Ints
    paths: list[list[int]]
    unused: dict[Cause, int]


def never_left(state: Ints, next_state: Ints, n_states: int, is_scale: bool) -> Flags:
    """Return the states [S] that the pairs of readings `state` and `next_state` [n] enter and never leave.

    The far end of a long scale, such as the highest mileage, is only where a few arms happened to be last.
    """
    moves = state != next_state
    is_left = np.bincount(state[moves], minlength=n_states) > 0
    found = ~is_left & (np.bincount(next_state, minlength=n_states) > 0)
    if is_scale and n_states >= _LONG_SCALE:
        found &= np.bincount(next_state[moves], minlength=n_states) >= _FEW_ENTRIES
    return found & is_left.any()


def successive_readings(state: Ints, steps: Ints) -> tuple[Ints, Ints]:
    """Return the first rows [n] and the second rows [n] of the pairs of an arm's successive readings."""
    if state.min() >= 0:
        first = np.flatnonzero(steps >= 0)
        return first, first + 1
    read = np.flatnonzero(state >= 0)
    is_same_arm = np.diff(_before(steps < 0)[read]) == 0
    return read[:-1][is_same_arm], read[1:][is_same_arm]


def one_row_a_step(rows: Rows, steps: Ints, absorbing: Flags) -> tuple[Rows, Ints]:
    """Of an arm's rows in one step, keep the first that acts, or else the first with a reading.

    An arm's move into an `absorbing` [S] state would never show again, so it is put off to the next step.
    """
    is_absorbed = np.append(absorbing, False)[rows.state]
    enters = np.append(is_absorbed[1:] & ~is_absorbed[:-1], False)
    steps = np.where((steps == 0) & enters, 1, steps)
    begins_step = np.append(True, steps[:-1] != 0)
    rank = np.where(rows.action > 0, 0, 3) + np.where(rows.state < 0, 2, 0) + np.where(rows.action < 0, 1, 0)
    kept = np.lexsort([rank, begins_step.cumsum()])[begins_step]
    return rows.only(kept), steps[steps != 0]


def moves_in_time(rows: Rows, steps: Ints, absorbing: Flags, hidden: bool, carries_action: bool) -> Moves:
    """Find the transitions in `rows` that are in order of arm and time, with `steps` [rows] to the next.

    If states are `hidden`, a row at rest has no reading to miss. If the log `carries_action`, a step with no
    row has the action of the row before it.
    """
    state = rows.state
    first, second = successive_readings(state, steps)
    length = steps[first].astype(np.int64)
    is_unknown = rows.action[first] < 0
    if (apart := np.flatnonzero(second - first > 1)).size:
        for total, amount in ((length, np.maximum(steps, 0)), (is_unknown, rows.action < 0)):
            running = _before(amount)
            total[apart] = running[second[apart]] - running[first[apart]]
    target = state[second]
    is_used, unused = _usable(state[first], target, is_unknown, absorbing)
    is_too_far = is_used & (length > LONGEST_PATH)
    is_used &= ~is_too_far

    is_alone = state >= 0
    is_alone[first] = False
    is_alone[second] = False
    unused[Cause.MISSING_STATE] = count_true(state < 0)
    if hidden:
        is_between = (
            np.cumsum(np.bincount(first, minlength=len(state)) - np.bincount(second, minlength=len(state)))
            > 0
        )
        unused[Cause.MISSING_STATE] = count_true((state < 0) & (rows.action != 0))
        unused[Cause.BEYOND_READINGS] = count_true((rows.action == 0) & ~is_between)
    unused[Cause.TOO_FAR_APART] = count_true(is_too_far)
    unused[Cause.ONLY_READING] = count_true(is_alone)

    next_state = np.full(len(state), -1, np.int32)
    next_state[first] = np.where(is_used & (length == 1), target, -1)
    long = np.flatnonzero(is_used & (length > 1))
    path, paths = _paths(rows.action, steps, first[long], length[long], carries_action)
    return Moves(next_state, first[long], target[long], path, paths, unused)


def moves_in_rows(rows: Rows, next_state: Ints, absorbing: Flags) -> Moves:
    """Find the transitions in `rows` that each have their `next_state`."""
    read = np.flatnonzero((rows.state >= 0) & (next_state >= 0))
    is_used, unused = _usable(rows.state[read], next_state[read], rows.action[read] < 0, absorbing)
    unused[Cause.MISSING_STATE] = len(next_state) - len(read)
    used = np.full(len(next_state), -1, np.int32)
    used[read[is_used]] = next_state[read[is_used]]
    return Moves(used, read[:0], read[:0], read[:0], [], unused)


def _usable(state: Ints, target: Ints, is_unknown: Flags, absorbing: Flags) -> tuple[Flags, dict[Cause, int]]:
    leaves = absorbing[state] & (target != state) & ~is_unknown
    unused = {
        Cause.UNKNOWN_ACTION: count_true(is_unknown),
        Cause.LEAVES_ABSORBING: count_true(leaves),
    }
    return ~(is_unknown | leaves), unused


def _before(amounts: np.ndarray) -> Ints:
    """Return the sum [n] of the `amounts` [n] before each."""
    return np.cumsum(amounts, dtype=np.int64) - amounts


def _paths(
    action: Ints, steps: Ints, origin: Ints, length: Ints, carries_action: bool
) -> tuple[Ints, list[list[int]]]:
    """Return the `path` [n] and the `paths` of the `length` [n] steps that begin at the rows `origin` [n]."""
    path = np.zeros(len(origin), np.int64)
    paths: list[list[int]] = []
    if not len(origin):
        return path, paths
    time = _before(np.where(steps < 0, 1, steps))
    for n_steps in np.unique(length).tolist():
        which = np.flatnonzero(length == n_steps)
        times = time[origin[which], None] + np.arange(n_steps)
        row = np.searchsorted(time, times, "right") - 1
        actions = np.where((time[row] == times) | carries_action, action[row], NO_ROW).astype(np.int8)
        _, first, same = np.unique(
            actions.view(f"V{n_steps}").ravel(), return_index=True, return_inverse=True
        )
        path[which] = len(paths) + same
        paths += actions[first].tolist()
    return path, paths
