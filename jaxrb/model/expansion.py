"""Turn a model with rules into an ordinary one with more states, and with forbidden actions.

This is the one place that knows what the rules do. Policies, loops and estimators see only its result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.limits import MAX_ENTRIES, MAX_STATES
from jaxrb.base.progress import phase
from jaxrb.base.text import counted
from jaxrb.model.data import ModelData
from jaxrb.model.rules import NEVER, Parts, StateSpace, smallest_space
from jaxrb.model.views import has_costs, rules_of, transitions

# Beliefs are followed until they are this near their limit. A cap on the steps keeps to about so many states,
# and with many types to about so many cells. That cap is never below the last number.
_SETTLED = 1e-6
_MOST_STATES = 2000
_MOST_CELLS = 2**20
_LEAST_CAP = 12
_SQUARINGS = 50


class _Moves(NamedTuple):
    """Holds non-zeros [n] of the expanded P, between the expanded states of one number of uses."""

    kind: Ints
    source: Ints
    action: Ints
    target: Ints
    chance: Floats


def space_for(bandits: Sequence[ModelData]) -> StateSpace:
    """Return the expanded states that serve all these `bandits`, which have the same rules and labels."""
    n_types, n_states, n_actions = bandits[0].R.shape
    least = smallest_space(rules_of(bandits[0]), n_states, n_actions)
    if not least.rules.hidden:
        return least
    per_step = least.n_uses * least.n_origins
    hard_cap = min(MAX_STATES, MAX_ENTRIES // (n_types * (1 + least.n_origins))) // per_step - 1
    cap = min(hard_cap, max(min(_MOST_STATES, _MOST_CELLS // n_types) // per_step, _LEAST_CAP))
    depth = least.depth
    share_a_tail = True
    for bandit in bandits:
        limit = _limit(bandit)
        share_a_tail &= bool(np.ptp(limit, axis=1).max() < _SETTLED / 1000)
        beliefs = _beliefs(bandit)
        next(beliefs)
        depth = max(
            depth, next((d for d in range(1, cap) if np.abs(next(beliefs) - limit).max() < _SETTLED), cap)
        )
    return replace(least, depth=depth, share_a_tail=share_a_tail)


@phase("expanding the rules")
def expansion(bandit: ModelData, space: StateSpace) -> tuple[dict[str, Any], Flags, tuple[str, ...]]:
    """Return the arrays of the model with the states of the `space`, each type's own states, and warnings."""
    parts = space.parts()
    first = Parts(*(part[: space.n_per_use] for part in parts))
    notes: list[str] = []
    if space.rules.hidden:
        belief, notes = _beliefs_of(bandit, space)
        moves = _moves_if_hidden(space, first, belief)
        R, *costs = (
            _mean(belief, table) for table in (bandit.R, *(bandit.costs if has_costs(bandit) else ()))
        )
        allowed = (belief @ bandit.allowed) > 0
    else:
        moves = _moves_in_view(bandit, space)
        R, *costs = (table[:, first.state] for table in (bandit.R, *bandit.costs))
        allowed = bandit.allowed[:, first.state]

    def for_all_uses(table: np.ndarray) -> np.ndarray:
        return np.tile(table, (1, space.n_uses, 1))

    allowed = for_all_uses(allowed)
    allowed[:, (parts.since <= space.rules.cooldown) | (parts.uses == space.rules.max_uses), 1:] = False
    tables = [*map(for_all_uses, costs)]
    start = np.zeros((len(R), space.size))
    start[:, space.number(np.arange(space.n_states), 1, 1 if space.rules.hidden else NEVER, 0)] = bandit.start
    arrays = {
        "P": _with_uses(moves, space, len(R)),
        "R": for_all_uses(R),
        "allowed": None if allowed.all() else allowed,
        "costs": (tables if isinstance(bandit.alpha, tuple) else tables[0]) if has_costs(bandit) else None,
        "start": start,
    }
    return arrays, bandit._own_states[:, parts.state] | (parts.state < 0), (*bandit.warnings, *notes)


def _moves_in_view(bandit: ModelData, space: StateSpace) -> Iterator[_Moves]:
    """Yield the moves of an arm that is ready, and then of one that rests at each step of its cooldown."""
    entries = transitions(bandit).rows.tocoo()
    kind, state, action = np.unravel_index(entries.row, bandit.R.shape)
    target = space.number(entries.col, 1, np.where(action > 0, 1, NEVER), 0)
    yield _Moves(kind, space.number(state, 1, NEVER, 0), action, target, entries.data)
    resting = _Moves(*(column[action == 0] for column in (kind, state, action, entries.col, entries.data)))
    for since in range(1, space.depth + 1):
        source = space.number(resting.source, 1, since, 0)
        yield resting._replace(source=source, target=space.number(resting.target, 1, since + 1, 0))


def _moves_if_hidden(space: StateSpace, parts: Parts, belief: Floats) -> Iterator[_Moves]:
    """Yield the moves at rest, where a belief ages, and those of each action, which shows the state."""
    kind, source = np.indices(belief.shape[:2]).reshape(2, -1)
    older = space.number(parts.state, parts.action, parts.since + 1, 0)
    yield _Moves(kind, source, np.zeros_like(kind), older[source], np.ones(len(kind)))
    kind, source, shown = np.nonzero(belief)
    for action in range(1, space.n_actions):
        target = space.number(np.arange(space.n_states), action, 1, 0)[shown]
        yield _Moves(kind, source, np.full(len(kind), action), target, belief[kind, source, shown])


def _with_uses(all_moves: Iterator[_Moves], space: StateSpace, n_types: int) -> sparse.coo_array:
    """Return P [K, size, A, size], in which each action but rest takes a use, if those are counted."""
    moves = _Moves(*map(np.concatenate, zip(*all_moves, strict=True)))
    uses = np.arange(space.n_uses)[:, None]
    next_uses = np.minimum(uses + (moves.action > 0), space.n_uses - 1)
    places = (
        moves.kind,
        uses * space.n_per_use + moves.source,
        moves.action,
        next_uses * space.n_per_use + moves.target,
    )
    coordinates = tuple(axis.astype(np.int32).ravel() for axis in np.broadcast_arrays(*places))
    shape = n_types, space.size, space.n_actions, space.size
    return sparse.coo_array((np.tile(moves.chance, space.n_uses), coordinates), shape)


def _beliefs(bandit: ModelData) -> Iterator[Floats]:
    """Yield the beliefs [K, origins, S] at 1, 2, 3, … steps after each action has shown each state."""
    belief = bandit.P[:, :, 1:].swapaxes(1, 2).reshape(len(bandit.types), -1, len(bandit.states))
    resting = np.ascontiguousarray(bandit.P[:, :, 0])
    while True:
        yield belief
        belief = belief @ resting


def _limit(bandit: ModelData) -> Floats:
    """Return the long-run mean [K, origins, S] of those beliefs. A chain that may also wait has no period."""
    power = (np.eye(len(bandit.states)) + bandit.P[:, :, 0]) / 2
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= power.sum(2, keepdims=True)
        power[power < 1e-100] = 0
    return next(_beliefs(bandit)) @ power


def _beliefs_of(bandit: ModelData, space: StateSpace) -> tuple[Floats, list[str]]:
    """Return the belief [K, states of one number of uses, S] in each expanded state, and any warnings."""
    sequence = _beliefs(bandit)
    recent = np.stack([next(sequence) for _ in range(space.depth)], 2).reshape(
        len(bandit.types), -1, space.n_states
    )
    limit = _limit(bandit)
    belief = np.concatenate([recent, limit[:, :1] if space.share_a_tail else limit], 1)

    notes: list[str] = []
    off = np.abs(next(sequence) - limit)
    if off.max() >= _SETTLED:
        # A mean under one belief is within their total variation, times the range, of that under another.
        misjudged = off.sum(2).max(1) / 2 * np.ptp(bandit.R, axis=1).max(1)
        text = (
            f"Beliefs are followed for {counted(space.depth, 'step')}, and are then taken to be at "
            "their limit, though they have not reached it. The reward of an arm that waits longer may be "
            f"misjudged by up to {np.average(misjudged, weights=bandit.counts):.2g} a step"
        )
        of_types = (
            f" on average, and {misjudged.max():.2g} for the slowest type. Fewer types allow more steps"
        )
        notes.append(Note(Code.BELIEFS_CUT_SHORT, text + (of_types if len(off) > 1 else "") + "."))
    if (bandit.allowed != bandit.allowed[:, :1]).any():
        text = (
            "With hidden states, an action is forbidden only if it is in every state that the arm may be in. "
            "If it meets a state that forbids it, it uses up budget and shows the state, and does no more."
        )
        notes.append(Note(Code.DEPENDS_ON_HIDDEN_STATE, text))
    if np.ptp(bandit.costs, axis=2).any():
        text = (
            "Costs depend on the hidden state, so the budget holds for their mean, and not for what is spent."
        )
        notes.append(Note(Code.DEPENDS_ON_HIDDEN_STATE, text))
    return belief, notes


def _mean(belief: Floats, table: Floats) -> Floats:
    """Return the mean [K, n, A] of a `table` [K, S, A] under each `belief` [K, n, S].

    A constant stays exact.
    """
    highest = table.max(1, keepdims=True)
    return np.maximum(highest + belief @ (table - highest), table.min(1, keepdims=True))
