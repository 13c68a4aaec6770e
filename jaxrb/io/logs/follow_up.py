"""Work out when each arm was observed: who left the log early, and what a row says of the steps around it."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Ints
from jaxrb.base.errors import InputError
from jaxrb.io.logs.transitions import Rows

# An arm has left if it has been away for longer than this share of the waits between rows.
_USUAL_WAITS = 0.99
# The log ends at the last time that this share of the arms reach, so that one wrong date does not prolong it.
_AT_THE_END = 0.02
_SAMPLE = 10**5
# Rows are one arm's unbroken history if this share of them begin where the one before ended.
_UNBROKEN = 0.95
_EVEN = 0.8
_ENOUGH_ROWS = 30


class Leaving(NamedTuple):
    """Says which arms left, where a row is that of the log.

    Attributes:
        could_leave: [rows] the rows that are early enough for the arm to have been missed afterwards.
        last_rows: [n] for each arm that left, its last row with an action.
        has_ended: [arms] whether an arm's rows stop before the log does, but for those in an absorbing state.
    """

    could_leave: Flags
    last_rows: Ints
    has_ended: Flags


def find_leaving(rows: Rows, steps: Ints, is_absorbed: Flags, is_rounded: bool) -> Leaving:
    """Find the arms that left, among `rows` in order of arm and time with `steps` [rows] to the next.

    One that was followed for as long as any other has completed its follow-up, and has not left. Nor has one
    whose last row `is_absorbed` [rows].
    """
    assert rows.time is not None and rows.arm is not None
    last = np.flatnonzero(steps < 0)
    first = np.append(0, last[:-1] + 1)
    # A rounded time may be a step out, and any other only a little.
    wait = np.quantile(_waits(steps), _USUAL_WAITS, method="higher") + (1 if is_rounded else -0.25)
    end, longest = (
        np.quantile(times, 1 - _AT_THE_END, method="higher")
        for times in (rows.time[last], rows.time[last] - rows.time[first])
    )
    deadline = np.minimum(end, rows.time[first] + longest) - wait
    could_leave = (rows.time <= np.repeat(deadline, last - first + 1)) & ~is_absorbed
    has_ended = np.zeros(rows.arm.max() + 1, bool)
    has_ended[rows.arm[last]] = (rows.time[last] <= end - wait) & ~is_absorbed[last]

    has_left = could_leave[last]
    with_action = np.append(-1, np.flatnonzero(rows.action >= 0))
    last_rows = with_action[np.searchsorted(with_action, last[has_left], "right") - 1]
    return Leaving(could_leave, last_rows[last_rows >= first[has_left]], has_ended)


def _waits(steps: Ints) -> Ints:
    waits = steps[steps > 0]
    return waits[:: len(waits) // _SAMPLE + 1] if len(waits) else np.ones(1, int)


def with_leaving(rows: Rows, steps: Ints, last_rows: Ints, left: int) -> tuple[Rows, Ints]:
    """End each arm that left after one of the `last_rows` [n] with a row in the state numbered `left`."""
    wait = int(np.median(_waits(steps)))
    is_final = steps[last_rows] < 0
    copies = np.ones(len(steps), np.int64)
    copies[last_rows[is_final]] = 2
    source = np.repeat(np.arange(len(steps)), copies)
    after = (copies.cumsum() - copies)[last_rows] + 1
    rows = rows.only(source)
    steps = steps[source]
    steps[after[is_final] - 1] = wait
    # Rows with no action may follow the last one that has any. The arm has left in all of them.
    latest = np.zeros(len(steps), np.int64)
    latest[after] = 1
    ends = np.flatnonzero(steps < 0)
    has_left = latest.cumsum() > np.searchsorted(ends[np.searchsorted(ends, after)], np.arange(len(steps)))
    rows.state[has_left] = left
    _clear_actions(rows, has_left, -1)
    return rows, steps


def with_states_first(rows: Rows, steps: Ints, carries_action: bool) -> tuple[Rows, Ints]:
    """Rewrite `rows` whose state was measured after their action, so that each state comes before one.

    The action moves to the step before its row. If the arm has no row in that step, it gets one with no
    state.
    """
    copies = np.where(steps > 1, 2, 1)
    own = np.repeat(np.arange(len(steps)), copies)
    is_added = np.append(False, own[1:] == own[:-1])
    is_last = steps[own] < 0
    is_waiting = (steps[own] > 1) & ~is_added
    moved = rows.only(np.where(is_last | is_waiting, own, own + 1))
    assert rows.time is not None
    moved = moved._replace(
        state=np.where(is_added, -1, rows.state[own]),
        time=rows.time[own] + np.where(is_added, steps[own] - 1, 0),
    )
    _clear_actions(moved, is_last, -1)
    if not carries_action:
        _clear_actions(moved, is_waiting, 0)
    return moved, np.where(is_added, 1, steps[own] - is_waiting).astype(np.int32)


def _clear_actions(rows: Rows, which: Flags, action: int) -> None:
    """Make these rows rest, or with −1 have no action. What they earned is then not known."""
    rows.action[which] = action
    rows.cost[:, which] = np.nan if action < 0 else 0
    if rows.reward is not None:
        rows.reward[which] = np.nan


def are_uneven_steps(rows: Rows, next_state: Ints, steps: Ints) -> bool:
    """Return whether rows with a `next_state` follow one another at unequal times, though each is one step.

    Raises:
        InputError: if the times are what the log is about, since they depend on the state or the action.
    """
    at = np.flatnonzero((steps >= 0) & (next_state >= 0) & (rows.state >= 0) & (rows.action >= 0))
    if len(at) < _ENOUGH_ROWS or np.mean(next_state[at] == rows.state[at + 1]) < _UNBROKEN:
        return False
    if np.mean(steps[at] == np.median(steps[at])) >= _EVEN:
        return False
    choice = rows.state[at] * (int(rows.action.max()) + 1) + rows.action[at]
    count = np.bincount(choice)
    means = (np.bincount(choice, steps[at]) / np.maximum(count, 1))[count >= _ENOUGH_ROWS]
    if (next_state[at] == rows.state[at]).any() and means.max(initial=0) <= 2 * means.min(initial=np.inf):
        return True
    raise InputError(
        "each row has a next_state, so it would count as one step. But the times between rows are very "
        "unequal, as those of spells are, and the fit would lose how long each state lasts. Write a row "
        "for each arm and step, with its state at that time. If a row really is one step, give "
        f"{option('ignore', 'time')}"
    )
