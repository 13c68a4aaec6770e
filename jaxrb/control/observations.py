"""Read real arms' names, types and states, from Python values or from a table."""

from collections.abc import Callable, Mapping, Sequence, Set, Sized
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import as_written, option
from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.labels import label_numbers, number_of, state_label
from jaxrb.base.limits import MAX_TRACKED_ARMS
from jaxrb.base.text import canonical_text, counted, first_few, to_half_width
from jaxrb.control.history import History, needed_columns, read_history, require_columns
from jaxrb.control.newcomers import models_of_newcomers
from jaxrb.control.restrictions import Caps, read_available, read_caps
from jaxrb.io.logs.labels import is_missing
from jaxrb.io.numbers import StoredNumber, read_numbers
from jaxrb.io.sheets import cell_text
from jaxrb.io.table import find_table, heading, read_renaming
from jaxrb.io.text_files import read_bytes
from jaxrb.model.bandit import Bandit
from jaxrb.model.bins import bin_of
from jaxrb.model.evidence import LEFT
from jaxrb.model.rules import NEVER
from jaxrb.model.views import fit_of, own_states

# Says where the item at an index came from, for an error message.
Place = Callable[[int], str]

_MOST_LABELS_SHOWN = 12


class Observed(NamedTuple):
    """Holds what a controller is told in one call.

    Attributes:
        keys: each arm's name as it is remembered.
        types: [N] the number of each arm's type. One that a fitted model has never seen is one past the last,
            or with features further on, at its place among the `newcomers`.
        states: [N] the number of each arm's state.
        history: what the model's rules need to know besides.
        notes: warnings about how these were read.
        available: [N] whether each arm may be acted on.
        has_state: [N] whether its state is known. One that is not available may have only a stand-in.
        caps: the most actions for each group, if any.
        newcomers: [n, S, A, S] the P that features give the arms that the fit has not seen.
    """

    keys: Sequence[Any]
    types: Ints
    states: Ints
    history: History
    notes: list[str]
    available: Flags
    has_state: Flags
    caps: Caps | None
    newcomers: Floats | None


def read_arms(
    path: Path, bandit: Bandit, encoding: str | None, columns: object, available: str | None, caps: str | None
) -> tuple[list[str], Observed]:
    """Read a table with the columns arm and state, and those that the model and the options need.

    `available` is the heading of a column. Return the names as typed, and the arms.
    """
    model = fit_of(bandit).features
    with naming_source(path):
        table = find_table(read_bytes(path), ("arm", "state"), encoding, read_renaming(columns))
        optional = [*(["type"] if len(bandit.types) > 1 and not model else []), *needed_columns(bandit)]
        if caps is not None:
            optional.append("group")
        names = ["arm", "state", *filter(table.places, optional)]
        may_be_empty = [*needed_columns(bandit), "group", *(["state"] if bandit.hidden or available else [])]

        # These are known by the user's own headings, and one of them may also be the group.
        as_headed = table._replace(renamed={})
        if available is not None and not as_headed.places(available):
            raise InputError(
                f"available names {available!r}, but the columns are {first_few(table.header.cells, 12)}"
            )
        features = [one.name for one in (model.features if model else ()) if as_headed.places(one.name)]
        titles = [*features, *filter(None, [available])]
        rows = table.rows(names, may_be_empty, as_headed.places_of(titles), MAX_TRACKED_ARMS)
        by_place = [[row.cells[at] for row in rows] for at in range(len(names) + len(titles))]
        cells: dict[str, Any] = dict(zip(names, by_place, strict=False))
        by_title = dict(zip(titles, by_place[len(names) :], strict=True))
        if available is not None:
            cells["available"] = by_title[available]
        if features:
            cells["features"] = {title: by_title[title] for title in features}
        seen = read_observations(bandit, cells, caps, lambda at: f"line {rows[at].line}")
    notes = [*table.notes, *seen.notes]
    if available is None and as_headed.places("available"):
        text = (
            "The column 'available' was not read, so any arm may be listed. To read it, give "
            f"{option('available', 'available')}."
        )
        notes.append(Note(Code.NOT_READ, text))
    return cells["arm"], seen._replace(notes=notes)


def read_observations(
    bandit: Bandit, given: Mapping[str, Any], caps: object = None, place: Place | None = None
) -> Observed:
    """Check the arguments of `Controller.act`, and turn their labels into numbers.

    They are `given` under the names of a table's columns, and those that were left out are absent.
    """
    names = given.get("arm")
    types = given.get("type")
    states = _items(given["state"], "states")
    available = np.full(len(states), True)
    has_state = available
    if "available" in given:
        available = read_available(
            _column(given["available"], "available", len(states)), place or "available[{}]".format
        )
        has_state = available | ~_is_empty(bandit, states)
        states = _replaced(states, ~has_state, bandit.states[0])
    history = _history(bandit, given, len(states), place)
    if bandit.hidden:
        states = _with_stand_ins(bandit, states, history)
    state_place = place or "states[{}]".format
    bins = fit_of(bandit).bins
    if bins is None:
        numbers, notes = _numbers(bandit.states, states, "state", state_place)
    else:
        numbers, notes = _binned(bandit.states, bins, states, state_place)
    keys = range(len(numbers)) if names is None else _arm_keys(names, place or "arms[{}]".format)
    kinds, type_notes = _types(bandit, types, None if names is None else keys, len(numbers), place)
    notes += type_notes
    _require_one_each({"types": kinds}, len(numbers))

    is_own_state = own_states(bandit)[np.minimum(kinds, len(bandit.types) - 1), numbers] | ~has_state
    if not is_own_state.all():
        at = int(is_own_state.argmin())
        raise InputError(
            f"{state_place(at)}: the type {bandit.types[kinds[at]]!r} has no state "
            f"{bandit.states[numbers[at]]!r}"
        )
    P, newcomer_notes = _place_newcomers(bandit, given.get("features"), kinds, keys, place)
    limits = None
    if (caps is None) != ("group" not in given):
        raise InputError(
            f"{option('caps')} and each arm's group go together: give both, as the column group or as "
            "`groups`"
        )
    if caps is not None:
        limits, cap_notes = read_caps(caps, _column(given["group"], "groups", len(numbers)))
        notes += cap_notes
    return Observed(keys, kinds, numbers, history, notes + newcomer_notes, available, has_state, limits, P)


def _place_newcomers(
    bandit: Bandit, features: Any, kinds: Ints, keys: Sequence[Any], place: Place | None
) -> tuple[Floats | None, list[str]]:
    """Return the P that `features` give the arms of no known type, and renumber their `kinds` [N]."""
    newcomers = np.flatnonzero(kinds == len(bandit.types))
    model = fit_of(bandit).features
    if not newcomers.size:
        return None, []
    if model is None:
        text = (
            "Arms of a type that the model has not seen got the pooled model, which is fitted to all arms: "
            f"{newcomers.size:,} of them, beginning with {keys[newcomers[0]]!r:.60}."
        )
        return None, [Note(Code.UNKNOWN_TYPE, text)]
    if not (features is None or hasattr(features, "keys") or hasattr(features, "columns")):
        raise InputError(f"features must be a mapping of columns or a data frame, not {features!r:.60}")
    titles = [] if features is None else features.keys() if hasattr(features, "keys") else features.columns
    title_of = {heading(str(title)): title for title in titles}
    texts = {
        one.name: _column(features[title_of[heading(one.name)]], f"values of {one.name}", len(kinds))
        for one in model.features
        if heading(one.name) in title_of
    }
    P, which, notes = models_of_newcomers(model, texts, newcomers, keys, place or "row {}".format)
    kinds[newcomers] += 1 + which
    return P, notes


def _column(given: Any, what: str, n_arms: int) -> list[str]:
    texts = _texts(_items(given, what))
    _require_one_each({what: texts}, n_arms)
    return texts


def _require_one_each(columns: Mapping[str, Sized], n_arms: int) -> None:
    for what, column in columns.items():
        if len(column) != n_arms:
            raise InputError(f"there are {len(column)} {what} but {n_arms} states")


def _history(bandit: Bandit, given: Mapping[str, Any], n_arms: int, place: Place | None) -> History:
    names = given.get("arm", range(n_arms))
    _require_one_each({"arms": names}, n_arms)
    needed = needed_columns(bandit)
    if unneeded := [name for name in History._fields if name in given and name not in needed]:
        raise InputError(f"{unneeded[0]} was given, but the model has no rule that needs it")
    require_columns(bandit, [*given], f"{names[0]!r:.60}")
    texts = {name: _column(given[name], f"values of {name}", n_arms) for name in needed}

    def arm(at: int) -> str:
        return (f"{place(at)}, " if place else "") + f"the arm {names[at]!r:.60}"

    return read_history(bandit, texts, arm)


def _texts(items: np.ndarray) -> list[str]:
    return [item if isinstance(item, StoredNumber) else cell_text(item) for item in items.tolist()]


def _is_empty(bandit: Bandit, states: np.ndarray) -> Flags:
    return np.array([is_missing(text) and text not in bandit.states for text in _texts(states)])


def _with_stand_ins(bandit: Bandit, states: np.ndarray, history: History) -> np.ndarray:
    """Give the commonest state to each arm that has never been seen. Its belief is the limit from there."""
    is_unseen = _is_empty(bandit, states) & (history.since == NEVER)
    commonest = (bandit.counts @ bandit.start.reshape(len(bandit.types), -1)).argmax()
    return _replaced(states, is_unseen, bandit.states[commonest])


def _replaced(states: np.ndarray, where: Flags, label: str) -> np.ndarray:
    return np.where(where, label, states.astype(object)) if where.any() else states


def _types(
    bandit: Bandit, types: Any, names: Sequence[Any] | None, n_arms: int, place: Place | None
) -> tuple[Ints, list[str]]:
    """Return each arm's type [N] and any warnings: from `types`, or else the names, or else the counts."""
    if len(bandit.types) == 1:
        return np.zeros(n_arms, np.int64), []
    if_unknown = None if fit_of(bandit).pooled is None else len(bandit.types)
    if types is not None:
        return _numbers(bandit.types, types, "type", place or "types[{}]".format, if_unknown)
    if names is not None:
        return _numbers(bandit.types, names, "type", place or "arms[{}]".format, if_unknown, from_names=True)
    if n_arms != bandit.counts.sum():
        raise InputError(
            f"the model has types, and {bandit.counts.sum():,} arms, not {n_arms:,}: give types="
        )
    return np.repeat(np.arange(len(bandit.types)), bandit.counts), []


def _numbers(
    labels: tuple[str, ...],
    given: Any,
    what: str,
    place: Place,
    if_unknown: int | None = None,
    from_names: bool = False,
) -> tuple[Ints, list[str]]:
    """Return the position [N] among `labels` of each item that is `given`, and any warnings.

    Text is a label, or else a position from 0. A number is always a position. Text that is neither gets
    the position `if_unknown`, if there is one.
    """
    items = _items(given, f"{what}s")
    if items.dtype.kind in "iu":
        numbers = items.astype(np.int64)
        is_text = np.zeros(len(items), bool)
    else:
        known = label_numbers(labels, or_numbers=not from_names and if_unknown is None)
        numbers = np.array([_number(item, known, len(labels)) for item in items.tolist()], np.int64)
        is_text = np.array([isinstance(item, str) for item in items.tolist()])

    is_wrong = (numbers < 0) | (numbers >= len(labels))
    if if_unknown is not None:
        numbers[is_wrong & is_text] = if_unknown
        is_wrong &= ~is_text
    if is_wrong.any():
        at = int(is_wrong.argmax())
        item = items[at : at + 1].tolist()[0]
        shown = ", ".join(labels[:_MOST_LABELS_SHOWN]) + (", …" if len(labels) > _MOST_LABELS_SHOWN else "")
        hint = ". With no type given, an arm's name must be its type" if from_names else ""
        if not is_text[at] and state_label(str(item)) in labels:
            hint = ". A number is a position from 0: give a label as text"
        raise InputError(f"{place(at)}: unknown {what} {item!r:.60}; the instance has {shown}{hint}")
    return numbers, _ambiguity_note(labels, numbers[~is_text], what)


def _items(given: Any, argument: str) -> np.ndarray:
    """Return a sequence, or a column of a data frame, as an array with an item for each arm."""
    is_sequence = hasattr(given, "__len__") and not isinstance(given, str | Mapping | Set)
    if is_sequence:
        is_array = hasattr(given, "__array__")
        items = as_written(np.asarray(given)) if is_array else np.fromiter(given, object, len(given))
    if not is_sequence or items.ndim != 1:
        raise InputError(f"{argument} must be a flat sequence with one item for each arm")
    if not 1 <= len(items) <= MAX_TRACKED_ARMS:
        raise InputError(f"a controller takes from 1 to {MAX_TRACKED_ARMS:,} arms, not {len(items):,}")
    return items


def _binned(
    labels: tuple[str, ...], edges: Floats, given: np.ndarray, place: Place
) -> tuple[Ints, list[str]]:
    """Return the bin [N] of each label or reading that is `given`, and any warning."""
    texts = _texts(given)
    known = label_numbers(labels, or_numbers=False)
    named = np.array([number_of(known, text) if text[:1] == "[" or text in LEFT else -1 for text in texts])
    readings = read_numbers([text if at < 0 else "0" for text, at in zip(texts, named, strict=True)], place)
    if np.isnan(readings).any():
        raise InputError(f"{place(int(np.isnan(readings).argmax()))}: the state is empty")
    notes: list[str] = []
    if (beyond := np.flatnonzero((named < 0) & ((readings < edges[0]) | (readings > edges[-1])))).size:
        text = (
            f"The bins run from {edges[0]:.12g} to {edges[-1]:.12g}. The nearest was taken for "
            f"{counted(beyond.size, 'reading')} beyond that, the first of them {readings[beyond[0]]:.12g}."
        )
        notes.append(Note(Code.BEYOND_THE_BINS, text))
    return np.where(named < 0, bin_of(edges, readings), named), notes


def _number(item: object, known: dict[str, int], n_labels: int) -> int:
    if isinstance(item, str):
        return known.setdefault(item, number_of(known, item))
    return int(item) if isinstance(item, int | float | np.number) and item in range(n_labels) else -1


def _ambiguity_note(labels: tuple[str, ...], positions: Ints, what: str) -> list[str]:
    """Return a warning if all the `positions` could be labels too, and would then mean other ones."""
    as_labels = _positions_read_as_labels(labels)[positions]
    differs = as_labels != positions
    if (as_labels < 0).any() or not differs.any():
        return []
    first = positions[differs].min()
    text = (
        f"The {what}s were given as numbers, so they were read as positions from 0: {first} is the {what} "
        f"{labels[first]!r}, not '{first}'. If you meant the labels, give them as text, as in '{first}'. "
        f"To keep this reading with no warning, give bandit.{what}s[number] for each number."
    )
    return [Note(Code.LABELS_OR_POSITIONS, text)]


@lru_cache(maxsize=8)
def _positions_read_as_labels(labels: tuple[str, ...]) -> Ints:
    """Return, for each number from 0, the position of the label that is written as that number, or −1."""
    position_of = {to_half_width(label): position for position, label in enumerate(labels)}
    return np.array([position_of.get(str(number), -1) for number in range(len(labels))])


def _arm_keys(names: Sequence[Any], place: Place) -> list[str]:
    """Return the names as they are compared and remembered. None may repeat."""
    keys = [canonical_text(str(name)) for name in names]
    if len(set(keys)) < len(keys):
        first: dict[str, int] = {}
        for index, key in enumerate(keys):
            if first.setdefault(key, index) != index:
                raise InputError(f"{place(index)}: the arm {key!r:.60} is repeated from {place(first[key])}")
    return keys
