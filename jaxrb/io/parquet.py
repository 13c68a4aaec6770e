"""Read a Parquet file one column at a time, so that a column that nobody needs costs nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_FILE_BYTES, MAX_ROWS, require_file_size

# Labels, numbers and times take less than this, on average. A column of long free text takes more.
_MOST_BYTES_PER_ROW = 64


def open_parquet(data: bytes) -> tuple[list[str], Callable[[int], Any]]:
    """Return the names of the columns, and a function that reads the one at a place, as an Arrow array."""
    import pyarrow  # slow to import, and most files are not Parquet
    from pyarrow import parquet

    with _readable():
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        names = file.schema_arrow.names
    metadata = file.metadata
    if metadata.num_rows > MAX_ROWS:
        raise InputError(f"the file has more than the limit of {MAX_ROWS:,} rows")
    groups = [*map(metadata.row_group, range(metadata.num_row_groups))]

    def column_at(place: int) -> Any:
        name = names[place]
        leaves = [at for at, path in enumerate(file.reader.column_paths) if path[0] == name]
        chunks = [group.column(at) for group in groups for at in leaves]
        most = MAX_FILE_BYTES + _MOST_BYTES_PER_ROW * metadata.num_rows
        require_file_size(
            sum(one.total_uncompressed_size for one in chunks), f"the column {name!r}, unpacked,", most
        )
        # Text that repeats is stored once, and must stay so. Arrow cannot read the other encodings that way.
        is_coded = all(one.has_dictionary_page and not _has_deltas(one) for one in chunks)
        with _readable():
            reader = parquet.ParquetFile(
                pyarrow.BufferReader(data), metadata=metadata, read_dictionary=leaves if is_coded else None
            )
            table = reader.read([name])
        return table.column(table.schema.get_all_field_indices(name)[names[:place].count(name)])

    return names, column_at


def _has_deltas(chunk: Any) -> bool:
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)


@contextmanager
def _readable() -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"this is not a readable Parquet file ({error})") from None
