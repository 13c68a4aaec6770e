"""The model: one arm's transitions and rewards, and the share of arms that is pulled."""

import hashlib
import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxrb.model.distributions import Floats, finite_array, normalised
from jaxrb.model.errors import InputError, InputWarning, positive_number
from jaxrb.model.limits import MAX_REWARD, require_states

INSTANCE_FORMAT = 1


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Bandit:
    """A restless bandit with identical arms. It is validated when made and cannot be changed.

    Args:
        P0, P1: [S, S] transition probabilities of a resting and of a pulled arm.
        R0, R1: [S] rewards of a resting and of a pulled arm.
        alpha: the share of arms pulled at each step, in (0, 1).
        name: a title for tables and plots.
        states: S labels.
        start: [S] share of the arms that begin in each state; uniform if left out.
    """

    P0: Floats
    P1: Floats
    R0: Floats
    R1: Floats
    alpha: float
    name: str
    states: tuple[str, ...]
    start: Floats
    warnings: tuple[str, ...]

    def __init__(
        self,
        P0: ArrayLike,
        P1: ArrayLike,
        R0: ArrayLike,
        R1: ArrayLike,
        alpha: float,
        *,
        name: str = "bandit",
        states: Iterable[str | int] | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        given = {"P0": P0, "P1": P1, "R0": R0, "R1": R1, **({} if start is None else {"start": start})}
        arrays = {key: finite_array(key, value) for key, value in given.items()}
        size = _common_size(arrays)
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r:.60}")
        for key in ("R0", "R1"):
            if np.abs(arrays[key]).max() > MAX_REWARD:
                raise InputError(f"{key} holds a reward beyond ±{MAX_REWARD:g}: rescale the rewards")

        arrays["P0"], rest_notes = normalised(arrays["P0"], lambda row: f"P0 row {row}")
        arrays["P1"], pull_notes = normalised(arrays["P1"], lambda row: f"P1 row {row}")
        shares = arrays.get("start", np.full(size, 1 / size))
        (arrays["start"],), start_notes = normalised(shares[None], lambda _: "start")
        for array in arrays.values():
            array.flags.writeable = False
        vars(self).update(
            arrays,
            alpha=positive_number("alpha", alpha, below=1),
            name=name,
            states=_labels(states, size),
            warnings=(),
        )
        add_warnings(self, rest_notes + pull_notes + start_notes)

    def __repr__(self) -> str:
        return f"Bandit({self.name!r}, {len(self.states)} states, alpha={self.alpha:g})"

    def to_dict(self) -> dict[str, Any]:
        """The content of an instance file, ready for `json.dump`."""
        arrays = {key: getattr(self, key).tolist() for key in ("P0", "P1", "R0", "R1", "start")}
        head = {"format_version": INSTANCE_FORMAT, "name": self.name, "alpha": self.alpha}
        return {**head, "states": list(self.states), **arrays}


def add_warnings(bandit: Bandit, notes: list[str]) -> None:
    """Report repairs made while the bandit was read. Its results repeat them."""
    vars(bandit)["warnings"] += tuple(notes)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)


def require_bandit(bandit: object) -> None:
    if not isinstance(bandit, Bandit):
        raise InputError(f"expected a Bandit, not {bandit!r:.60}: jaxrb.load reads a name or a file")


def kernel(bandit: Bandit) -> Floats:
    """P as [action, state, next state]."""
    return np.stack([bandit.P0, bandit.P1])


def rewards(bandit: Bandit) -> Floats:
    """r as [action, state]."""
    return np.stack([bandit.R0, bandit.R1])


def fingerprint(bandit: Bandit) -> str:
    """A digest of one arm's dynamics, rewards and labels. The last bits of a number do not count."""
    numbers = np.concatenate([kernel(bandit).ravel(), rewards(bandit).ravel()]) + 0.0
    text = ",".join(f"{number:.11e}" for number in numbers) + ascii(bandit.states)
    return hashlib.sha256(text.encode()).hexdigest()


def whole_budget(alpha: float, arms: int) -> int:
    """⌊αN⌋, where a product that is whole but for rounding (0.29·100) counts as whole."""
    return min(math.floor(alpha * arms * (1 + 1e-12)), arms - 1)


def apportion(shares: Floats, arms: int) -> NDArray[np.int32]:
    """Whole counts that sum to `arms`, by largest remainders."""
    counts = np.floor(shares * arms).astype(np.int32)
    counts[np.argsort(counts - shares * arms, kind="stable")[: arms - counts.sum()]] += 1
    return counts


def _common_size(arrays: dict[str, Floats]) -> int:
    shape = arrays["P0"].shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"P0 must be a square matrix with a row for each state, but has shape {shape}")
    require_states(shape[0])
    for key, array in arrays.items():
        wanted = shape if key.startswith("P") else shape[:1]
        if array.shape != wanted:
            raise InputError(f"{key} has shape {array.shape}, but the {shape[0]} states of P0 need {wanted}")
    return shape[0]


def _labels(states: Iterable[str | int] | None, size: int) -> tuple[str, ...]:
    if states is None:
        states = range(size)
    if isinstance(states, str | dict) or not isinstance(states, Iterable):
        raise InputError(f"states must be a list of labels, not {states!r:.60}")
    given = list(states)
    for label in given:
        if not isinstance(label, str | int | np.integer) or not str(label).strip():
            raise InputError(f"states holds {label!r:.60}, but a label is a text or a whole number")
    labels = tuple(str(label).strip() for label in given)
    if len(labels) != size:
        raise InputError(f"states has {len(labels)} labels for {size} states")
    label, times = Counter(labels).most_common(1)[0]
    if times > 1:
        raise InputError(f"states has the label {label!r} {times} times")
    return labels
