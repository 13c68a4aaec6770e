"""Write a table, such as the day's list. Users' text stays text: no spreadsheet will run it as a formula."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxrb.base.storage import replace_file
from jaxrb.base.text import printable, spreadsheet_safe


def as_csv(columns: Mapping[str, Sequence[Any]], for_terminal: bool = False) -> bytes:
    """Return the `columns` as CSV. For a terminal, control characters are spelled out."""

    def safe(cell: object) -> object:
        return spreadsheet_safe(printable(cell) if for_terminal else cell) if isinstance(cell, str) else cell

    text = io.StringIO()
    rows = zip(*(map(safe, column) for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue().encode()


def write_list(path: Path, columns: Mapping[str, Sequence[Any]], sheet_name: str = "actions") -> None:
    """Write the `columns` to a workbook or a CSV file, as the suffix of `path` says."""
    replace_file(
        path, _as_workbook(columns, sheet_name) if path.suffix.lower() == ".xlsx" else as_csv(columns)
    )


def _as_workbook(columns: Mapping[str, Sequence[Any]], sheet_name: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook(write_only=True)
    content = io.BytesIO()
    sheet = book.create_sheet(sheet_name)

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, printable(value) if ILLEGAL_CHARACTERS_RE.search(value) else str(value))
        text.data_type = "s"
        return text

    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        sheet.append([cell(value) for value in row])
    book.save(content)
    return content.getvalue()
