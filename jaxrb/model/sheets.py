"""The rows of text in a CSV file or an .xlsx workbook, before anything is known of their meaning."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime, time
from functools import partial
from typing import Any, NamedTuple

from jaxrb.model.errors import InputError
from jaxrb.model.limits import MAX_UNPACKED_BYTES, require_file_size
from jaxrb.model.numbers import StoredNumber
from jaxrb.model.text import decode

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]


class Sheet(NamedTuple):
    """One place to look for a header: a sheet of a workbook, or a CSV file split at one separator.

    `top` gives the first few rows and `rows` all of them. A workbook has no `separator`.
    """

    top: Callable[[], Iterator[Row]]
    rows: Callable[[], Iterator[Row]]
    separator: str | None


def is_workbook(data: bytes) -> bool:
    """Told by content, since exports are often given the wrong suffix."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheets(data: bytes, encoding: str | None) -> list[Sheet]:
    if is_workbook(data):
        return _workbook_sheets(data)
    text = decode(data, encoding)
    top = "".join(itertools.islice(io.StringIO(text, newline=None), _HEADER_WITHIN))
    return [Sheet(partial(_records, top, mark), partial(_records, text, mark), mark) for mark in _SEPARATORS]


def _records(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any("\n" in cell.strip() and separator in cell for cell in cells):
                raise InputError(f"line {line}: a quote is opened and not closed")
            yield Row(line, tuple(cell.strip() for cell in cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _workbook_sheets(data: bytes) -> list[Sheet]:
    import openpyxl  # slow to import, and most files are not workbooks

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        require_file_size(unpacked, "the workbook, unpacked,", MAX_UNPACKED_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which we never read
            # With data_only, a formula gives the value that was saved with it. None is ever run.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, all with the same meaning
        raise InputError(f"this is not a readable .xlsx workbook ({error})") from None
    return [
        Sheet(partial(_cells, sheet, _HEADER_WITHIN), partial(_cells, sheet, None), None)
        for sheet in book.worksheets
    ]


def _cells(sheet: Any, most_rows: int | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs save a wrong size, which would cut the table short
    try:
        for line, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), most_rows), 1):
            yield Row(line, tuple(map(_cell_text, values)))
    except Exception as error:  # as above
        raise InputError(f"the sheet {sheet.title!r} is not readable ({error})") from None


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    return StoredNumber(int(value) if float(value).is_integer() and abs(value) < 1e15 else value)
