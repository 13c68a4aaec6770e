"""An instance from a CSV file with a row for each transition."""

import re

import numpy as np

from jaxrb.model.catalogue import Fields
from jaxrb.model.distributions import look_like_percentages, normalised
from jaxrb.model.errors import InputError
from jaxrb.model.limits import require_states
from jaxrb.model.table import Row, decimal_mark, read_number, read_table
from jaxrb.model.text import canonical

_COLUMNS = ("state", "action", "next_state", "probability", "reward")
_ACTIONS = {"0": 0, "passive": 0, "rest": 0, "1": 1, "active": 1, "pull": 1}
_ACTION_NAMES = ("rest", "pull")


def state_label(cell: str) -> str:
    """A state as written in a cell. A spreadsheet's 2.0 is the state 2."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", canonical(cell))


def transition_fields(text: str) -> tuple[Fields, list[str]]:
    """The arguments of a Bandit, but for α, and warnings about what was repaired."""
    rows = read_table(text, _COLUMNS)
    number = {label: index for index, label in enumerate(_labels(rows))}
    size, labels = len(number), list(number)
    mark = decimal_mark(cell for row in rows for cell in row.cells[3:])
    P, payoff = np.zeros((2, 2, size, size))
    lines = np.zeros((2, size, size), int)
    for line, (state, action, target, probability, reward) in rows:
        if state_label(target) not in number:
            raise InputError(f"line {line}: the next_state {target!r} has no rows of its own under 'state'")
        entry = _action(action, line), number[state_label(state)], number[state_label(target)]
        if lines[entry]:
            raise InputError(f"line {line} repeats the transition of line {lines[entry]}")
        lines[entry] = line
        P[entry] = read_number(probability, mark, f"line {line}, probability")
        payoff[entry] = read_number(reward, mark, f"line {line}, reward")
        if P[entry] < 0:
            raise InputError(f"line {line}: the probability {probability} is negative")

    notes = []
    if look_like_percentages(P.reshape(-1, size)):
        P /= 100
        notes.append("The probabilities sum to 100 and were read as percentages.")
    for a, action in enumerate(_ACTION_NAMES):

        def place(s: int, a: int = a, action: str = action) -> str:
            used = lines[a, s][lines[a, s] > 0]
            where = f"from line {used.min()}" if used.size else "it has no rows"
            return f"the probability of state {labels[s]!r} under {action} ({where})"

        P[a], repairs = normalised(P[a], place)
        notes += [repair[0].upper() + repair[1:] for repair in repairs]
    # Averaging the offsets from one entry keeps a reward that does not vary exactly as written.
    base = np.take_along_axis(payoff, P.argmax(2)[..., None], 2)
    R = base[..., 0] + (P * (payoff - base)).sum(2)
    return {"P0": P[0], "P1": P[1], "R0": R[0], "R1": R[1], "states": labels}, notes


def _labels(rows: list[Row]) -> list[str]:
    """States in the order of their first rows, or by value if all are whole numbers."""
    labels = list(dict.fromkeys(state_label(row.cells[0]) for row in rows))
    require_states(len(labels))
    if all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in labels):
        labels.sort(key=int)
    return labels


def _action(cell: str, line: int) -> int:
    action = _ACTIONS.get(state_label(cell).casefold())
    if action is None:
        raise InputError(f"line {line}: the action {cell!r} is none of 0/1, passive/active or rest/pull")
    return action
