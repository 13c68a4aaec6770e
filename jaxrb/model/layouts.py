"""Turn arrays as other tools keep them into the one order of axes that jaxrb uses inside.

Inside, P is [type, state, action, next state] and R is [type, state, action]. A file seldom says
what its axes mean, so every layout is tried, and shapes and row sums rule readings out. If two
readings that differ are left, the user is asked or warned: none is ever picked in silence.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.errors import InputError
from jaxrb.base.limits import require_model_size
from jaxrb.model.distributions import (
    as_rows,
    could_be_distributions,
    finite_array,
    is_sparse,
    probability_array,
    stacked,
)


class Layout(NamedTuple):
    """Describes one layout. `axes` says where its P keeps the state, the action and the next state."""

    axes: tuple[int, int, int]
    rewards_by_action_first: bool
    shapes: str


LAYOUTS = {
    "state-first": Layout((0, 1, 2), False, "P[S, A, S] and R[S, A]"),
    "action-first": Layout((1, 0, 2), True, "P[A, S, S] and R[A, S]"),
    "toolbox": Layout((1, 0, 2), False, "P[A, S, S] and R[S, A]"),
    "matlab": Layout((0, 2, 1), False, "P[S, S, A] and R[S, A]"),
}


class ListByAction(list[Any]):
    """Marks a list that has a matrix or a vector for each action, such as a MATLAB cell array."""


class Arrays(NamedTuple):
    """Holds one reading.

    Attributes:
        P: [K, S, A, S] an array, or a sparse array.
        R: [K, S, A], or by transition.
        costs: [B, K, S, A].
        allowed: [K, S, A].
    """

    P: Any
    R: Floats
    costs: Floats | None
    allowed: Flags | None
    notes: list[str]


def read_arrays(given: dict[str, Any], layout: object, budgets: int | None) -> Arrays:
    """Find the one reading of P (or P0 and P1), R (or R0 and R1), costs and allowed.

    Probabilities are not yet checked. `budgets` is the length of alpha if that is a list, since the costs
    then have a budget axis.
    """
    if layout is not None and (not isinstance(layout, str) or layout.strip().lower() not in LAYOUTS):
        raise InputError(f"layout must be one of {', '.join(LAYOUTS)}, not {layout!r:.60}")
    named = None if layout is None else layout.strip().lower()
    source = _Source(given, budgets)
    fitting = source.layouts()
    if named == "matlab" and source.action_comes_first:
        named = "toolbox"  # MATLAB's cell arrays P{a}[S, S] are the toolbox's order of axes
    if named in fitting:
        return _as_named(source, named)

    readings = {}
    failure = None
    likely = [name for name in fitting if could_be_distributions(source.moves(name), source.may_forbid)]
    for name in likely or fitting[:1]:
        try:
            readings[name] = source.read(name)
        except InputError as error:
            failure = failure or error
    if not readings:
        raise failure or InputError("no layout fits")
    first, *others = readings.values()
    if not all(_same(first, other) for other in others):
        choices = ", ".join(f"{option('layout', name)} for {LAYOUTS[name].shapes}" for name in readings)
        raise InputError(f"the layout of these arrays is ambiguous: give {choices}")
    if named is not None and "P" in given:
        first.notes.append(f"P does not fit the layout {named}, and was read as {next(iter(readings))}.")
    return first


def _as_named(source: "_Source", name: str) -> Arrays:
    reading = source.read(name)
    # People call pymdptoolbox's P "action-first" without noticing that its R is the other way round.
    if name == "action-first" and not np.array_equal(reading.R, source.rewards("toolbox", [])):
        reading.notes.append(
            "R was read as [action, state]. There is another reading: if it is [state, action], "
            f"as in pymdptoolbox, give {option('layout', 'toolbox')}."
        )
    return reading


def _same(first: Arrays, second: Arrays) -> bool:
    if first.P.shape != second.P.shape:
        return False
    if is_sparse(first.P):
        same_moves = (as_rows(first.P) != as_rows(second.P)).nnz == 0
    else:
        same_moves = np.array_equal(first.P, second.P)
    tables: list[Any] = [(first.R, second.R), (first.costs, second.costs), (first.allowed, second.allowed)]
    return same_moves and all(np.array_equal(one, other) for one, other in tables)


def _numbers(key: str, value: Any) -> Any:
    if key[0] == "P":
        return probability_array(key, value)
    return finite_array(key, value, is_amount=key == "costs", may_forbid=key[0] == "R")


class _Source:
    """Holds the user's arrays, and reads them by each layout."""

    def __init__(self, given: dict[str, Any], budgets: int | None) -> None:
        for key in ("P", "R"):
            apart = [f"{key}{action}" for action in (0, 1)]
            if key in given and given.keys() & apart:
                raise InputError(f"give either {key}, or {key}0 and {key}1, not both")
            missing = [name for name in apart if name not in given]
            if key not in given and missing:
                raise InputError(f"{missing[0]} is missing: an instance needs P0, P1, R0 and R1, or P and R")
        self._budgets = budgets
        self._listed = {key for key in ("P", "R") if _is_list_by_action(given.get(key))}
        self._arrays = {key: _numbers(key, value) for key, value in given.items()}
        has_minus_infinity = any(np.isinf(self._arrays[key]).any() for key in given if key[0] == "R")
        self.may_forbid = "allowed" in given or has_minus_infinity
        self.action_comes_first = "P" not in given or "P" in self._listed
        self._stacked = self._arrays["P"] if "P" in given else self._stack_moves()
        self._has_type_axis = self._stacked.ndim == 4

    def layouts(self) -> list[str]:
        """Return the layouts that fit the shape of P."""
        if "P" not in self._arrays:
            return list(LAYOUTS) if self._arrays.keys() & {"R", "costs", "allowed"} else ["state-first"]
        shape = self._stacked.shape
        names = ["action-first", "toolbox"] if self.action_comes_first else list(LAYOUTS)
        if len(shape) in (3, 4) and all(shape):
            names = [name for name in names if self.moves(name).shape[1] == self.moves(name).shape[3]]
            if names:
                return [name for name in names if self.moves(name).shape[2] > 1] or names
        raise InputError(
            f"P has shape {shape}, but must be [S, A, S], [A, S, S] or [S, S, A], "
            "with a leading type axis if there are types"
        )

    def moves(self, name: str) -> Any:
        """Return P as [K, S, A, S], by the layout `name`."""
        return _reordered(self._stacked, "action-first" if self.action_comes_first else name)

    def read(self, name: str) -> Arrays:
        """Read all the arrays by the layout `name`."""
        P = self.moves(name)
        notes = list[str]()
        require_model_size(*P.shape[:3])
        if P.shape[2] < 2:
            raise InputError(
                f"P has shape {self._stacked.shape}, which leaves one action, and a bandit needs two"
            )
        R = self.rewards(name, notes)
        return Arrays(P, R, self._costs(name, P.shape), self._allowed(name, P.shape), notes)

    def _stack_moves(self) -> Any:
        rest = self._arrays["P0"]
        pull = self._arrays["P1"]
        if rest.ndim not in (2, 3) or rest.shape[-1] != rest.shape[-2] or not all(rest.shape):
            raise InputError(
                f"P0 must be a square matrix with a row for each state, but has shape {rest.shape}"
            )
        require_model_size(len(rest) if rest.ndim == 3 else 1, rest.shape[-1], 2)
        if pull.shape != rest.shape:
            raise InputError(f"P1 has shape {pull.shape}, but P0 has shape {rest.shape}")
        return stacked([rest, pull], rest.ndim - 2)

    def rewards(self, name: str, notes: list[str]) -> Floats:
        """Return R as [K, S, A] or by transition, by the layout `name`. Doubts are added to the `notes`."""
        shape = self.moves(name).shape
        types, n_states, actions, _ = shape
        if "R" not in self._arrays:
            if actions != 2:
                raise InputError(f"R0 and R1 are for two actions, and P has {actions}: give R")
            columns = np.broadcast_arrays(*(self._reward_of_action(key, shape) for key in ("R0", "R1")))
            both = np.stack(columns, 2)
            return both[..., 0] if both.shape[-1] == 1 else both
        R = self._arrays["R"]
        name = "action-first" if "R" in self._listed else name
        if R.ndim == self._stacked.ndim:
            order = "action-first" if self.action_comes_first and name == "toolbox" else name
            if _reordered(R, order).shape == shape:
                return _reordered(R, order)
        by_action = self._by_state_and_action(R, name, shape)
        if self._has_type_axis and R.shape == (types, n_states):
            if by_action is not None:
                notes.append(
                    "R was read as [type, state]. There is another reading: if it is [state, action] "
                    "for every type, give it a type axis."
                )
            return np.broadcast_to(R[..., None], shape[:3])
        if by_action is not None:
            return by_action
        if R.ndim <= 2 and R.size == n_states == max(R.shape, default=1):
            return np.broadcast_to(R.reshape(n_states, 1), shape[:3])
        raise InputError(
            f"R has shape {R.shape}, but with {n_states} states and {actions} actions it must be by state "
            f"and action, by state alone, or shaped like P{', for each type' if self._has_type_axis else ''}"
        )

    def _reward_of_action(self, key: str, shape: tuple[int, ...]) -> Floats:
        """Return R0 or R1 as [K, S, 1], or as [K, S, S] if it is by transition."""
        types = shape[0]
        n_states = shape[1]
        R = self._arrays[key]
        lead = (types,) if self._has_type_axis else ()
        if R.shape in ((n_states,), (*lead, n_states)):
            return np.broadcast_to(R[..., None], (types, n_states, 1))
        if R.shape == (*lead, n_states, n_states):
            return R.reshape(types, n_states, n_states)
        raise InputError(
            f"{key} has shape {R.shape}, but the {n_states} states of P need {(*lead, n_states)}"
        )

    def _by_state_and_action(self, table: Floats, name: str, shape: tuple[int, ...]) -> Floats | None:
        """Return `table` as [K, S, A]. The layout says which way round it is, where its shape does not."""
        if table.ndim < 2 or table.shape[:-2] not in ((), shape[:1]):
            return None
        ways = [table, table.swapaxes(-1, -2)]
        for way in ways[::-1] if LAYOUTS[name].rewards_by_action_first else ways:
            if way.shape[-2:] == shape[1:3]:
                return np.broadcast_to(way, shape[:3])
        return None

    def _allowed(self, name: str, shape: tuple[int, ...]) -> Flags | None:
        if "allowed" not in self._arrays:
            return None
        given = self._arrays["allowed"]
        if not np.isin(given, (0, 1)).all():
            raise InputError("allowed must hold true or false for each state and action")
        table = self._by_state_and_action(given, "action-first" if "R" in self._listed else name, shape)
        if table is None:
            raise InputError(
                f"allowed has shape {given.shape}, but with {shape[1]} states and {shape[2]} actions it must "
                "be by state and action, like R"
            )
        if not table[..., 0].all():
            state = np.argwhere(table[..., 0] == 0)[0, 1]
            raise InputError(f"allowed forbids action 0 in state {state}, but resting must always be allowed")
        return table == 1

    def _costs(self, name: str, shape: tuple[int, ...]) -> Floats | None:
        if "costs" not in self._arrays:
            return None
        given = self._arrays["costs"]
        actions = shape[2]

        def one_budget(table: Floats) -> Floats | None:
            if table.shape in ((actions,), (1, actions), (actions, 1)):
                return np.broadcast_to(table.ravel(), shape[:3])
            return self._by_state_and_action(table, name, shape)

        with_axis = [one_budget(table) for table in given] if given.ndim > 0 and len(given) <= 64 else [None]
        for tables in ([with_axis] if self._budgets else []) + [[one_budget(given)]]:
            if len(tables) == (self._budgets or 1) and all(table is not None for table in tables):
                return np.stack(tables)  # type: ignore[arg-type]
        alpha = f"alpha lists {self._budgets} budgets" if self._budgets else "alpha is one number"
        raise InputError(
            f"costs has shape {given.shape}, and {alpha}: with {actions} actions, costs must be "
            f"[{actions}] or shaped like R, with a leading axis as long as alpha if that is a list"
        )


def _is_list_by_action(value: object) -> bool:
    """A list of sparse matrices can only run over the actions, as it does in pymdptoolbox."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return isinstance(value, ListByAction) or (is_list and any(map(is_sparse, value)))  # type: ignore[call-overload]


def _reordered(array: Any, name: str) -> Any:
    """Return a view [K, S, A, S] of an array that is stacked like the layout's P."""
    with_types = array if array.ndim == 4 else array.reshape(1, *array.shape)
    return with_types.transpose((0, *(axis + 1 for axis in LAYOUTS[name].axes)))
