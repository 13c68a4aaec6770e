"""CSV as spreadsheets and people write it: find the separator and the header, and read numbers."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxrb.model.errors import InputError

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}({}[0-9]{{3}})+"
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}\b)")


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]


def read_table(text: str, columns: tuple[str, ...]) -> list[Row]:
    """The trimmed cells of `columns`, for each row under the header. Other columns are ignored."""
    wanted = [_heading(column) for column in columns]
    separator, header = _find_header(text, columns)
    headings = [_heading(cell) for cell in header.cells]
    for column, heading in zip(columns, wanted, strict=True):
        if headings.count(heading) > 1:
            raise InputError(f"line {header.line}: the column {column!r} appears twice")
    places = [headings.index(heading) for heading in wanted]

    rows = []
    for line, cells in _records(text, separator):
        if line <= header.line or not any(cells) or cells == header.cells:
            continue
        if any(cells[len(headings) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(headings)}: "
                f"put quotes around a value that holds {separator!r}"
            )
        picked = tuple(cells[place] if place < len(cells) else "" for place in places)
        if not all(picked):
            raise InputError(f"line {line}: the column {columns[picked.index('')]!r} is empty")
        rows.append(Row(line, picked))
    if not rows:
        raise InputError(f"there are no rows under the header on line {header.line}")
    return rows


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the cells use, or None if they hold none or only the likes of 1,234."""
    for cell in map(_bare, cells):
        marks = [character for character in cell if character in ".,"]
        if marks and not re.fullmatch(_GROUPED.format(re.escape(marks[-1])) + "%?", cell):
            return marks[-1]
    return None


def read_number(cell: str, mark: str | None, place: str) -> float:
    """A number written with the file's decimal mark, perhaps as a percentage."""
    text = _bare(cell)
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if mark is None and re.fullmatch(_GROUPED.format("[.,]"), text):
        if "," in text:
            raise InputError(f"{place}: {cell!r} may be a decimal or thousands: write it without the comma")
        mark = "."
    whole, point, fraction = text.partition(mark or ".")
    if re.fullmatch(_GROUPED.format(r"\." if mark == "," else ","), whole):
        whole = re.sub("[.,]", "", whole)
    elif mark == "," and _NUMBER.fullmatch(text) and "." in text:
        raise InputError(f"{place}: {cell!r} has a decimal point, but other numbers have a decimal comma")
    text = whole + ("." if point else "") + fraction
    if not _NUMBER.fullmatch(text) or abs(float(text)) == float("inf"):
        mixed = ": other numbers have a decimal point" if _NUMBER.fullmatch(text.replace(",", ".")) else ""
        raise InputError(f"{place}: {cell!r:.60} is not a finite number{mixed}")
    # Shifting the text, not dividing, makes 33.3% the very float that 0.333 is.
    return float(f"{text}e-2") if percent and "e" not in text.lower() else float(text) / 100**percent


def _bare(cell: str) -> str:
    """The cell without spaces between thousands, and with a plain minus for an accountant's (3) or 3-."""
    cell = _SPACED_THOUSANDS.sub("", cell.replace("−", "-"))
    return re.sub(r"^(?:\(([0-9.,]+)\)|([0-9.,]+)-)$", r"-\1\2", cell)


def _heading(cell: str) -> str:
    return re.sub(r"\(%\)|[\s_\-%]", "", cell.casefold())


def _records(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any("\n" in cell.strip() and separator in cell for cell in cells):
                raise InputError(f"line {line}: a quote is opened and not closed")
            yield Row(line, tuple(cell.strip() for cell in cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _find_header(text: str, columns: tuple[str, ...]) -> tuple[str, Row]:
    """The separator and the first row that holds every column."""
    closest, fewest = Row(1, ()), list(columns)
    top = list(itertools.islice(io.StringIO(text, newline=None), _HEADER_WITHIN))
    for separator in _SEPARATORS:
        for row in _records("".join(top), separator):
            headings = {_heading(cell) for cell in row.cells}
            missing = [column for column in columns if _heading(column) not in headings]
            if not missing:
                return separator, row
            if len(missing) < len(fewest):
                closest, fewest = row, missing
    needed = ", ".join(columns)
    if closest.cells:
        raise InputError(f"line {closest.line}: the header has no column {fewest[0]!r}; it needs {needed}")
    raise InputError(f"found no header with the columns {needed}")
