"""Read a log's arms, types, states and actions: which cells are missing, and which mean the same."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.labels import state_label
from jaxrb.base.text import canonical_text, first_few, loose_text, single_spaced
from jaxrb.io.actions import names_rest, number_actions
from jaxrb.io.columns import Column
from jaxrb.io.numbers import read_numbers
from jaxrb.model.bins import bin_labels, bin_of, edges_for

_SPREADSHEET_ERROR = re.compile(r"#(GETTING_DATA|[A-Z¡¿][A-Z/0]*[!?])|#{3,}|Err:\d{3}")
_MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "<na>", "null", "\\n", "nat", "#n/a", "#n/d", "#nv"})
# These stand for a missing number, but among words they may be labels, as "-" is beside "+".
_NO_NUMBER = frozenset({".", "-", "–", "—", "--", "?", "none", "missing", "unknown"})


def is_missing(text: str) -> bool:
    """Return whether a cell is empty, or holds a marker such as NA or a spreadsheet's error."""
    return says_none(text) or bool(_SPREADSHEET_ERROR.fullmatch(text))


def says_none(text: str) -> bool:
    """Return whether a cell is empty or holds a marker such as NA, but not a broken formula's error."""
    return loose_text(text) in _MISSING


def read_measurements(column: Column, place: Callable[[Any], str], usual_mark: str | None = None) -> Floats:
    """Read a column of numbers [rows], with NaN where one is missing. `place` says where a row is."""

    def read(texts: list[str]) -> Floats:
        return read_numbers(texts, lambda at: place(np.argmax(column.codes == at)), usual_mark)

    try:
        numbers = read(column.texts)
    except InputError:  # looking at every text is slow, so it waits until some text is no number
        numbers = read(
            ["" if is_missing(text) or loose_text(text) in _NO_NUMBER else text for text in column.texts]
        )
    return numbers[column.codes]


class States(NamedTuple):
    """Holds the `labels`, each row's `codes` with −1 where it has none, and the `edges` of any bins."""

    labels: tuple[str, ...]
    codes: Ints
    edges: Floats | None
    notes: list[str]


def read_states(
    column: Column, bins: Floats | None, named: Collection[str], place: Callable[[Any], str]
) -> States:
    """Read the states. A label that the user has `named` is taken as it is, even if it is NA."""
    if bins is not None:
        readings = read_measurements(column, place)
        is_read = ~np.isnan(readings)
        _require_a_state(bool(is_read.any()))
        edges = edges_for(bins, readings[is_read])
        return States(bin_labels(edges), np.where(is_read, bin_of(edges, readings), -1), edges, [])

    named = set(map(state_label, named))
    column = column.relabelled(
        lambda text: "" if is_missing(text) and text not in named else state_label(text)
    )
    others = [text for text in column.texts if text not in (".", "-", "?") or text in named]
    if others and all(re.fullmatch(r"-?[0-9.,]+", text) for text in others):
        column = column.relabelled(lambda text: text if text in others else "")
    _require_a_state(bool(column.texts))

    # Spellings that the user has told apart stay apart.
    told_apart = {key for key, same in _by_key(list(named), loose_text).items() if len(same) > 1}
    column, merged = _merged(
        column, lambda text: text if loose_text(text) in told_apart else loose_text(text)
    )
    notes = _merged_note("states", merged, f" To keep them apart, name each in {option('rewards')}.")
    return States(tuple(column.texts), column.codes, None, notes)


def _require_a_state(has_one: bool) -> None:
    if not has_one:
        raise InputError("the column 'state' has no reading in any row")


def read_arms(column: Column, time: Column | None, place: Callable[[Any], str]) -> tuple[Column, list[str]]:
    """Read the arms' names.

    Two that differ in case are one arm, unless some such pair has rows at one time.
    """
    for at, text in enumerate(column.texts):
        if not text or (text[0] in "#E" and _SPREADSHEET_ERROR.fullmatch(text)):
            fault = f"holds {text}" if text else "is empty"
            raise InputError(f"{place(np.argmax(column.codes == at))}: the column 'arm' {fault}")
    column = column.relabelled(canonical_text)
    if all(map(str.isdecimal, column.texts)) and all(map(str.isascii, column.texts)):
        return column, []
    spaced, merged_by_space = _merged(column, single_spaced)
    loose, merged_by_case = _merged(spaced, loose_text)
    if merged_by_case and time is not None:
        n_spaced, n_loose = (
            len(np.unique(one.codes.astype(np.int64) * len(time.texts) + time.codes))
            for one in (spaced, loose)
        )
        if n_loose < n_spaced:
            return spaced, _merged_note("arms", merged_by_space)
    return loose, _merged_note("arms", merged_by_space + merged_by_case)


def read_types(column: Column, arms: Column | None, place: Callable[[Any], str]) -> tuple[Column, list[str]]:
    """Read the types. An arm has one, which may stand on all of its rows or on some."""
    types, merged = _merged(
        column.relabelled(lambda text: "" if _SPREADSHEET_ERROR.fullmatch(text) else canonical_text(text)),
        loose_text,
    )
    codes = types.codes
    if arms is not None:
        codes = one_for_each_arm(codes, codes >= 0, arms, place, "types")[arms.codes]
    if (codes < 0).any():
        raise InputError(f"{place(np.argmin(codes))}: the column 'type' is empty")
    return Column(types.texts, codes), _merged_note("types", merged)


def one_for_each_arm(
    codes: Ints, is_given: Flags, arms: Column, place: Callable[[Any], str], what: str
) -> Ints:
    """Return each arm's one code [arms], or −1 if none of its `codes` [rows] `is_given` [rows].

    If an arm has two, the error says that they are different `what`.
    """
    given = np.flatnonzero(is_given)
    last = np.full(len(arms.texts), -1)
    last[arms.codes[given]] = given
    of_arm = np.append(codes, -1)[last]
    if (wrong := given[codes[given] != of_arm[arms.codes[given]]]).size:
        arm = arms.codes[wrong[0]]
        raise InputError(
            f"{place(wrong[0])} and {place(last[arm])} give the arm {arms.texts[arm]!r} different {what}"
        )
    return of_arm


def read_actions(
    column: Column, cost: Floats, rest: str | None, blank_rests: bool, hidden: bool
) -> tuple[tuple[str, ...], Ints]:
    """Return the actions' labels, and each row's action [rows], which is −1 where it is missing.

    If `blank_rests`, or states are `hidden`, the labels need not include the resting action.
    """
    typed, codes = column.relabelled(
        lambda text: "" if is_missing(text) and not (text and text == rest) else state_label(text)
    )
    is_costly = np.bincount(codes + 1, (cost > 0).any(0), len(typed) + 1)[1:] > 0 if len(cost) else None
    keys = set(map(loose_text, typed))
    acts_only = is_costly.all() if is_costly is not None else len(keys) == 1
    if acts_only and not any(map(names_rest, typed)) and (hidden or (codes < 0).any()):
        if not (blank_rests or hidden):
            raise InputError(
                f"the action is {first_few([*map(repr, typed)])} or else empty. If an empty one means that "
                f"nothing was done, give {option('blank_action', 'rest')}"
            )
        typed = [*typed, rest or "rest"]
        is_costly = None if is_costly is None else np.append(is_costly, False)
    labels, number = number_actions(typed, is_costly, rest)
    return labels, np.append(number, -1).astype(np.int8)[codes]


def _by_key(texts: list[str], key: Callable[[str], str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for at, text in enumerate(texts):
        groups[key(text)].append(at)
    return groups


def _merged(column: Column, key: Callable[[str], str]) -> tuple[Column, list[list[str]]]:
    """Give texts with the same `key` their commonest spelling. Also return the spellings, with that first."""
    groups = [same for same in _by_key(column.texts, key).values() if len(same) > 1]
    if not groups:
        return column, []
    times = np.bincount(column.codes + 1)[1:]
    spellings = [[column.texts[at] for at in sorted(same, key=lambda at: -times[at])] for same in groups]
    commonest = {text: same[0] for same in spellings for text in same}
    return column.relabelled(lambda text: commonest.get(text, text)), spellings


def _merged_note(what: str, spellings: list[list[str]], advice: str = "") -> list[str]:
    if not spellings:
        return []
    pairs = first_few([f"{other!r} as {same[0]!r}" for same in spellings for other in same[1:]])
    text = f"Some {what} differ only in case or in their spaces, and were read as one: {pairs}.{advice}"
    return [Note(Code.LABELS_MERGED, text)]
