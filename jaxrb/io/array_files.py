"""Read named arrays from .npz and .mat files. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxrb.base.arguments import as_written
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_UNPACKED_BYTES, require_entries, require_file_size
from jaxrb.model.catalogue.paper import Fields
from jaxrb.model.distributions import is_sparse
from jaxrb.model.layouts import ListByAction

_VECTORS = ("r0", "r1", "start", "states", "types", "actions", "counts", "alpha")
_SCALARS = ("alpha", "name", "layout", "format_version", "at_most", "hidden", "cooldown", "max_uses")


def npz_fields(data: bytes, wanted: Collection[str]) -> Fields:
    """Read the arrays whose lower-case names are `wanted`."""
    fields = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                key = member.filename.removesuffix(".npy")
                if key.lower() in wanted:
                    require_file_size(member.file_size, f"{key}, unpacked,", MAX_UNPACKED_BYTES)
                    fields[key] = _tidy(key, _read_npy(key, io.BytesIO(archive.read(member))))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, all with the same meaning
        raise InputError(f"this is not a readable .npz file ({error})") from None
    return fields


def mat_fields(data: bytes, wanted: Collection[str]) -> Fields:
    """Read the variables whose lower-case names are `wanted`."""
    from scipy.io import loadmat, whosmat

    fields = {}
    try:
        for part in _mat_parts(data, wanted):
            for key, shape, kind in whosmat(part):
                if key.lower() in wanted:
                    if kind != "sparse":
                        require_entries(key, shape)
                    fields[key] = _tidy(key, loadmat(part, variable_names=[key], spmatrix=False)[key])
        return fields
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("this is a MATLAB 7.3 file: save it again with save(..., '-v7')") from None
    except Exception as error:  # as above
        raise InputError(f"this is not a readable .mat file ({error})") from None


def _mat_parts(data: bytes, wanted: Collection[str]) -> Iterator[io.BytesIO]:
    """Yield the wanted variables as files of their own, since SciPy cannot list a file with an object."""
    from scipy.io.matlab import loadmat, matfile_version, varmats_from_mat, whosmat

    if matfile_version(io.BytesIO(data))[0] != 1:  # the one format that has objects and can be read
        yield io.BytesIO(data)
        return
    for name, part in varmats_from_mat(io.BytesIO(data)):
        if name == "None":  # what an older SciPy calls an object, whose first field holds its real name
            with suppress(LookupError, AttributeError, TypeError, ValueError):
                name = loadmat(part)[name][0][0].decode()
        if name.lower() in wanted:
            try:
                whosmat(part)
            except TypeError:  # only an object has no shape
                raise InputError(
                    f"{name} is a MATLAB object, which only MATLAB can read: save it as a plain array, "
                    "or its strings with cellstr"
                ) from None
            yield part


def _read_npy(key: str, file: io.BytesIO) -> np.ndarray:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{key} holds pickled Python objects, which are never loaded: save a plain array")
    require_entries(key, shape)
    require_file_size(math.prod(shape) * dtype.itemsize, f"{key}, unpacked,", MAX_UNPACKED_BYTES)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _tidy(key: str, array: Any) -> Any:
    """Undo the wrapping of array files: sparse matrices, cells, and vectors or scalars as matrices."""
    if is_sparse(array) and key.lower() in ("p0", "p1"):
        return array
    if is_sparse(array):
        require_entries(key, array.shape)
        array = array.toarray()
    if array.dtype.kind == "V":
        raise InputError(f"{key} is a struct: save its fields as variables of their own")
    if array.dtype.kind == "S":
        array = np.char.decode(array)
    if key.lower() == "alpha":
        array = as_written(array)
    if key.lower() in _SCALARS and array.size == 1:
        return array.item()
    if key.lower() in _VECTORS and array.size == max(array.shape, default=1):
        items = [np.asarray(item).item() if np.size(item) == 1 else item for item in array.ravel()]
        return [int(item) if isinstance(item, float) and item.is_integer() else item for item in items]
    return _cells(array, squeeze=key.lower() == "r") if array.dtype.hasobject else array


def _cells(array: np.ndarray, squeeze: bool) -> ListByAction:
    """A cell array with a cell for each action, or with a row of such cells for each type.

    MATLAB has no vectors, so `squeeze` makes them of the cells that are a single row or column.
    """

    def content(cell: Any) -> Any:
        if not (squeeze and 1 in cell.shape):
            return cell
        return (cell.toarray() if is_sparse(cell) else cell).ravel()

    if array.size == max(array.shape):
        return ListByAction(map(content, array.ravel()))
    return ListByAction([content(cell) for cell in row] for row in array)
