"""The fields of a model, apart from `Bandit`, so that the code which its methods call need not import it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.model.evidence import NO_FIT, FitRecord
from jaxrb.model.rules import StateSpace
from jaxrb.model.transitions import Transitions


@dataclass(frozen=True, eq=False, init=False, repr=False, kw_only=True)
class ModelData:
    """Holds what `Bandit` describes. Outside this folder, its private fields are read through `views.py`."""

    R: Floats
    allowed: Flags
    costs: Floats
    counts: Ints
    alpha: Any
    at_most: bool
    name: str
    states: tuple[str, ...]
    types: tuple[str, ...]
    actions: tuple[str, ...]
    start: Floats
    warnings: tuple[str, ...]
    hidden: bool = False
    cooldown: int = 0
    max_uses: int | None = None
    _transitions: Transitions
    _has_costs: bool
    _has_counts: bool
    # [K, S]. False for the states that a CSV file lists for other types only.
    _own_states: Flags
    _fit: FitRecord = NO_FIT
    # What only an expanded model has: the model with rules that it came from, and what its states stand for.
    _source: Any = None
    _space: StateSpace | None = None

    @cached_property
    def P(self) -> Floats:
        """The transition probabilities [K, S, A, S]. A sparse model builds the array on demand."""
        array = self._transitions.array()
        array.flags.writeable = False
        return array
