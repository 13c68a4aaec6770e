"""`Controller`: run a policy on real arms."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import jax

from jaxrb.model.bandit import Bandit, fingerprint
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.limits import MAX_SEED
from jaxrb.policies.custom import CountPolicy
from jaxrb.policies.registry import PolicyLike, build_policy, name_of, resolve
from jaxrb.policies.rules import Policy
from jaxrb.study.decisions import decide
from jaxrb.study.memory import Memory, read_memory, write_memory
from jaxrb.study.observations import arm_keys, state_numbers
from jaxrb.study.storage import locked
from jaxrb.theory.count_space import Ints
from jaxrb.theory.orders import order_of
from jaxrb.theory.problem import Problem, pose, pose_limit

_LOCK_SECONDS = 60


class Controller:
    """Chooses each real arm's action, one call a period, and remembers which arm is in which set.

    Args:
        policy: any name but ftva and optimal, or your own CountPolicy or ArmPolicy.
        seed: fixes how ties between equal arms are broken. An existing memory file keeps its own.
        memory: a file that carries the sets from one process to the next. It is made on first use.
    """

    def __init__(
        self,
        bandit: Bandit,
        policy: PolicyLike = "two-set",
        *,
        seed: int = 0,
        memory: str | PathLike[str] | None = None,
    ) -> None:
        self._bandit, self._policy = bandit, resolve(policy, bandit)
        if self._policy in ("ftva", "optimal"):
            raise InputError(
                f"{self._policy} cannot control real arms: choose another policy, such as two-set"
            )
        if memory is not None and not isinstance(self._policy, str | CountPolicy):
            raise InputError("the memory of your own ArmPolicy cannot be kept in a file")
        if self._policy == "whittle":
            order_of(self._policy, pose_limit(bandit))  # refuses an arm that is not indexable
        self._memory = Memory(whole_number("seed", seed, 0, MAX_SEED))
        self._path = None if memory is None else Path(memory)
        self._owner = fingerprint(bandit), name_of(self._policy)
        self._built: tuple[Problem, Policy] | None = None

    def __repr__(self) -> str:
        return f"Controller({self._bandit!r}, {self._owner[1]!r})"

    def act(self, states: Any, *, arms: Iterable[Any] | None = None, budget: int | None = None) -> Ints:
        """Each arm's action, 1 to pull and 0 to rest, in the order given.

        Args:
            states: each arm's observed state, as a label or as a number from 0.
            arms: a name for each arm. With names, arms may come in any order, join and leave.
                Without, an arm is known by its position.
            budget: how many arms to pull; ⌊αN⌋ if left out.

        A call that raises an error leaves the memory as it was.
        """
        numbers = state_numbers(self._bandit, states)
        names = range(len(numbers)) if arms is None else arm_keys(list(arms))
        if len(names) != len(numbers):
            raise InputError(f"there are {len(names)} arms but {len(numbers)} states")
        problem, policy = self._build(len(numbers), budget)

        def step(memory: Memory) -> tuple[Ints, Memory]:
            decision = decide(problem, policy, memory, numbers, memory.places_of(names))
            return decision.actions, Memory(
                memory.seed, memory.calls + 1, names, decision.places, decision.private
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

    def _build(self, arms: int, budget: int | None) -> tuple[Problem, Policy]:
        problem = pose(self._bandit, arms, budget)
        if self._built is None or (self._built[0].arms, self._built[0].budget) != (
            problem.arms,
            problem.budget,
        ):
            policy = build_policy(self._policy, problem)
            with jax.enable_x64(True):
                self._built = problem, policy._replace(params=jax.device_put(policy.params))
        return self._built
