"""Read the rows of text in a CSV file, a workbook or a Parquet file, before their meaning is known."""

import contextlib
import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from jaxrb.base.arguments import as_written
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_UNPACKED_BYTES, require_file_size
from jaxrb.io.numbers import StoredNumber
from jaxrb.io.parquet import open_parquet
from jaxrb.io.text_files import decode

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_PIECE = 2**20
_END = "\ufdd0"  # a code point that Unicode keeps out of all text


class Row(NamedTuple):
    """Holds the trimmed `cells` of a row, and the `line` that it begins on."""

    line: int
    cells: tuple[str, ...]


class Sheet(NamedTuple):
    """Is one place to look for a header: a sheet of a workbook, or a CSV file split at one separator.

    `top` gives the first few rows and `rows` all of them. `records` gives the same cells faster, untrimmed
    and with no line numbers. Only a CSV file has a `separator` and a `text`, and only a workbook's sheet has
    a `title`. A Parquet file or a data frame has only its header as a row: `column_at` reads the column at
    a place in that.
    """

    top: Callable[[], Iterator[Row]]
    rows: Callable[[], Iterator[Row]]
    records: Callable[[], Iterator[Sequence[str]]]
    separator: str | None
    text: str = ""
    title: str | None = None
    is_hidden: bool = False
    column_at: Callable[[int], Any] | None = None


def sheet_of_columns(names: Sequence[Any], column_at: Callable[[int], Any]) -> Sheet:
    """Return the sheet of a source that is stored column by column."""
    header = partial(iter, [Row(0, tuple(map(str, names)))])
    return Sheet(header, header, partial(iter, []), None, column_at=column_at)


def is_workbook(data: bytes) -> bool:
    """Tell a workbook by its content, since exports are often given the wrong suffix."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def is_parquet(data: bytes) -> bool:
    """Tell a Parquet file by its content."""
    return data.startswith(b"PAR1") and b"\0" in data


def sheets(data: bytes, encoding: str | None) -> list[Sheet]:
    """Return a workbook's sheets, or a text file's content split at each separator that it may use."""
    if is_workbook(data):
        return _workbook_sheets(data)
    if is_parquet(data):
        return [sheet_of_columns(*open_parquet(data))]
    text = decode(data, encoding)
    return [
        Sheet(
            partial(_rows, text, mark, _HEADER_WITHIN),
            partial(_rows, text, mark),
            partial(_records, text, mark),
            mark,
            text,
        )
        for mark in _SEPARATORS
    ]


def _lines(text: str) -> Iterator[str]:
    """Yield lines with any ending, a piece at a time, since StringIO holds four bytes for a character."""
    begin = 0
    while begin < len(text):
        end = text.find("\n", begin + _PIECE) + 1 or len(text)
        yield from io.StringIO(text[begin:end], newline=None)
        begin = end


def _rows(text: str, separator: str, most_lines: int | None = None) -> Iterator[Row]:
    # A last line of our own comes out as a row, unless an open quote has swallowed it.
    lines = itertools.chain(itertools.islice(_lines(text), most_lines), ["\n", _END])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END] and most_lines is None:
                    raise InputError(f"line {line}: a quote is opened and not closed")
                return
            yield Row(line, tuple(cell.strip() for cell in cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line}: a quote is opened and not closed, or a cell is too long ({error})"
        ) from None


def _records(text: str, separator: str) -> Iterator[Sequence[str]]:
    reader = csv.reader(
        itertools.chain(_lines(text), ["\n", _END]), delimiter=separator, skipinitialspace=True
    )
    with contextlib.suppress(csv.Error):
        last = next(reader)
        for cells in reader:
            yield last
            last = cells
        if last == [_END]:
            return
    for _ in _rows(text, separator):  # reads it again, to raise the error with its line
        pass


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
        Sheet(
            partial(_cells, sheet, _HEADER_WITHIN),
            partial(_cells, sheet, None),
            partial(_sheet_records, sheet),
            separator=None,
            title=sheet.title,
            is_hidden=sheet.sheet_state != "visible",
        )
        for sheet in book.worksheets
    ]


def _cells(sheet: Any, most_rows: int | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs save a wrong size, which would cut the table short
    try:
        for line, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), most_rows), 1):
            yield Row(line, tuple(map(cell_text, values)))
    except Exception as error:  # as above
        raise InputError(f"the sheet {sheet.title!r} is not readable ({error})") from None


def _sheet_records(sheet: Any) -> Iterator[Sequence[str]]:
    return (row.cells for row in _cells(sheet, None))


def cell_text(value: object) -> str:
    """Write a value from a workbook or a data frame as a CSV file would. What is missing is empty."""
    value = as_written(value)
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise InputError(f"the value {value!r:.60} is not text in UTF-8") from None
    if isinstance(value, Decimal):
        is_whole = value.is_finite() and value == value.to_integral_value()
        value = int(value) if is_whole else float(value)
    if value is None or str(value) in ("<NA>", "NaT") or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, datetime) and value.time() == time() and value.tzinfo is None:
        return value.date().isoformat()
    if isinstance(value, timedelta):
        return f"{value / timedelta(days=1):.12f}".rstrip("0").rstrip(".") + " days"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    return StoredNumber(int(value) if float(value).is_integer() and abs(value) < 1e15 else value)
