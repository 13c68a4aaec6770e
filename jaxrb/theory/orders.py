"""The names of the policies, and the order of states behind each priority policy."""

import difflib
import re

import numpy as np
from numpy.typing import NDArray

from jaxrb.model.errors import InputError, NotApplicable
from jaxrb.theory.problem import Problem
from jaxrb.theory.relaxation import priority_order
from jaxrb.theory.whittle import whittle_index

POLICY_NAMES = ("two-set", "lp-index", "whittle", "id", "ftva", "set-expansion", "random-tiebreak", "optimal")
_FIXED = "priority:"


def canonical_name(name: str, size: int) -> str:
    """The one spelling of a built-in policy's name, for an instance of `size` states."""
    if name in POLICY_NAMES:
        return name
    if name.startswith(_FIXED):
        items = [item.strip() for item in name.removeprefix(_FIXED).split(",")]
        order = [int(item) if re.fullmatch("[0-9]{1,9}", item) else -1 for item in items]
        if sorted(order) != list(range(size)):
            raise InputError(f"the policy {name!r} must list each of the states 0 to {size - 1} exactly once")
        return _FIXED + ",".join(map(str, order))
    close = difflib.get_close_matches(name.lower(), POLICY_NAMES, n=1)
    guess = f" (did you mean {close[0]}?)" if close else ""
    raise InputError(
        f"unknown policy {name!r}{guess}: choose from {', '.join(POLICY_NAMES)} or priority:2,0,1"
    )


def pulls_in_order(amounts: np.ndarray, budget: float) -> np.ndarray:
    """What a priority policy pulls, from counts or shares [..., S] that are sorted by its order."""
    return np.clip(budget - (amounts.cumsum(-1) - amounts), 0, amounts)


def order_of(name: object, problem: Problem) -> NDArray[np.int64] | None:
    """States from the first pulled to the last, or None if this is not a priority policy."""
    if name == "lp-index":
        return priority_order(problem.lp.lp_index, problem.lp.reward_range)
    if name == "whittle":
        index = whittle_index(problem.bandit)
        if index is None:
            raise NotApplicable(
                "whittle does not apply: the arm is not indexable, so it has no Whittle index"
            )
        return priority_order(index, problem.lp.reward_range)
    if isinstance(name, str) and name.startswith(_FIXED):
        return np.array([int(item) for item in name.removeprefix(_FIXED).split(",")])
    return None
