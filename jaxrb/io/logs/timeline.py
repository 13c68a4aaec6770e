"""Put each arm's rows in order of time, with the number of steps from each row to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.io.columns import Column
from jaxrb.io.logs.grid import Spacing, Step, choose_step, count_steps
from jaxrb.io.logs.times import Order, Reading, read_times

# In a regular log at least this share of the pairs are one step apart.
_REGULAR = 0.9
# A date with its year and its day swapped scatters a log over so many times its true length, or more.
_SCATTER = 3
# Few real logs run for more days than this.
_LONG_LOG = 18 * 365


class Timeline(NamedTuple):
    """Holds a log's rows in order of arm and time.

    Attributes:
        rows: [n] their numbers, without those that repeat an arm and a time.
        steps: [n] how many steps later the arm's next row is. It is −1 for an arm's last row.
        repeats: [2, m] the rows that are left out, each under the row with the same arm and time.
        step: the length of a step, or None if no arm has two rows.
        is_rounded: whether the times were rounded to whole steps.
        time: [n] the steps since the log's start, which need not be whole. It is None if `step` is.
    """

    rows: Ints
    steps: Ints
    repeats: Ints
    step: Step | None
    is_rounded: bool
    time: Floats | None = None


def find_timeline(
    arm: Ints, time: Column, order: Order | None, spacing: Spacing, place: Callable[[Any], str]
) -> tuple[Timeline, list[str]]:
    """Return the timeline of the rows with these `arm` [n] and `time`, and any warnings.

    Where dates can be read in several orders, and that matters, it takes the one that makes sense of the
    log. It asks if more than one does.
    """
    readings = read_times(time.texts, order, lambda at: f"{place(np.argmax(time.codes == at))}, time")
    # The shortest comes first, so that it names the step if all agree on the rest.
    readings.sort(key=_length)
    timelines = [_timeline(arm, time.codes, reading, spacing) for reading in readings]
    left = [at for at in range(len(readings)) if not _is_outdone(at, readings, timelines)]
    left = left or [*range(len(readings))]
    first = left[0]
    example = f"{time.texts[0]!r:.60}"
    orders = [readings[at].order for at in left]
    if any(not _agree(timelines[first], timelines[at]) for at in left[1:]) or orders == [Order.NO_YEAR]:
        raise InputError(_question(orders, example))
    notes: list[str] = []
    if orders == [Order.YEAR_FIRST] and len(readings) > 1:
        remedy = option("dayfirst", True)
        text = f"Dates such as {example} were read with the year first. If that is wrong, give {remedy}."
        notes.append(Note(Code.TIMES_INTERPRETED, text))
    return timelines[first], notes


def _length(reading: Reading) -> float:
    return float(np.ptp(next(iter(reading.scales.values()))))


def _agree(one: Timeline, other: Timeline) -> bool:
    return np.array_equal(one.rows, other.rows) and np.array_equal(one.steps, other.steps)


def _is_outdone(at: int, readings: list[Reading], timelines: list[Timeline]) -> bool:
    """Return whether a reading that takes another number for the year makes far better sense of the log.

    Day and month are never told apart like that, since both readings are common and often both are regular.
    """
    regularity = [np.sum(one.steps == 1) / max(np.sum(one.steps >= 0), 1) for one in timelines]
    days = [*map(_length, readings)]

    def is_scattered(one: int, beside: int) -> bool:
        is_long = days[one] > _LONG_LOG or readings[one].order is Order.YEAR_FIRST
        return is_long and days[one] > _SCATTER * days[beside]

    def beats_it(other: int) -> bool:
        if {readings[other].order, readings[at].order} <= {Order.DAY_FIRST, Order.MONTH_FIRST}:
            return False
        if regularity[other] == 1 > regularity[at]:
            return True
        if readings[at].order is Order.NO_YEAR and other != at and days[other] < _LONG_LOG / 3:
            return True
        is_regular = regularity[other] >= _REGULAR and not is_scattered(other, at)
        return regularity[at] < _REGULAR and (is_regular or is_scattered(at, other))

    return any(map(beats_it, range(len(readings))))


def _question(orders: list[Order], example: str) -> str:
    if Order.NO_YEAR in orders:
        return f"times such as {example} may be days with no year: write each with its year in four digits"
    names = [order.value for order in Order if order in orders]
    what = "day and year" if Order.YEAR_FIRST in orders else "day and month"
    return (
        f"{what} could be swapped in times such as {example}, and that changes which rows follow which: "
        f"give {' or '.join(option(name, True) for name in names)}"
    )


def _timeline(arm: Ints, codes: Ints, reading: Reading, spacing: Spacing) -> Timeline:
    scales = reading.scales
    moments, rank = np.unique(scales.get("second", next(iter(scales.values()))), return_inverse=True)
    key = np.multiply(arm, len(moments), dtype=np.int64)
    key += rank.astype(np.int32)[codes]
    rows, repeats = _sorted(key)
    goes_on = np.append(np.diff(arm[rows]) == 0, False)
    steps = np.full(len(rows), -1, np.int32)
    if not goes_on.any():
        return Timeline(rows, steps, repeats, None, False)
    in_order = codes[rows]
    earlier = in_order[goes_on]
    later = in_order[1:][goes_on[:-1]]
    step = choose_step(scales, earlier, later, spacing)
    steps[goes_on], is_rounded = count_steps(scales, step, earlier, later)
    time = scales[step.unit] / step.size
    return Timeline(rows, steps, repeats, step, is_rounded, (time - time.min())[in_order])


def _sorted(key: Ints) -> tuple[Ints, Ints]:
    """Return the first row of each `key` [n] in order, and the `repeats` of a timeline."""
    rows = np.arange(len(key), dtype=np.int32)
    if key.max() < 4 * len(key):
        # Most arms have a row at most times, so each row can go straight to its place. That takes linear
        # time.
        slots = np.full(key.max() + 1, -1, np.int32)
        slots[key[::-1]] = rows[::-1]
        kept = slots[slots >= 0]
        again = rows[:0] if len(kept) == len(key) else np.flatnonzero(slots[key] != rows)
        return kept, np.stack([slots[key[again]], again])
    _, kept, group = np.unique(key, return_index=True, return_inverse=True)
    again = np.flatnonzero(kept[group] != rows)
    return kept, np.stack([kept[group[again]], again])
