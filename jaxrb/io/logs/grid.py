"""Choose the length of a step, and count the steps between an arm's rows, which may be unevenly spaced.

Every function takes *pairs* of an arm's successive rows, as the positions [n] of the `earlier` and of the
`later` time among the log's different times.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints, count_true
from jaxrb.base.errors import InputError
from jaxrb.base.text import to_half_width
from jaxrb.io.logs.times import Scales
from jaxrb.io.numbers import read_number

_SUFFIXES = {"": ("", 1), "h": ("second", 3600), "d": ("day", 1), "w": ("day", 7), "m": ("month", 1)}
_SUFFIXES["y"] = "month", 12
# The lengths that people choose, on each scale.
_USUAL: dict[str, list[float]] = {
    "": [size * 10.0**power for power in range(-6, 12) for size in (1, 2, 5)] + [0.25, 7, 14, 30, 365.25],
    "second": [60 * minutes for minutes in (1, 5, 10, 15, 30, 60, 120, 180, 240, 360, 480, 720)],
    "day": [1, 7, 14, 28],
    "month": [1, 2, 3, 6, 12, 24],
}
_WORDS = {
    "second": [(3600, "hour"), (60, "minute"), (1, "second")],
    "day": [(7, "week"), (1, "day")],
    "month": [(12, "year"), (1, "month")],
}
# The step and the place of the grid are chosen on a sample of so many pairs.
_SAMPLE = 20_000
_PHASES = 28
# A distance that is within this share of a step from a whole number of steps leaves no doubt.
_CLEAR = 0.3
_ROUNDING = 1e-3
# Two rows in one step lose a reading, so that counts against a step as much as so many pairs count for it.
_CLASH_WEIGHT = 5


class Step(NamedTuple):
    """Holds the length of a step, as a `size` on the scale `unit`."""

    unit: str
    size: float

    def __str__(self) -> str:
        if not self.unit:
            return f"{self.size:.6g}"
        words = _WORDS[self.unit]
        length, word = next((pair for pair in words if self.size % pair[0] == 0), words[-1])
        return f"{self.size / length:.6g} {word}{'' if self.size == length else 's'}"


class Spacing(NamedTuple):
    """Holds the user's step, if any, and whether the log `skips_steps` as a rule, as one of calls does."""

    every: Step | None = None
    skips_steps: bool = False


def read_every(every: object) -> Step | None:
    """Read the option `every`, which is a number, or a number with h, d, w, m or y."""
    if every is None or isinstance(every, Step):
        return every
    match = re.fullmatch(r"([0-9.]+(?:e-?[0-9]+)?) ?([hdwmy]?)", to_half_width(str(every)).strip().lower())
    if not match or (size := read_number(match[1], ".", "every")) <= 0:
        raise InputError(
            f"every must be a number above 0, alone or with h, d, w, m or y, as in 1w, not {every!r:.60}"
        )
    unit, length = _SUFFIXES[match[2]]
    return Step(unit, size * length)


def _on_these_scales(step: Step, scales: Scales) -> Step:
    """Return the user's `step` on one of the `scales` that the times have, or refuse it."""
    if step.unit in scales:
        return step
    if len(scales) > 1:
        raise InputError(
            f"the times are dates, so every needs a unit, as in {step.size:g}d or {step.size:g}w"
        )
    if "" in scales:
        raise InputError("the times are plain numbers, so every must be a plain number too")
    raise InputError(f"the times count {next(iter(scales))}s, so every needs a unit of those, as in 1w or 1m")


def choose_step(scales: Scales, earlier: Ints, later: Ints, spacing: Spacing) -> Step:
    """Return the user's step, or one that divides nearly all the distances, or the best to round them to."""
    if spacing.every:
        return _on_these_scales(spacing.every, scales)
    sample = _sample(len(earlier))
    earlier = earlier[sample]
    later = later[sample]
    exact = {}
    rounded = {}
    for unit, times in scales.items():
        # A day or a month counts as whole, wherever in it a row falls.
        whole = np.floor(times) if unit in ("day", "month") and len(scales) > 1 else times
        distance = _to_four_digits(whole[later] - whole[earlier])
        if spacing.skips_steps and unit in ("", "day") and distance.all() and not (distance % 1).any():
            # The usual distance is then no step. If all are equal, plain numbers are taken to count steps.
            size: float | None = float(np.gcd.reduce(distance.astype(np.int64)))
            if unit == "" or size != 1:
                return Step(unit, 1 if unit == "" and not np.ptp(distance) else size or 1)
            exact[Step(unit, 1)] = np.mean(distance == 1)
        elif size := _common_divisor(distance):
            exact[Step(unit, size)] = np.mean(distance == size)
    if exact:
        return max(exact, key=exact.__getitem__)

    for unit, times in scales.items():
        usual = float(_to_four_digits(np.median(times[later] - times[earlier], keepdims=True))[0])
        sizes = [size for size in _USUAL[unit] if usual / 8 <= size <= 2 * usual]
        if usual > 0 and (unit != "month" or len(scales) == 1):
            sizes.append(round(usual) if unit == "day" and usual > 1 else usual)
        for size in sizes:
            steps = _count(times / size, earlier, later)
            fit = np.mean(steps == 1) - _CLASH_WEIGHT * np.mean(steps == 0)
            rounded[Step(unit, size)] = fit if size in _USUAL[unit] else fit - 0.1
    return max(rounded, key=rounded.__getitem__)


def count_steps(scales: Scales, step: Step, earlier: Ints, later: Ints) -> tuple[Ints, bool]:
    """Return the steps [n] between the rows of each pair, and whether the times were rounded to find them."""
    times = scales[step.unit]
    steps = _count(times / step.size, earlier, later)
    sample = _sample(len(earlier))
    versions = [times, np.floor(times)] if step.unit in ("day", "month") else [times]
    errors = ((one[later[sample]] - one[earlier[sample]]) / step.size - steps[sample] for one in versions)
    return steps, all(np.abs(error).max(initial=0) > _ROUNDING for error in errors)


def _sample(n_pairs: int) -> Ints:
    return (
        np.arange(n_pairs) if n_pairs <= _SAMPLE else np.random.default_rng(0).integers(n_pairs, size=_SAMPLE)
    )


def _to_four_digits(distance: Floats) -> Floats:
    """Round the distances that are not whole, since 0.3 − 0.2 is not 0.1 in floats."""
    if not (distance % 1).any():
        return distance
    return distance.round(3 - int(np.floor(np.log10(np.median(distance[distance > 0])))))


def _common_divisor(distance: Floats) -> float | None:
    """Return the longest step of which nearly every distance is a multiple, and many are a small multiple."""
    sizes, times = np.unique(distance, return_counts=True)
    commonest = np.sort(sizes[np.argsort(-times, kind="stable")[:8]])
    short = np.quantile(distance, 0.25, method="lower")
    for size in sorted({*commonest, *_to_four_digits(np.diff(commonest))} - {0}, reverse=True):
        multiple = sizes / size
        divides = (multiple > 0.5) & (
            np.abs(multiple - multiple.round()) <= _ROUNDING * np.minimum(multiple, 10)
        )
        is_usual = 2 * times[sizes == size].sum() >= times.max() or short <= 3 * size
        if is_usual and times[divides].sum() >= 0.95 * len(distance):
            return float(size)
    return None


def _count(times: Floats, earlier: Ints, later: Ints) -> Ints:
    """Return the whole steps [n] in each pair, from `times` that are in steps.

    If arms keep schedules of their own, it is best to round each distance. If they share one, as when visits
    fall on any weekday, it is best to round each time to a grid, whose lines lie where the fewest rows do.
    """

    def by_grid(phase: float | None, first: Ints, second: Ints) -> Ints:
        if phase is None:
            steps = times[second]
            steps -= times[first]
            np.rint(steps, out=steps)
        else:
            cell = np.floor(times - phase + 1e-9)
            steps = cell[second] - cell[first]
        return steps.clip(0, 2**30, out=steps).astype(np.int32)

    sample = _sample(len(earlier))
    first = earlier[sample]
    second = later[sample]
    distance = times[second] - times[first]
    if ((np.abs(distance - distance.round()) < _CLEAR) & (distance > 0.5)).all():
        return by_grid(None, earlier, later)

    def misfit(phase: float | None) -> tuple[int, int]:
        steps = by_grid(phase, first, second)
        return count_true(steps == 0), count_true(steps != 1)

    best = min([0.0, None, *np.arange(1, _PHASES) / _PHASES], key=misfit)
    # The calendar's own grid stands if nothing speaks against it, or if steps hold several rows on any grid.
    if misfit(0.0)[0] == 0 or 3 * misfit(best)[0] > len(first):
        best = 0.0
    return by_grid(best, earlier, later)
