"""Read the columns of a log that are not the model's own, such as a patient's age or region."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.labels import state_label
from jaxrb.base.limits import MAX_FEATURES
from jaxrb.base.text import loose_text
from jaxrb.io.columns import Column, Columns
from jaxrb.io.logs.labels import is_missing, one_for_each_arm, read_measurements
from jaxrb.io.logs.options import Labels, LogOptions, listed_headings
from jaxrb.io.numbers import decimal_mark, is_number
from jaxrb.io.table import Table, heading
from jaxrb.model.features import Feature

# A column with more different labels than this is free text, or a name.
MOST_LABELS = 300
_LOOKED_AT = 200
_FEW = 12


class Variable(NamedTuple):
    """Holds a column of numbers or of labels.

    Attributes:
        values: its different numbers in rising order, or its different labels without regard to case.
        codes: [rows] each row's place among those. A missing value is one past the last.
    """

    values: Floats | list[str]
    codes: Ints


class OtherColumns:
    """Finds the columns of a `table` that are neither `wanted` by the model nor ignored.

    Attributes:
        places: where each is in the header, by its heading.
        adjusted, features: the headings of those that the options `adjust` and `features` name.
    """

    def __init__(self, table: Table, wanted: list[str], options: LogOptions) -> None:
        self._table = table
        taken = {*table.places_of(wanted), *table.places("reward")}
        ignored = {"", *map(heading, table.ignored)}
        self.places: dict[str, int] = {}
        for place, title in enumerate(table.header.cells):
            if place not in taken and heading(title) not in ignored:
                self.places[f"{title} (column {place + 1})" if title in self.places else title] = place
        self.adjusted = self._named("adjust", options.adjust if options.adjusts else None)
        self.features = self._named("features", options.features)
        if len(self.features) > MAX_FEATURES:
            raise InputError(f"features names {len(self.features)} columns, and the limit is {MAX_FEATURES}")
        if self.features and "arm" not in wanted:
            raise InputError("features are traits of an arm, so they need the column 'arm'")

    def read(
        self, found: Columns, arms: Column | None, rows: Ints
    ) -> tuple[dict[str, Variable | str], list[Feature]]:
        """Return each column's values in these `rows` [n], or why it has none. Also return the features."""
        variables: dict[str, Variable | str] = {}
        features = []
        mark = usual_mark(column.texts for column in (*found.by_name.values(), *found.others.values()))
        for title, place in self.places.items():
            try:
                if place not in found.others:
                    raise InputError(
                        f"the column {title!r} must be a flat sequence with a short value for each row"
                    )
                values, codes = _variable(found.others[place], partial(_cell, found, title), mark)
            except InputError as reason:
                if title in self.adjusted + self.features:
                    raise
                variables[title] = str(reason)
                continue
            if title in self.features and arms is not None:
                of_arm = _feature_codes(Variable(values, codes), arms, title, found.place)
                codes = of_arm[arms.codes]
                labels = values if isinstance(values, list) else None
                numbers = np.append(values if labels is None else np.arange(len(labels)), np.nan)
                features.append(Feature(title, labels, numbers[of_arm]))
            variables[title] = Variable(values, codes[rows])
        return variables, sorted(features, key=lambda feature: self.features.index(feature.name))

    def _named(self, name: str, given: Labels) -> list[str]:
        header = self._table.header
        titles = []
        for wanted in listed_headings(self._table, name, given):
            same = [
                title for title, at in self.places.items() if heading(header.cells[at]) == heading(wanted)
            ]
            if len(same) > 1:
                raise InputError(f"line {header.line}: the column {wanted!r} appears twice")
            if not same:
                raise InputError(
                    f"{name} names {wanted!r}, but that column is ignored, or is one of the model's own"
                )
            titles += same
        return [*dict.fromkeys(titles)]


def _cell(found: Columns, title: str, row: Any) -> str:
    return f"{found.place(row)}, {title}"


def _feature_codes(variable: Variable, arms: Column, title: str, place: Callable[[Any], str]) -> Ints:
    """Return each arm's code [arms]. Its value may stand on all of its rows, or on some."""
    values, codes = variable
    is_given = codes < len(values)
    if not is_given.any():
        raise InputError(f"the feature {title!r} has no value in any row")
    what = (
        f"values of the feature {title!r}. A feature must not change: name such a column in "
        f"{option('adjust')} instead"
    )
    of_arm = one_for_each_arm(codes, is_given, arms, place, what)
    return np.where(of_arm < 0, len(values), of_arm).astype(np.int32)


def _variable(column: Column, place: Callable[[Any], str], mark: str | None) -> Variable:
    """Read a `column` as numbers if it has nothing else, and otherwise as labels.

    Raises:
        InputError: if it is free text, or has a few words among many numbers, which are likely to be slips.
    """
    texts = [text for text in column.texts[:_LOOKED_AT] if not is_missing(text)]
    n_numbers = sum(map(is_number, texts))
    if 2 * n_numbers >= len(texts):
        try:
            return _as_numbers(column, place, mark)
        except InputError:
            if n_numbers > _FEW:
                raise
    if len(column.texts) <= 10 * MOST_LABELS:
        labels, codes = column.relabelled(label_of)
        if len(labels) <= MOST_LABELS:
            return Variable(labels, np.where(codes < 0, len(labels), codes))
    raise InputError(f"{place(0)}: this column has over {MOST_LABELS} different labels, as free text does")


def usual_mark(columns: Iterable[list[str]]) -> str | None:
    """Return the decimal mark that the cells of a file's `columns` use, if they show one and only one."""
    marks = {decimal_mark(text for text in texts[:_LOOKED_AT] if is_number(text)) for texts in columns} - {
        None
    }
    return marks.pop() if len(marks) == 1 else None


def label_of(text: str) -> str:
    """Return a label in the form in which it is compared. That of a missing value is empty."""
    return "" if is_missing(text) else loose_text(state_label(text)).removesuffix(".")


def _as_numbers(column: Column, place: Callable[[Any], str], mark: str | None) -> Variable:
    each_text = Column(column.texts, np.arange(len(column.texts)))
    numbers = read_measurements(each_text, lambda at: place(np.argmax(column.codes == at)), mark)
    values = np.unique(numbers[~np.isnan(numbers)])
    return Variable(values, np.searchsorted(values, numbers).astype(np.int32)[column.codes])
