"""Check that users' numbers are probability distributions, and say why when they are not."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxrb.base.arguments import as_written
from jaxrb.base.arrays import Floats
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_DENSE_STATES, MAX_ENTRIES, require_entries, require_nonzeros
from jaxrb.model.transitions import suits_an_array

_SILENT_SLACK = 1e-6
_ALWAYS_ROUNDING = 1e-3
_NEVER_ROUNDING = 0.05
# An array of up to this many entries is read with its zeros, however it was given.
_SMALL_ARRAY = 2**20


def finite_array(name: str, value: object, is_amount: bool = False, may_forbid: bool = False) -> Floats:
    """Return a float64 copy of `value`, which must be a regular array of finite real numbers.

    A sparse matrix, or a list that holds sparse matrices, is made dense. Amounts of budget must add up
    exactly, so they are read `as_written`. Rewards `may_forbid` an action by being −inf.
    """
    try:
        array = np.array(_dense(name, value))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name} has the wrong shape: its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        for place, item in np.ndenumerate(np.array(value, dtype=object)):
            if isinstance(item, str | bytes | complex) or not hasattr(item, "__float__"):
                raise InputError(f"{name}{_subscript(place)} is {item!r:.60}, which is not a real number")
    try:
        array = np.asarray(as_written(array) if is_amount else array).astype(np.float64, copy=False)
    except OverflowError:
        raise InputError(f"{name} holds a number that is too large") from None
    is_valid = array < np.inf if may_forbid else np.isfinite(array)
    if not is_valid.all():
        place = tuple(np.argwhere(~is_valid)[0])
        raise _not_finite(name, place, float(array[place]))
    return array


def probability_array(name: str, value: Any) -> Any:
    """Do as `finite_array` does, but return a sparse array in COO format if `value` is large and sparse."""
    entries = _sparse_entries(name, value)
    if entries is None:
        return finite_array(name, value)
    require_nonzeros(entries.nnz)
    if entries.dtype.kind not in "biuf":
        raise InputError(f"{name} holds numbers that are not real")
    for wrong in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise _not_finite(name, tuple(axis[wrong] for axis in entries.coords), entries.data[wrong])
    entries = sparse.coo_array((entries.data.astype(np.float64), entries.coords), entries.shape)
    return entries.toarray() if math.prod(entries.shape) <= _SMALL_ARRAY else entries


def stacked(arrays: Sequence[Any], axis: int) -> Any:
    """Stack arrays of one shape along a new `axis`. The result is sparse if any of them is."""
    if not any(map(is_sparse, arrays)):
        return np.stack(arrays, axis)
    parts = [sparse.coo_array(array) for array in arrays]
    coords = [np.concatenate(places) for places in zip(*(part.coords for part in parts), strict=True)]
    coords.insert(axis, np.repeat(np.arange(len(parts)), [part.nnz for part in parts]))
    shape = (*parts[0].shape[:axis], len(parts), *parts[0].shape[axis:])
    return sparse.coo_array((np.concatenate([part.data for part in parts]), tuple(coords)), shape)


def as_rows(P: Any) -> Any:
    """Return an array [..., S] as a matrix [n, S], which is in CSR format if `P` is sparse."""
    rows = P.reshape(math.prod(P.shape[:-1]), P.shape[-1])
    return sparse.csr_array(rows) if is_sparse(rows) else rows


def row_sums(rows: Any) -> Floats:
    """Return the sums [n] of the `rows` [n, S], which may be sparse.

    A stored digest rests on their last bits. So rows that would fit in an array are added up as one.
    """
    if not is_sparse(rows) or math.prod(rows.shape) > MAX_ENTRIES or rows.shape[1] > MAX_DENSE_STATES:
        return np.asarray(rows.sum(1))
    batch = _SMALL_ARRAY // rows.shape[1]
    starts = range(0, rows.shape[0], batch)
    return np.concatenate([rows[start : start + batch].toarray().sum(1) for start in starts])


def normalised(rows: Any, place: Callable[[int], str]) -> tuple[Any, list[str]]:
    """Scale the `rows` [n, S] to sum to 1. Also return a warning if any was off by more than float error.

    They are an array, or a sparse matrix in CSR format. `place` names a row for the messages.
    """
    if rows.min() < 0:
        row, column = (axis[0] for axis in (rows < 0).nonzero())
        raise InputError(f"{place(row)} has the negative probability {rows[row, column]:g} at entry {column}")
    sums = row_sums(rows)
    off = np.flatnonzero(np.abs(sums - 1) > _SILENT_SLACK)
    for row in off[np.abs(sums[off] - 1) > _ALWAYS_ROUNDING].tolist():
        if not _within_rounding(rows[[row]].data if is_sparse(rows) else rows[row]):
            raise InputError(f"{place(row)} sums to {sums[row]:.10g}, not 1{_hint(rows, sums, row)}")
    notes = []
    if off.size:
        others = f", as were {off.size - 1} more" if off.size > 1 else ""
        notes.append(f"{place(off[0])} sums to {sums[off[0]]:.10g} and was renormalised{others}.")
    if not is_sparse(rows):
        return rows / sums[:, None], notes
    scaled = rows.data / np.repeat(sums, np.diff(rows.indptr))
    return sparse.csr_array((scaled, rows.indices, rows.indptr), rows.shape), notes


def could_be_distributions(P: Any, may_be_empty: bool) -> bool:
    """Return whether the sums along the last axis are near enough to 1 for rounding to explain it.

    Where actions can be forbidden, their rows `may_be_empty`.
    """
    sums = as_rows(P).sum(1) if is_sparse(P) else P.sum(-1)
    is_near_one = np.abs(sums - 1) <= _NEVER_ROUNDING + _SILENT_SLACK
    return bool((is_near_one | (may_be_empty & (sums == 0))).all())


def is_sparse(value: object) -> bool:
    """Return whether `value` is one of SciPy's sparse matrices."""
    return hasattr(value, "toarray")


def _sparse_entries(name: str, value: Any, depth: int = 0) -> sparse.coo_array | None:
    """Return the non-zeros of a sparse array, of a list of such, or of a large array that is mostly zeros."""
    if is_sparse(value):
        return sparse.coo_array(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        n_nonzeros = int(np.count_nonzero(value))
        if value.size <= _SMALL_ARRAY or suits_an_array(value.size, n_nonzeros, value.shape[-1]):
            return None
        require_nonzeros(n_nonzeros)
        coords = np.nonzero(value)
        return sparse.coo_array((value[coords], coords), value.shape)
    if depth == 2 or not _may_hold_matrices(value):
        return None
    parts = [_sparse_entries(name, item, depth + 1) for item in value]
    if all(part is None for part in parts):
        return None
    arrays = [
        finite_array(name, item) if part is None else part for item, part in zip(value, parts, strict=True)
    ]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{name} has the wrong shape: its matrices differ in size")
    return stacked(arrays, 0)


def _may_hold_matrices(value: Any) -> bool:
    if type(value) is list and set(map(type, value)) <= {int, float}:  # a file's long rows of plain numbers
        return False
    is_list = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    return is_list and getattr(value, "ndim", 1) > 0


def _not_finite(name: str, place: tuple[int, ...], number: float) -> InputError:
    what = "NaN" if np.isnan(number) else "infinite"
    return InputError(f"{name}{_subscript(place)} is {what}: every entry must be a finite number")


def _dense(name: str, value: Any, copies: tuple[int, ...] = ()) -> Any:
    """Make sparse matrices dense.

    `copies` are the lengths of the lists around `value`, for the size limit.
    """
    if is_sparse(value):
        require_entries(name, (*copies, *value.shape))
        return value.toarray()
    if _may_hold_matrices(value) and len(copies) < 2:
        return [_dense(name, item, (*copies, len(value))) for item in value]
    return value


def look_like_percentages(sums: np.ndarray) -> bool:
    """Return whether the `sums` [n] of some rows are all about 100."""
    return bool(np.allclose(sums, 100, rtol=_NEVER_ROUNDING))


def _within_rounding(row: Floats) -> bool:
    """Return whether a true distribution, rounded to the digits shown, could give this row."""
    error = round(float(row.sum()) - 1, 6)
    if abs(error) <= _ALWAYS_ROUNDING:
        return True
    for digits in (2, 3, 4):
        if np.allclose(row, row.round(digits), rtol=0, atol=1e-7):
            reach = min(round(np.count_nonzero(row) * 0.5 * 10.0**-digits, 6), _NEVER_ROUNDING)
            return -reach < error <= reach  # halves round up
    return False


def _hint(rows: Any, sums: Floats, row: int) -> str:
    if rows.shape[0] == rows.shape[1] and np.allclose(rows.sum(0), 1, atol=0.02):
        return ". The columns sum to 1, so the matrix looks transposed: a row is the state an arm leaves"
    if look_like_percentages(sums):
        return ". These look like percentages: divide them by 100"
    if sums[row] == 0:
        return ". If arms stay in this state, give it probability 1 of moving to itself"
    return ""


def _subscript(place: tuple[int, ...]) -> str:
    return "".join(f"[{index}]" for index in place)
