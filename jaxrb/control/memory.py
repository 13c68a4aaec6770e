"""What a controller remembers between calls, and its file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrb.base.arguments import option
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.limits import MAX_SEED
from jaxrb.base.text import loose_text
from jaxrb.io.json_files import parse_json, require_format
from jaxrb.io.text_files import decode
from jaxrb.model.bandit import Bandit
from jaxrb.model.distributions import finite_array
from jaxrb.model.fingerprint import fingerprint

# Only a learner's memory needs the newest format.
MEMORY_FORMAT = 2

# The arrays that a learner keeps, by their names.
Learnt = dict[str, np.ndarray]


class LastStep(NamedTuple):
    """Holds a policy's own `memory` after its last `act`, and the rest of what `observe` needs next."""

    memory: Any
    state: Any
    actions: Any
    key: Any


class Memory(NamedTuple):
    """Holds what a controller remembers between calls.

    Attributes:
        seed, calls: together they fix the random numbers of the next call.
        arms: the arms' names.
        places: [N] each arm's group, or its ID under a policy on single arms. Under a learner, it is the
            arm's last cell and action.
        last_step: the policy's own memory, which is never written to a file.
        learnt: what a built-in learner knows, which is.
        notes: warnings about how the file was read.
    """

    seed: int
    calls: int = 0
    arms: Sequence[Any] = ()
    places: NDArray[np.int64] = np.zeros(0, np.int64)
    last_step: LastStep | None = None
    learnt: Learnt | None = None
    notes: tuple[str, ...] = ()

    def places_of(self, arms: Sequence[Any]) -> NDArray[np.int64]:
        """Return the places [N] of these `arms`, with −1 for an arm that has just joined."""
        if arms == self.arms:
            return self.places
        known = dict(zip(map(str, self.arms), self.places.tolist(), strict=True))
        # An arm whose name comes back with another kind of space, or in another case, is no newcomer.
        today = set(map(str, arms))
        absent = {loose_text(name): place for name, place in known.items() if name not in today}
        names = map(str, arms)
        return np.array(
            [known[name] if name in known else absent.pop(loose_text(name), -1) for name in names], np.int64
        )


class Owner(NamedTuple):
    """Says what a memory belongs to: a digest of the model, the policy's name, and the model's labels."""

    instance: str
    policy: str
    labels: list[list[str]]


def read_memory(path: Path, owner: Owner, bandit: Bandit, new_model: bool) -> Memory:
    """Read a memory that belongs to the `owner`. With `new_model`, any model with its labels will do."""
    instance, policy, labels = owner
    with naming_source(path):
        stored = parse_json(decode(path.read_bytes()))
        if not {"format_version", "instance", "policy"} <= stored.keys():
            raise InputError("this is not a controller's memory file")
        require_format(stored["format_version"], MEMORY_FORMAT)
        is_other = stored["instance"] != instance and stored["instance"] != fingerprint(bandit, single=True)
        if is_other and not new_model:
            raise InputError(
                f"this memory belongs to another instance: use a new file, or {option('new_model', True)} if "
                "the model was refitted"
            )
        # A memory from jaxrb 0.1 has no labels, so there the user's word is taken.
        if is_other and stored.get("labels", labels) != labels:
            raise InputError("this memory belongs to a model with other states or actions: use a new file")
        if stored["policy"] != policy:
            raise InputError(
                f"this memory belongs to the policy {stored['policy']!r}, not {policy!r}: use a new file"
            )
        seed = stored.get("seed")
        calls = stored.get("calls")
        arms = stored.get("arms")
        places = stored.get("places")
        if not (isinstance(arms, list) and isinstance(places, list) and len(arms) == len(places)):
            raise InputError("the memory is damaged: arms and places must be lists of one length")
        if not all(type(number) is int and 0 <= number <= MAX_SEED for number in [seed, calls, *places]):
            raise InputError("the memory is damaged: seed, calls and places must be whole numbers from 0")
        learnt = _read_learnt(stored["learnt"]) if "learnt" in stored else None
    if learnt is not None and is_other:
        text = (
            f"{policy} starts afresh from the counts of the new model's log. What it had counted is "
            "dropped, since the new log should hold those transitions too."
        )
        return Memory(stored["seed"], stored["calls"], notes=(Note(Code.SETTINGS_CHANGED, text),))
    return Memory(stored["seed"], stored["calls"], arms, np.array(places, np.int64), learnt=learnt)


def _read_learnt(stored: object) -> Learnt:
    if not isinstance(stored, dict):
        raise InputError("the memory is damaged: learnt must hold arrays by their names")
    learnt = {name: finite_array(f"{name} in the memory", part) for name, part in stored.items()}
    if any((learnt[name] < 0).any() for name in learnt.keys() & {"counts", "time"}):
        raise InputError("the memory is damaged: counts and time must be from 0")
    return learnt


def memory_as_bytes(owner: Owner, memory: Memory) -> bytes:
    """Return the content of the memory's file."""
    head = {"format_version": 1 if memory.learnt is None else MEMORY_FORMAT, **owner._asdict()}
    body: dict[str, Any] = {
        "seed": memory.seed,
        "calls": memory.calls,
        "arms": [*map(str, memory.arms)],
        "places": memory.places.tolist(),
    }
    if memory.learnt is not None:
        body["learnt"] = {name: part.tolist() for name, part in memory.learnt.items()}
    return json.dumps(head | body).encode()
