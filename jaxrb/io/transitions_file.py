"""Read an instance from a CSV file or a workbook that has a row for each transition."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.labels import state_label
from jaxrb.base.limits import require_model_size
from jaxrb.base.text import canonical_text, to_half_width
from jaxrb.io.actions import first_odd_action, number_actions
from jaxrb.io.numbers import decimal_mark, read_number, read_reward
from jaxrb.io.table import Table
from jaxrb.model.catalogue.paper import Fields
from jaxrb.model.distributions import as_rows, look_like_percentages, normalised, stacked
from jaxrb.model.validation import Labels, mean_rewards, rows_of_action

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_LABEL_OF_A_COST = re.compile(
    r"cost[\s_-]+(centre|center|ctr|code|id|no|nr|number|type|category|class|group|account|object|element|"
    r"pool|owner|currency|name|description|note|date|band|tier)s?([\W_].*)?"
)


class TableModel(NamedTuple):
    """Holds the arguments of a Bandit but for α, and which states [K, S] each type has."""

    fields: Fields
    notes: list[str]
    own_states: Flags


def read_transitions(table: Table, rest: str | None, budget_is_a_share: bool) -> TableModel:
    """Read the table. `rest` names the resting action, where the labels and the costs do not tell."""
    extras = [column for column in ("type", "count") if table.places(column)] + cost_columns(table)
    asked_for = any(column in table.renamed for column in extras)
    if extras and budget_is_a_share and not asked_for:
        # Format 1 ignored these columns, and a file that it could read must keep its meaning.
        try:
            plain = _Reader(table, []).read(rest=None, plain_actions_only=True)
        except InputError:
            pass
        else:
            opt_in = ",".join(f"{column}={column}" for column in extras)
            plain.notes.append(
                f"The file is a whole model without its {' and '.join(extras)} "
                f"{'columns, which were' if extras[1:] else 'column, which was'} ignored. "
                f"To opt in, give {option('columns', opt_in)}."
            )
            return plain
    return _Reader(table, extras).read(rest, plain_actions_only=False)


def cost_columns(table: Table) -> list[str]:
    """Return the column `cost`, or else cost_NAME for each budget, in the order of the header.

    A heading such as "Cost centre" labels a cost and is not one, unless the user maps it to one.
    """
    if table.places("cost"):
        return ["cost"]
    headings = (cell.casefold() for cell in table.header.cells)
    names = [*table.renamed, *(name for name in headings if not _LABEL_OF_A_COST.fullmatch(name))]
    found = {
        table.places(name)[0]: name
        for name in names[::-1]
        if re.match(r"cost[\s_-]", name) and table.places(name)
    }
    return [found[place] for place in sorted(found)]


class _Reader:
    """Holds each column as one list, so that many thousands of types are read in array operations."""

    def __init__(self, table: Table, extras: list[str]) -> None:
        rows = table.rows((*COLUMNS, *extras), may_be_empty=("count",))
        self._lines = np.array([row.line for row in rows])
        self._cells = dict(
            zip((*COLUMNS, *extras), zip(*(row.cells for row in rows), strict=True), strict=True)
        )
        self._cost_columns = [column for column in extras if column.startswith("cost")]
        numeric = [self._cells[column] for column in ("probability", "reward", *self._cost_columns)]
        self._mark = decimal_mark(cell for row in zip(*numeric, strict=True) for cell in row)

    def read(self, rest: str | None, plain_actions_only: bool) -> TableModel:
        """Build the model. With `plain_actions_only`, refuse actions that format 1 did not know."""
        types, kind = _numbered(
            [canonical_text(cell) for cell in self._cells.get("type", "0" * len(self._lines))]
        )
        states, state = _numbered([state_label(cell) for cell in self._cells["state"]], by_value=True)
        costs = np.array([self._numbers(column) for column in self._cost_columns])
        actions, action = self._actions(rest, costs, plain_actions_only)
        require_model_size(len(types), len(states), len(actions), len(costs))
        labels = Labels(types, states, actions)
        own = np.zeros((len(types), len(states)), bool)
        own[kind, state] = True
        entry = kind, state, action, self._targets(labels, own, kind)

        rewards = self._numbers("reward", read_reward)
        allowed = self._allowed(labels, own, entry, rewards)
        if plain_actions_only and not allowed.all():
            raise InputError("format 1 forbids no action")
        P, notes = self._probabilities(labels, own, allowed, entry)
        row = np.ravel_multi_index(entry[:3], allowed.shape)
        payoff = sparse.csr_array((np.where(np.isinf(rewards), 0, rewards), (row, entry[3])), P.shape)
        R = mean_rewards(payoff, P).reshape(allowed.shape)
        fields: Fields = {"P": P.tocoo().reshape(*R.shape, -1), "R": R, "layout": "state-first"}
        fields |= {"states": states, "actions": actions}
        if not allowed.all():
            fields["allowed"] = allowed
        if "type" in self._cells:
            fields |= {"types": types, "start": own / own.sum(1, keepdims=True)}
        if "count" in self._cells:
            fields["counts"] = self._counts(types, kind)
        if len(costs):
            tables = [self._cost_table(column, labels, entry, own) for column in costs]
            fields["costs"] = tables if len(tables) > 1 else tables[0]
        # An arm never enters a state that its type lacks. Its reward there must only not stand out.
        R[~own] = R[own[..., None] & allowed].min()
        return TableModel(fields, notes, own)

    def _numbers(self, column: str, read: Callable[..., float] = read_number) -> Floats:
        cells = self._cells[column]
        lines = self._lines.tolist()
        return np.array(
            [
                read(cell, self._mark, f"line {line}, {column}") if cell else np.nan
                for cell, line in zip(cells, lines, strict=True)
            ]
        )

    def _actions(self, rest: str | None, costs: Floats, plain_only: bool) -> tuple[tuple[str, ...], Ints]:
        """Return the labels, with the resting action first, and each row's number among them."""
        typed, row_of = _numbered([state_label(cell) for cell in self._cells["action"]], by_value=True)
        odd = first_odd_action(typed)
        if plain_only and odd is not None:
            raise InputError("format 1 knows no such action")
        costly = np.bincount(row_of, costs.any(0)) > 0 if len(costs) else None
        with naming_source(f"line {self._lines[row_of == (odd or 0)][0]}"):
            labels, number = number_actions(typed, costly, rest)
        return labels, number[row_of]

    def _targets(self, labels: Labels, own: Flags, kind: Ints) -> Ints:
        number = {to_half_width(label): index for index, label in enumerate(labels.states)}
        number |= {label: index for index, label in enumerate(labels.states)}
        cells = self._cells["next_state"]
        target = np.array(
            [number.get(label, number.get(to_half_width(label), -1)) for label in map(state_label, cells)]
        )
        if (wrong := np.flatnonzero((target < 0) | ~own[kind, target])).size:
            of_type = f" for the type {labels.types[kind[wrong[0]]]!r}" if len(own) > 1 else ""
            raise InputError(
                f"line {self._lines[wrong[0]]}: the next_state {cells[wrong[0]]!r} "
                f"has no rows of its own under 'state'{of_type}"
            )
        return target

    def _allowed(self, labels: Labels, own: Flags, entry: tuple[Ints, ...], rewards: Floats) -> Flags:
        """Return the actions [K, S, A] that have rows in a state, and whose reward there is not −inf."""
        forbids = np.isinf(rewards)
        if (wrong := np.flatnonzero(forbids & (entry[2] == 0))).size:
            raise InputError(
                f"line {self._lines[wrong[0]]}: the reward is −inf, but {labels.actions[0]!r} is the "
                "resting action, which must always be allowed"
            )
        allowed = np.zeros((*own.shape, len(labels.actions)), bool)
        allowed[entry[:3]] = True
        allowed[tuple(axis[forbids] for axis in entry[:3])] = False
        allowed[~own] = True
        for kind, state in np.argwhere(~allowed[..., 0] & allowed.any(2))[:1]:
            rest = labels.actions[0]
            of_type = f" of the type {labels.types[kind]!r}" if len(own) > 1 else ""
            raise InputError(
                f"nothing is said of the state {labels.states[state]!r}{of_type} under {rest} (it has no "
                "rows), but resting must be possible in every state, since the budget can run out. If an "
                f"action is forced there and needs no budget, write its rows under {rest}. If it needs "
                f"budget, give {rest} the moves and the reward of an arm that has to wait for it"
            )
        allowed[..., 0] = True
        return allowed

    def _probabilities(
        self, labels: Labels, own: Flags, allowed: Flags, entry: tuple[Ints, ...]
    ) -> tuple[sparse.csr_array, list[str]]:
        """Return P as a matrix [K·S·A, S], and any warnings. A forbidden action has the row of action 0."""
        types, n_states, n_actions = allowed.shape
        lines = self._lines
        chances = self._numbers("probability")
        notes = []
        row = np.ravel_multi_index(entry[:3], allowed.shape)
        first = _first_with_same(row * n_states + entry[3])
        if (again := np.flatnonzero(first != np.arange(len(first)))).size:
            raise InputError(
                f"line {lines[again[0]]} repeats the transition of line {lines[first[again[0]]]}"
            )
        if (wrong := np.flatnonzero(chances < 0)).size:
            cell = self._cells["probability"][wrong[0]]
            raise InputError(f"line {lines[wrong[0]]}: the probability {cell} is negative")
        if look_like_percentages(np.bincount(row, chances, allowed.size)[(own[..., None] & allowed).ravel()]):
            chances = chances / 100
            notes.append("The probabilities sum to 100 and were read as percentages.")

        # A state that a type lacks leads to the first state that it has.
        lacking = np.flatnonzero(np.repeat(~own, n_actions))
        places = np.append(row, lacking), np.append(entry[3], own.argmax(1)[lacking // allowed[0].size])
        P = sparse.csr_array((np.append(chances, np.ones(len(lacking))), places), (allowed.size, n_states))
        by_action = []
        for action, name in enumerate(labels.actions):

            def place(cell: int, action: int = action, name: str = name) -> str:
                used = lines[row == cell * n_actions + action]
                where = f"from line {used.min()}" if used.size else "it has no rows"
                of_type = f"type {labels.types[cell // n_states]!r}, " if types > 1 else ""
                state = labels.states[cell % n_states]
                return f"the probability of {of_type}state {state!r} under {name} ({where})"

            rows, repairs = normalised(rows_of_action(P, allowed, action), place)
            by_action.append(rows)
            notes += [repair[0].upper() + repair[1:] for repair in repairs]
        return as_rows(stacked(by_action, 1)), notes

    def _counts(self, types: tuple[str, ...], kind: Ints) -> Floats:
        """Return each type's count [K], which may stand on all of its rows or on some, but must not vary."""
        numbers = self._numbers("count")
        counts = np.full(len(types), np.nan)
        given = np.flatnonzero(~np.isnan(numbers))
        self._require_constant("count", numbers[given], kind[given], self._lines[given], "type")
        counts[kind[given]] = numbers[given]
        if np.isnan(counts).any():
            raise InputError(f"the type {types[np.isnan(counts).argmax()]!r} has no count on any of its rows")
        return counts

    def _cost_table(self, costs: Floats, labels: Labels, entry: tuple[Ints, ...], own: Flags) -> Floats:
        table = np.zeros((*own.shape, len(labels.actions)))
        choice = np.ravel_multi_index(entry[:3], table.shape)
        self._require_constant("cost", costs, choice, self._lines, "state and action")
        table[~own, 1:] = costs.max()
        table[entry[:3]] = costs
        return table

    @staticmethod
    def _require_constant(what: str, values: Floats, owner: Ints, lines: Ints, same: str) -> None:
        first = _first_with_same(owner)
        if (wrong := np.flatnonzero(values != values[first])).size:
            here = wrong[0]
            there = first[wrong[0]]
            raise InputError(
                f"line {lines[here]}: the {what} is {values[here]:g}, "
                f"but line {lines[there]} has {values[there]:g} for the same {same}"
            )


def _numbered(labels: Sequence[str], by_value: bool = False) -> tuple[tuple[str, ...], Ints]:
    """Return the different labels in the order of their first rows, and each row's number among them.

    With `by_value`, labels that are all whole numbers are sorted instead.
    """
    distinct = list(dict.fromkeys(labels))
    if by_value and all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in distinct):
        distinct.sort(key=int)
    number = {label: index for index, label in enumerate(distinct)}
    return tuple(distinct), np.array([number[label] for label in labels], np.int64)


def _first_with_same(keys: np.ndarray) -> Ints:
    """Return, for each row, the first row that has the same key."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first[group]
