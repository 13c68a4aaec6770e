"""Read a table's actions: which labels mean the same, and which of them rests."""

from collections.abc import Sequence

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.labels import state_label
from jaxrb.base.text import loose_text
from jaxrb.model.validation import TWO_ACTIONS

_PLAIN = {"0": 0, "passive": 0, "rest": 0, "1": 1, "active": 1, "pull": 1}
_NO = ("0", "n", "no", "f", "false")
_YES = ("1", "y", "yes", "t", "true")
_RESTING = (
    *_NO,
    "passive",
    "rest",
    "none",
    "nothing",
    "do nothing",
    "no action",
    "idle",
    "wait",
    "off",
    "skip",
)
_ACTING = (*_YES[1:], "active", "pull", "act", "on")


def first_odd_action(typed: Sequence[str]) -> int | None:
    """Return the position of the first label that is none of 0/1, passive/active and rest/pull."""
    return next((at for at, label in enumerate(typed) if _key(label) not in _PLAIN), None)


def number_actions(
    typed: Sequence[str], costly: Flags | None, rest: str | None
) -> tuple[tuple[str, ...], Ints]:
    """Return the actions' labels, with the resting one first, and each `typed` label's number among them.

    `costly` marks the typed labels that ever cost anything, and is None if there are no costs.
    """
    keys = [_key(label) for label in typed]
    if rest is None and first_odd_action(typed) is None:
        return TWO_ACTIONS, np.array([_PLAIN[key] for key in keys])
    distinct = list(dict.fromkeys(keys))
    if len(distinct) > 2 and rest is None and set(distinct) <= {*_NO, *_YES}:  # such as Y, yes and N
        return TWO_ACTIONS, np.array([key in _YES for key in keys], np.int64)
    if len(distinct) != 2 and costly is None:
        raise InputError(
            f"the action {typed[first_odd_action(typed) or 0]!r} makes {len(distinct)} in all "
            f"({', '.join(distinct[:8])}), and without a cost column there must be two"
        )
    costly_keys = (
        set() if costly is None else {key for key, is_costly in zip(keys, costly, strict=True) if is_costly}
    )
    resting = _resting(
        distinct, [key for key in distinct if key not in costly_keys], rest, costly is not None
    )
    order = [resting, *(key for key in distinct if key != resting)]
    return tuple(typed[keys.index(key)] for key in order), np.array([order.index(key) for key in keys])


def _key(label: str) -> str:
    return state_label(loose_text(label))


def _resting(keys: list[str], free: list[str], rest: str | None, has_costs: bool) -> str:
    """Find the resting action: by the user's word, or else by the costs, or else by the labels."""
    if rest is not None:
        if _key(str(rest)) not in keys:
            raise InputError(f"{option('rest')} {rest!r} is none of the actions {', '.join(keys)}")
        return _key(str(rest))
    if not free:
        raise InputError(
            "no action is free: one must cost 0 in every state, so that it always fits the budget"
        )
    for choices in (
        [key for key in free if key in _RESTING],
        [key for key in free if key not in _ACTING],
        free[:1] if has_costs else [],
    ):
        if len(choices) == 1:
            return choices[0]
    raise InputError(f"say which of the actions {' and '.join(keys)} rests, with {option('rest', 'LABEL')}")


def names_rest(label: str) -> bool:
    """Return whether a `label` is one of the usual names of the resting action."""
    return _key(label) in _RESTING
