"""The options that say how a log is to be read, and the checks of their values."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.errors import InputError
from jaxrb.base.labels import split_labels
from jaxrb.base.text import first_few
from jaxrb.io.logs.times import Order
from jaxrb.io.numbers import read_number
from jaxrb.io.table import Table, heading
from jaxrb.model.distributions import finite_array

Labels = Iterable[Any] | str | None


class LogOptions(NamedTuple):
    """Holds the keywords of `fit` that bear on reading a log, as the user gave them, and these two.

    Attributes:
        unread: our names for the columns that this fit has no use for.
        named_states: the labels that the user has written out, which are states whatever they look like.
    """

    columns: object = None
    encoding: str | None = None
    rest: str | None = None
    dayfirst: bool = False
    monthfirst: bool = False
    yearfirst: bool = False
    every: float | str | None = None
    absorbing: Labels = None
    bins: float | Sequence[float] | str | None = None
    blank_action: str = "unknown"
    ignore: Labels = None
    hidden: bool = False
    adjust: Labels = None
    features: Labels = None
    leaving_reward: float | str | None = None
    state_after: bool = False
    carry_action: bool = False
    unread: Collection[str] = ()
    named_states: Collection[str] = ()

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "LogOptions":
        """Pick these options out of all the `keywords` of a call, and refuse those that contradict."""
        options = cls(**{name: keywords[name] for name in cls._fields if name in keywords})
        if options.blank_action not in ("rest", "unknown"):
            raise InputError(f"blank_action must be rest or unknown, not {options.blank_action!r:.60}")
        if len(orders := [order.value for order in Order if keywords.get(order.value)]) > 1:
            raise InputError(f"give {orders[0]} or {orders[1]}, not both")
        return options

    @property
    def order(self) -> Order | None:
        """The order of the parts of a date, if the user gave one."""
        return next((order for order in Order if getattr(self, order.value, False)), None)

    @property
    def blank_rests(self) -> bool:
        """Whether an empty action means rest."""
        return self.blank_action == "rest"

    @property
    def adjusts(self) -> bool:
        """Whether the fit may be adjusted at all."""
        return not (isinstance(self.adjust, str) and self.adjust.strip().lower() == "none")

    @property
    def bin_numbers(self) -> Floats | None:
        """The one width, or the edges, of the bins."""
        bins = self.bins
        if isinstance(bins, str):
            bins = [read_number(item.strip(), ".", "bins") for item in bins.split(",")]
        if bins is None:
            return None
        numbers = np.atleast_1d(finite_array("bins", bins, is_amount=True))
        if numbers.ndim > 1 or not numbers.size:
            raise InputError("bins must be one width, or a list of edges that rise")
        return numbers


def listed_labels(option: str, given: object, is_known: Callable[[str], bool]) -> list[str]:
    """Read an option that is a list of labels, or one label, or text with commas between them."""
    if isinstance(given, str):
        return split_labels(given, is_known)
    if isinstance(given, Iterable):
        return [*map(str, given)]
    if not isinstance(given, int | np.integer | None):
        raise InputError(f"{option} must be a list of labels, not {given!r:.60}")
    return [] if given is None else [str(given)]


def listed_headings(table: Table, name: str, given: Labels) -> list[str]:
    """Read the option with this `name`, which lists some of the table's columns."""
    headings = set(map(heading, table.header.cells))
    titles = listed_labels(name, given, lambda title: heading(title) in headings)
    if unknown := [title for title in titles if heading(title) not in headings]:
        raise InputError(
            f"{name} names {unknown[0]!r}, but the columns are {first_few(table.header.cells, 12)}"
        )
    return titles
