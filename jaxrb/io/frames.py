"""Read the columns of a mapping, or of a data frame from pandas, polars or Arrow, as a file's are read."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrb.base.arguments import as_written
from jaxrb.base.errors import InputError
from jaxrb.io.sheets import Sheet, cell_text, sheet_of_columns

# The different texts of a column, and each row's place [rows] among them.
Coded = tuple[list[str], np.ndarray]


def frame_sheet(source: Any) -> Sheet:
    """Make a sheet of a mapping or a data frame. Columns go by their place, since a name may repeat."""
    if _is_a(source, "pyarrow", "Table"):
        return sheet_of_columns(source.column_names, source.column)
    if _is_a(source, "pandas", "DataFrame"):
        levels = [at for at, name in enumerate(source.index.names) if name not in (None, *source.columns)]
        frame = source.reset_index(levels, allow_duplicates=True) if levels else source
        return sheet_of_columns(frame.columns, lambda place: frame.iloc[:, place])
    if not isinstance(source, Mapping):
        import narwhals.stable.v2 as narwhals  # most logs are files

        frame = narwhals.from_native(source, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, narwhals.DataFrame):
            return sheet_of_columns(frame.columns, lambda place: frame[:, place].to_native())
    if not hasattr(source, "keys"):
        raise InputError(f"a log is a path, a mapping of columns or a data frame, not {source!r:.60}")
    keys = list(source.keys())
    return sheet_of_columns(keys, lambda place: source[keys[place]])


def coded_column(name: str, values: Any) -> Coded:
    """Number the different `values` of a sequence or of any library's series, and write each as text."""
    if _is_a(values, "pyarrow", "ChunkedArray") and hasattr(values.type, "index_type"):
        # It has numbered them itself, and to write out a long text for every row could take gigabytes.
        whole = values.unify_dictionaries().combine_chunks()
        keys = whole.indices.cast("int64").fill_null(-1).to_numpy()
        return _coded(name, keys, lambda rows: whole.take(rows).to_pylist())
    if not isinstance(values, list | tuple | np.ndarray):
        import narwhals.stable.v2 as narwhals

        series = narwhals.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, narwhals.Series):
            return _coded_series(name, series)
    array = np.asarray(values) if hasattr(values, "__array__") else np.array(values, object)
    if array.dtype.kind in "Mm":
        array = array.astype(f"{array.dtype.kind}8[us]")
    return _coded(name, array)


def _is_a(value: Any, library: str, class_name: str) -> bool:
    """Do as `isinstance`, but without importing a library that the user has not."""
    return isinstance(value, getattr(sys.modules.get(library), class_name, ()))


def _coded_series(name: str, series: Any) -> Coded:
    # As an array, whole numbers with gaps become floats, and so do decimals.
    needs_list = series.dtype.is_decimal() or (series.null_count() and not series.dtype.is_float())
    array = np.fromiter(series.to_list(), object) if needs_list else series.to_numpy()
    # Times are taken from the series, since an array has lost their time zone.
    return _coded(name, array, (lambda rows: series[rows].to_list()) if array.dtype.kind in "Mm" else None)


def _coded(name: str, array: np.ndarray, values_at: Callable[[np.ndarray], list[Any]] | None = None) -> Coded:
    """Number the different entries of `array` [rows], and write the first of each kind as text."""
    # Floats and times are told apart by their bits, since no NaN equals another.
    keys = array.view(f"i{array.itemsize}") if array.dtype.kind in "fMm" and array.itemsize <= 8 else array
    number: dict[Any, int] = defaultdict(itertools.count().__next__)
    try:
        codes = np.fromiter(map(number.__getitem__, keys.tolist()), np.int32, len(keys))
    except TypeError:
        raise InputError(f"the column {name!r} must be a flat sequence") from None
    if not len(codes):
        return [], codes
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    values = values_at(first_rows) if values_at else as_written(array[first_rows]).tolist()
    plain = (one.item() if isinstance(one, np.generic) and one.dtype.kind != "f" else one for one in values)
    return [*map(cell_text, plain)], codes
