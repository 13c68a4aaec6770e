"""Real arms' names and states, from Python values or from a CSV file."""

import re
from collections.abc import Callable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, blaming
from jaxrb.model.limits import MAX_TRACKED_ARMS
from jaxrb.model.table import read_table
from jaxrb.model.text import canonical, decode, read_bytes
from jaxrb.model.transitions_file import state_label
from jaxrb.theory.count_space import Ints

Place = Callable[[int], str]


def read_arms(path: Path, bandit: Bandit) -> tuple[list[str], Ints]:
    """The columns arm and state."""
    with blaming(path):
        rows = read_table(decode(read_bytes(path)), ("arm", "state"))
        names, states = [row.cells[0] for row in rows], [row.cells[1] for row in rows]

        def place(index: int) -> str:
            return f"line {rows[index].line}"

        numbers = state_numbers(bandit, states, place)
        arm_keys(names, place)
    return names, numbers


def state_numbers(bandit: Bandit, states: Any, place: Place = "states[{}]".format) -> Ints:
    """Text is a label, or else a number from 0. A number is always a number from 0."""
    if (
        isinstance(states, str | Mapping | Set)
        or not hasattr(states, "__len__")
        or getattr(states, "ndim", 1) != 1
    ):
        raise InputError("states must be a flat sequence with one state for each arm")
    if not 1 <= len(states) <= MAX_TRACKED_ARMS:
        raise InputError(f"a controller takes from 1 to {MAX_TRACKED_ARMS:,} arms, not {len(states):,}")
    size = len(bandit.states)
    items = np.asarray(states) if hasattr(states, "ndim") else np.fromiter(states, object, len(states))
    if items.dtype.kind in "iu":
        numbers = items.astype(np.int64)
    else:
        lookup = _label_numbers(bandit)

        def number(state: object) -> int:
            if isinstance(state, str):
                if state not in lookup:
                    spellings = canonical(state), state_label(state), canonical(state).casefold()
                    lookup[state] = next((lookup[text] for text in spellings if text in lookup), -1)
                return lookup[state]
            return int(state) if isinstance(state, int | float | np.number) and state in range(size) else -1

        numbers = np.array([number(state) for state in items.tolist()], np.int64)
    if (wrong := np.flatnonzero((numbers < 0) | (numbers >= size))).size:
        labels = ", ".join(bandit.states[:12]) + (", …" if size > 12 else "")
        given = items[wrong[0] : wrong[0] + 1].tolist()[0]
        raise InputError(f"{place(wrong[0])}: unknown state {given!r:.60}; the instance has {labels}")
    return numbers


def arm_keys(names: Sequence[Any], place: Place = "arms[{}]".format) -> list[str]:
    """The names as they are compared and remembered. None may repeat."""
    keys = [canonical(str(name)) for name in names]
    if len(set(keys)) < len(keys):
        first: dict[str, int] = {}
        for index, key in enumerate(keys):
            if first.setdefault(key, index) != index:
                raise InputError(f"{place(index)}: the arm {key!r:.60} is repeated from {place(first[key])}")
    return keys


def _label_numbers(bandit: Bandit) -> dict[str, int]:
    labels = {canonical(label): number for number, label in enumerate(bandit.states)}
    # With labels such as 1, 2, 3, a stray 0 must not pass for the first state.
    if all(re.fullmatch("-?[0-9]+", label) for label in labels):
        return labels
    folded = {label.casefold(): number for label, number in labels.items()}
    numbers = {str(number): number for number in range(len(bandit.states))}
    # Case is ignored, unless it is all that tells two labels apart.
    return numbers | (folded if len(folded) == len(labels) else {}) | labels
