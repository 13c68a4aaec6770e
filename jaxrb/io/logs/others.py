"""Read the columns of a log that are not the model's own, such as a patient's age or region."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.text import loose_text, to_half_width
from jaxrb.io.columns import Column
from jaxrb.io.logs.labels import is_missing, read_measurements

# A column with more different labels than this is free text, or a name.
MOST_LABELS = 300
_LOOKED_AT = 200
_FEW = 12
_LIKE_A_NUMBER = re.compile(r"[-+−(]?[0-9.,'’ ]*[0-9][0-9.,]*(e[-+]?[0-9]+)?\s?[%)]?")


class Variable(NamedTuple):
    """Holds a column of numbers or of labels.

    Attributes:
        values: its different numbers in rising order, or its different labels without regard to case.
        codes: [rows] each row's place among those. A missing value is one past the last.
    """

    values: Floats | list[str]
    codes: Ints


def read_variable(column: Column, place: Callable[[Any], str]) -> Variable:
    """Read a `column` as numbers if it has nothing else, and otherwise as labels.

    Raises:
        InputError: if it is free text, or has a few words among many numbers, which are likely to be slips.
    """
    texts = [text for text in column.texts[:_LOOKED_AT] if not is_missing(text)]
    n_numbers = sum(bool(_LIKE_A_NUMBER.fullmatch(to_half_width(text).lower())) for text in texts)
    if 2 * n_numbers >= len(texts):
        try:
            return _as_numbers(column, place)
        except InputError:
            if n_numbers > _FEW:
                raise
    if len(column.texts) <= 10 * MOST_LABELS:
        labels, codes = column.relabelled(label_of)
        if len(labels) <= MOST_LABELS:
            return Variable(labels, np.where(codes < 0, len(labels), codes))
    raise InputError(f"{place(0)}: this column has over {MOST_LABELS} different labels, as free text does")


def label_of(text: str) -> str:
    """Return a label in the form in which it is compared. That of a missing value is empty."""
    return "" if is_missing(text) else loose_text(text)


def _as_numbers(column: Column, place: Callable[[Any], str]) -> Variable:
    each_text = Column(column.texts, np.arange(len(column.texts)))
    numbers = read_measurements(each_text, lambda at: place(np.argmax(column.codes == at)))
    values = np.unique(numbers[~np.isnan(numbers)])
    return Variable(values, np.searchsorted(values, numbers).astype(np.int32)[column.codes])
