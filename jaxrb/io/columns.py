"""Read long tables column by column. Each different cell is kept once, so a million rows stay small."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_ROWS
from jaxrb.io.frames import coded_column
from jaxrb.io.sheets import Sheet
from jaxrb.io.table import Table

_ROWS_AT_ONCE = 512
_LONG_TEXT = 2**22


class Column(NamedTuple):
    """Holds one column, whose row i is `texts[codes[i]]`."""

    texts: list[str]
    codes: np.ndarray

    def relabelled(self, tidy: Callable[[str], str]) -> "Column":
        """Tidy each text, merge those that become equal, and sort them.

        They are sorted by value if all are whole numbers. A text that becomes empty gets the code −1.
        """
        tidied = [tidy(text) for text in self.texts]
        texts = sorted(set(tidied) - {""})
        if all(text.removeprefix("-").isdecimal() and len(text) < 19 for text in texts):
            texts.sort(key=int)
        number = {text: at for at, text in enumerate(texts)}
        codes = np.array([*(number.get(text, -1) for text in tidied), -1], np.int32)
        is_unchanged = np.array_equal(codes[:-1], np.arange(len(tidied)))
        return Column(texts, self.codes if is_unchanged else codes[self.codes])

    def only(self, rows: np.ndarray) -> "Column":
        """Return these `rows` alone, and the texts that they use."""
        if len(rows) == len(self.codes):
            return self
        used = np.bincount(self.codes[rows] + 1, minlength=len(self.texts) + 1)[1:] > 0
        codes = np.append(used.cumsum() - 1, -1).astype(np.int32)
        return Column(list(itertools.compress(self.texts, used)), codes[self.codes[rows]])

    def holds(self, text: str) -> np.ndarray:
        """Return which rows [n] hold this `text`."""
        if text not in self.texts:
            return np.zeros(len(self.codes), bool)
        return np.array([own == text for own in self.texts])[self.codes]


class Columns(NamedTuple):
    """Holds columns by name, and `others` by their place in the header.

    `place(row)` says where a row is in its source, slowly, for error messages.
    """

    by_name: dict[str, Column]
    place: Callable[[Any], str]
    others: dict[int, Column]

    def only(self, rows: np.ndarray) -> "Columns":
        """Return these `rows` alone."""
        return Columns(
            {name: column.only(rows) for name, column in self.by_name.items()},
            lambda row: self.place(int(rows[row])),
            {place: column.only(rows) for place, column in self.others.items()},
        )


def read_columns(table: Table, names: Sequence[str], others: Sequence[int]) -> Columns:
    """Read the columns with these `names`, and those at the places `others`, of the rows under the header.

    A row is left out if the named columns are blank in it, or repeat the header.
    """
    places = table.places_of(names)
    sheet = table.sheet
    if sheet.column_at:
        return _by_column(sheet.column_at, dict(zip(names, places, strict=True)), others)
    skipped = 1 + next(at for at, row in enumerate(sheet.top()) if row.line == table.header.line)

    def line_of(record: int) -> str:
        return f"line {next(itertools.islice(sheet.rows(), skipped + record, None)).line}"

    wanted = [*places, *others]
    read = _by_arrow(table, wanted, skipped) or _by_records(table, wanted, skipped, line_of)
    columns = read[: len(places)]
    if not columns[0].texts:
        raise InputError(f"there are no rows under the header on line {table.header.line}")
    blank = np.logical_and.reduce([column.holds("") for column in columns])
    headings = (table.header.cells[place] for place in places)
    repeated = np.logical_and.reduce(
        [column.holds(text) for column, text in zip(columns, headings, strict=True)]
    )
    kept = np.flatnonzero(~(blank | repeated))
    if not kept.size:
        raise InputError(f"there are no rows under the header on line {table.header.line}")
    by_name = dict(zip(names, columns, strict=True))
    return Columns(by_name, line_of, dict(zip(others, read[len(places) :], strict=True))).only(kept)


def _by_column(column_at: Callable[[int], Any], places: dict[str, int], others: Sequence[int]) -> Columns:
    """Read a data frame or a Parquet file. Any of the `others` that is no proper column is left out."""
    by_name = {name: Column(*coded_column(name, column_at(place))) for name, place in places.items()}
    lengths = {name: len(column.codes) for name, column in by_name.items()}
    n_rows = max(lengths.values())
    if not n_rows or set(lengths.values()) != {n_rows}:
        raise InputError(f"the columns must have one length, and some rows, but have the lengths {lengths}")
    by_place = {}
    for place in others:
        with suppress(ValueError, TypeError):  # a mapping may hold anything beside its columns
            if len((column := Column(*coded_column("", column_at(place)))).codes) == n_rows:
                by_place[place] = column
    return Columns(by_name, "row {}".format, by_place)


def _by_arrow(table: Table, places: list[int], skipped: int) -> list[Column] | None:
    """Read a long CSV file several times as fast. Return None unless it has no quotes and no ragged row."""
    text = table.sheet.text
    if len(text) < _LONG_TEXT or '"' in text:
        return None
    _require_few_rows(max(map(text.count, "\n\r")) - skipped)  # before they take any memory
    import pyarrow  # slow to import, which only a long file repays
    from pyarrow import csv

    names = [str(place) for place in range(len(table.header.cells))]
    coded = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    wanted = [*dict.fromkeys(names[place] for place in places)]
    try:
        read = csv.read_csv(
            pyarrow.BufferReader(text.encode()),
            csv.ReadOptions(use_threads=False, block_size=2**24, skip_rows=skipped, column_names=names),
            csv.ParseOptions(delimiter=table.sheet.separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(wanted, coded), include_columns=wanted),
        ).unify_dictionaries()
    except pyarrow.ArrowInvalid:
        return None
    _require_few_rows(read.num_rows)
    arrays = (read.column(names[place]).combine_chunks() for place in places)
    return [
        Column([*map(str.strip, one.dictionary.to_pylist())], np.from_dlpack(one.indices).copy())
        for one in arrays
    ]


def _by_records(table: Table, places: list[int], skipped: int, line_of: Callable[[int], str]) -> list[Column]:
    width = len(table.header.cells)
    records = itertools.islice(table.sheet.records(), skipped, None)
    numbers: list[dict[str, int]] = [defaultdict(itertools.count().__next__) for _ in places]
    parts: list[list[np.ndarray]] = [[np.zeros(0, np.int32)] for _ in places]
    for done in itertools.count(0, _ROWS_AT_ONCE):
        batch = list(itertools.islice(records, _ROWS_AT_ONCE))
        if not batch:
            break
        _require_few_rows(done + len(batch))
        if set(map(len, batch)) != {width}:
            batch = [
                _to_width(cells, width, table.sheet, done + at, line_of) for at, cells in enumerate(batch)
            ]
        for place, number, part in zip(places, numbers, parts, strict=True):
            part.append(
                np.fromiter(map(number.__getitem__, map(itemgetter(place), batch)), np.int32, len(batch))
            )
    return [
        Column([_trimmed(text) for text in number], np.concatenate(part))
        for number, part in zip(numbers, parts, strict=True)
    ]


def _require_few_rows(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(f"the log has more than the limit of {MAX_ROWS:,} rows")


def _trimmed(text: str) -> str:
    return text.strip() if type(text) is str else text  # a StoredNumber must stay one


def _to_width(
    cells: Sequence[str], width: int, sheet: Sheet, record: int, line_of: Callable[[int], str]
) -> Sequence[str]:
    if sheet.separator and any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{line_of(record)} has {len(cells)} cells, but the header has {width}: "
            f"put quotes around a value that holds {sheet.separator!r}"
        )
    return [*cells, *[""] * width][:width]
