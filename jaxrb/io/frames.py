"""Read the columns of a mapping, or of a data frame from pandas, polars or Arrow, as a file's are read."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxrb.base.errors import InputError
from jaxrb.io.columns import Column, Columns
from jaxrb.io.sheets import Row, Sheet, cell_text
from jaxrb.io.table import Table


def frame_table(source: Any, renamed: Mapping[str, str]) -> Table:
    """Make a table of a mapping's or a data frame's header, so that its columns are found as a file's are."""
    frame = _wrapped(source)
    header = Row(0, tuple(map(str, _names(frame))))
    return Table(Sheet(tuple, tuple, tuple, None, frame=frame), header, renamed)  # type: ignore[arg-type]


def frame_columns(table: Table, names: Sequence[str], others: Sequence[int]) -> Columns:
    """Do as `read_columns`, for a frame. Any of the `others` that is no proper column is left out."""
    frame = _wrapped(table.sheet.frame)
    keys = _names(frame)

    def coded(name: str, place: int) -> Column:
        if hasattr(frame, "keys"):
            return _coded_sequence(name, frame[keys[place]])
        return _coded_series(name, frame.get_column(keys[place]))

    by_name = {name: coded(name, place) for name, place in zip(names, table.places_of(names), strict=True)}
    lengths = {name: len(column.codes) for name, column in by_name.items()}
    if len(set(lengths.values())) > 1 or not lengths[names[0]]:
        raise InputError(f"the columns must have one length, and some rows, but have the lengths {lengths}")
    by_place = {}
    for place in others:
        with suppress(ValueError, TypeError):  # a mapping may hold anything beside its columns
            if len((column := coded("", place)).codes) == lengths[names[0]]:
                by_place[place] = column
    return Columns(by_name, "row {}".format, by_place)


def _wrapped(source: Any) -> Any:
    """Return a data frame as narwhals has it, whatever library it is from, and a mapping as it is."""
    if isinstance(source, Mapping):
        return source
    import narwhals.stable.v2 as narwhals  # most logs are files

    try:
        frame = narwhals.from_native(source, pass_through=True)
    except ValueError:  # pandas lets a heading repeat, which does no harm in a column that is not read
        return source
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not (isinstance(frame, narwhals.DataFrame) or hasattr(frame, "keys")):
        raise InputError(f"a log is a path, a mapping of columns or a data frame, not {source!r:.60}")
    return frame


def _names(frame: Any) -> list[Any]:
    return list(frame.keys() if hasattr(frame, "keys") else frame.columns)


def _coded_series(name: str, series: Any) -> Column:
    # As an array, whole numbers with gaps become floats, and Arrow gives a missing category another's label.
    needs_list = series.null_count() and not series.dtype.is_float()
    array = np.array(series.to_list(), object) if needs_list else series.to_numpy()
    # The values are taken from the series, since an array has lost their time zone.
    return _coded(name, array, lambda rows: series[rows].to_list())


def _coded_sequence(name: str, values: Any) -> Column:
    is_array = hasattr(values, "__array__")
    array = np.asarray(values) if is_array else np.array(values, object)
    if array.dtype.kind in "Mm":
        array = array.astype(f"{array.dtype.kind}8[us]")
    return _coded(name, array, lambda rows: array[rows].tolist())


def _coded(name: str, array: np.ndarray, values_at: Callable[[np.ndarray], list[Any]]) -> Column:
    """Number the different entries of `array` [rows], and write the first of each kind as text."""
    # Floats and times are told apart by their bits, since no NaN equals another.
    keys = array.view(f"i{array.itemsize}") if array.dtype.kind in "fMm" and array.itemsize <= 8 else array
    number: dict[Any, int] = defaultdict(itertools.count().__next__)
    try:
        codes = np.fromiter(map(number.__getitem__, keys.tolist()), np.int32, len(keys))
    except TypeError:
        raise InputError(f"the column {name!r} must be a flat sequence") from None
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    values = values_at(first_rows) if len(codes) else []
    return Column([cell_text(one.item() if isinstance(one, np.generic) else one) for one in values], codes)
