"""`Controller`: run a policy on real arms."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrb.model.bandit import Bandit, fingerprint
from jaxrb.model.distributions import Ints
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.limits import MAX_SEED
from jaxrb.policies.choice import PolicyLike, applicable, choose
from jaxrb.policies.custom import CountPolicy
from jaxrb.policies.registry import Entry, find_entry
from jaxrb.policies.rules import Policy
from jaxrb.study.decisions import decide
from jaxrb.study.memory import Memory, read_memory, write_memory
from jaxrb.study.observations import observe
from jaxrb.study.storage import locked
from jaxrb.theory.numbering import canonical
from jaxrb.theory.problem import Problem, pose_counts

_LOCK_SECONDS = 60


class Controller:
    """Chooses each real arm's action, one call a period, and remembers which arm is in which set.

    Args:
        policy: any name but ftva and optimal, or your own CountPolicy or ArmPolicy. The default is gap's.
        seed: fixes how ties between equal arms are broken. An existing memory file keeps its own.
        memory: a file that carries the sets from one process to the next. It is made on first use.

    >>> import jaxrb
    >>> Controller(jaxrb.load("three-state"), "lp-index").act([2, 0, 2, 1, 2]).tolist()
    [0, 1, 0, 1, 0]
    """

    def __init__(
        self,
        bandit: Bandit,
        policy: PolicyLike | None = None,
        *,
        seed: int = 0,
        memory: str | PathLike[str] | None = None,
    ) -> None:
        self._bandit, self._choice = bandit, choose(policy, bandit)
        source = self._choice.source
        if isinstance(source, Entry) and not source.runs_real_arms:
            others = [
                name for name in applicable(bandit) if (entry := find_entry(name)) and entry.runs_real_arms
            ]
            raise InputError(f"{self._choice.name} cannot control real arms: choose from {', '.join(others)}")
        if memory is not None and not isinstance(source, Entry | CountPolicy):
            raise InputError("the memory of your own ArmPolicy cannot be kept in a file")
        if not self._choice.definition.build_for_real_arms:
            self._choice.require_applies(bandit)
        self._memory = Memory(whole_number("seed", seed, 0, MAX_SEED))
        self._path = None if memory is None else Path(memory)
        self._built: tuple[Problem, Policy] | None = None

    def __repr__(self) -> str:
        return f"Controller({self._bandit!r}, {self._choice.name!r})"

    def act(
        self,
        states: Any,
        *,
        arms: Iterable[Any] | None = None,
        budget: float | Sequence[float] | None = None,
        types: Any = None,
    ) -> Ints:
        """Each arm's action number, in the order given. With two actions, 1 is to pull and 0 to rest.

        Args:
            states: each arm's observed state, as a label or as a number from 0.
            arms: a name for each arm. With names, arms may come in any order, join and leave.
                Without, an arm is known by its position.
            budget: how many arms to pull, or how much to spend; αN if left out.
            types: each arm's type, as a label or as a number from 0. If left out, an arm's name is
                its type, and arms without names follow the model's counts in order.

        A call that raises an error leaves the memory as it was.
        """
        seen = observe(self._bandit, states, None if arms is None else list(arms), types)
        kinds = self._stand_ins[seen.types]
        problem, policy = self._build(np.bincount(kinds, minlength=len(self._stand_ins)), budget)
        cells = kinds * problem.size + seen.states

        def step(memory: Memory) -> tuple[Ints, Memory]:
            decision = decide(problem, policy, memory, cells, memory.places_of(seen.keys))
            return decision.actions, Memory(
                memory.seed, memory.calls + 1, seen.keys, decision.places, decision.private
            )

        if self._path is None:
            actions, self._memory = step(self._memory)
            return actions
        if not self._path.parent.is_dir():
            raise InputError(f"{self._path}: its folder does not exist")
        target = self._path.resolve()
        with locked(
            target.with_name(f".{target.name}.lock"), _LOCK_SECONDS, f"{self._path}: the memory is in use"
        ):
            actions, memory = step(read_memory(self._path, *self._owner) if target.exists() else self._memory)
            write_memory(self._path, *self._owner, memory)
        return actions

    @cached_property
    def _owner(self) -> tuple[str, str]:
        return fingerprint(self._bandit), self._choice.name

    @cached_property
    def _stand_ins(self) -> Ints:
        """The type that each type is treated as. Identical ones are merged, so that a tie between their
        arms goes by chance, and not to the same type every day. A user's own order or policy
        sees them all."""
        form, choice = canonical(self._bandit), self._choice
        if not choice.is_built_in or choice.definition.needs_argument:
            return np.arange(len(form.kind))
        _, first, same = np.unique(np.column_stack([form.kind, form.place]), True, True, axis=0)
        return first[same.ravel()]

    def _build(self, counts: Ints, budget: object) -> tuple[Problem, Policy]:
        problem = pose_counts(self._bandit, counts, budget)
        old = self._built and self._built[0]
        if not (old and np.array_equal(old.counts, counts) and np.array_equal(old.limits, problem.limits)):
            policy = self._choice.build_for_real_arms(problem)
            with jax.enable_x64(True):
                self._built = problem, policy._replace(params=jax.device_put(policy.params))
        assert self._built
        return self._built
