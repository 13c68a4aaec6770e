"""Read a table as spreadsheets and people write it: find its header, and pick out the columns by name."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxrb.base.arguments import option
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_ROWS
from jaxrb.base.text import first_few, to_half_width
from jaxrb.io.sheets import Row, Sheet, sheets

# One column may serve as both of these, as a score does.
_MAY_SHARE = {"state", "next_state", "reward"}


class Table(NamedTuple):
    """Holds a sheet and its header.

    Attributes:
        renamed: maps our name for a column to the user's heading.
        ignored: the headings of the columns that are not to be read.
        notes: warnings about how the table was found.
    """

    sheet: Sheet
    header: Row
    renamed: Mapping[str, str]
    ignored: Sequence[str] = ()
    notes: Sequence[str] = ()

    def places(self, column: str) -> list[int]:
        """Return where the header has this column, under the user's name for it or else under ours."""
        headings = [heading(cell) for cell in self.header.cells]
        taken = {heading(name) for ours, name in self.renamed.items() if not self._may_share(column, ours)}
        taken.update(map(heading, self.ignored))
        for wanted in (heading(self.renamed.get(column, column)), heading(column)):
            if wanted in headings and wanted not in taken:
                return [place for place, found in enumerate(headings) if found == wanted]
        return []

    def _may_share(self, column: str, other: str) -> bool:
        """Return whether `column` may be read from the heading that the user gave to `other`."""
        if column == "reward" and other != column and column not in self.renamed:
            return False  # a state that is headed "reward" is the reward too only if the user says so
        return column == other or ("reward" in (column, other) and {column, other} <= _MAY_SHARE)

    def places_of(self, columns: Sequence[str]) -> list[int]:
        """Return the one place of each of these `columns`, and refuse any that appears twice."""
        for column in columns:
            if len(self.places(column)) > 1:
                raise InputError(f"line {self.header.line}: the column {column!r} appears twice")
        return [self.places(column)[0] for column in columns]

    def rows(
        self,
        columns: Sequence[str],
        may_be_empty: Sequence[str] = (),
        others: Sequence[int] = (),
        most: int = MAX_ROWS,
    ) -> list[Row]:
        """Return the trimmed cells of `columns`, and then those at the places `others`, for each row.

        More than `most` rows under the header are refused.
        """
        header = self.header
        separator = self.sheet.separator
        places = [*self.places_of(columns), *others]
        rows: list[Row] = []
        for line, cells in self._rows_with(places):
            if line <= header.line or not any(cells) or cells == header.cells:
                continue
            if len(rows) == most:
                raise InputError(f"the table has more than the limit of {most:,} rows")
            if separator and any(cells[len(header.cells) :]):
                raise InputError(
                    f"line {line} has {len(cells)} cells, but the header has {len(header.cells)}: "
                    f"put quotes around a value that holds {separator!r}"
                )
            picked = tuple(cells[place] if place < len(cells) else "" for place in places)
            if not all(picked):
                self._require_filled(line, dict(zip(columns, picked, strict=False)), may_be_empty)
            rows.append(Row(line, picked))
        if not rows:
            raise InputError(f"there are no rows under the header on line {header.line}")
        return rows

    def _rows_with(self, places: Sequence[int]) -> Iterator[Row]:
        """Yield the sheet's rows. If it is stored by columns, only the cells at these `places` are filled."""
        column_at = self.sheet.column_at
        if column_at is None:
            return self.sheet.rows()
        from jaxrb.io.frames import coded_column  # --help reads this file, and does without NumPy

        columns: list[Iterable[str]] = [itertools.repeat("")] * len(self.header.cells)
        for place in set(places):
            texts, codes = coded_column(self.header.cells[place], column_at(place))
            columns[place] = map(texts.__getitem__, codes)
        return itertools.starmap(Row, enumerate(zip(*columns, strict=False), 1))

    def _require_filled(self, line: int, cells: dict[str, str], may_be_empty: Sequence[str]) -> None:
        formula = ", or holds a formula whose value was never saved" if self.sheet.title else ""
        for column, cell in cells.items():
            if not cell and column not in may_be_empty:
                raise InputError(f"line {line}: the column {column!r} is empty{formula}")


def find_table(
    data: bytes, columns: Sequence[str], encoding: str | None = None, renamed: Mapping[str, str] | None = None
) -> Table:
    """Find the table under the first row that holds all the `columns`. Hidden sheets are never read."""
    found: list[Table] = []
    closest = None
    fewest = list(columns)
    for sheet in sheets(data, encoding):
        for row in sheet.top():
            table = Table(sheet, row, renamed or {})
            missing = [column for column in columns if not table.places(column)]
            if not missing and sheet.title is None:
                return table
            if not missing:
                found.append(table)
                break
            if len(missing) < len(fewest) and not sheet.is_hidden:
                closest = row
                fewest = missing
    if visible := [table for table in found if not table.sheet.is_hidden]:
        return _first_of(visible)
    needed = ", ".join((renamed or {}).get(column, column) for column in columns)
    if found:
        raise InputError(
            f"only the hidden sheet {found[0].sheet.title!r} has the columns {needed}: "
            "unhide it if it is the one to read"
        )
    if closest:
        raise InputError(
            f"line {closest.line}: the header has no column {fewest[0]!r}; it needs {needed}. "
            f"If it has another name, give {option('columns', fewest[0] + '=NAME')}"
        )
    raise InputError(f"found no header with the columns {needed}")


def _first_of(tables: list[Table]) -> Table:
    """Return the first of a workbook's tables, with a warning that names any others."""
    first, *others = (repr(table.sheet.title) for table in tables)
    if not others:
        return tables[0]
    text = f"Only the sheet {first} was read, though the same columns are in {first_few(others)}."
    return tables[0]._replace(notes=[Note(Code.NOT_READ, text)])


def read_renaming(columns: object) -> dict[str, str]:
    """Read the option `columns`, which is a mapping, or text such as "state=from,cost=price"."""
    if columns is None:
        return {}
    error = InputError(f"columns must pair our names with the file's, as in cost=price, not {columns!r:.60}")
    if isinstance(columns, str):
        pairs = [item.partition("=")[::2] for item in re.split(",(?=[^,]*=)", columns)]
    elif isinstance(columns, Mapping):
        pairs = list(columns.items())
    else:
        raise error
    if not all(isinstance(name, str) and name.strip() for pair in pairs for name in pair):
        raise error
    return {ours.strip().lower(): theirs.strip() for ours, theirs in pairs}


def heading(cell: str) -> str:
    """Return a heading in the form in which it is compared: any case, and any way of joining words."""
    return re.sub(r"\(%\)|[\s_\-%]", "", to_half_width(cell).casefold())
