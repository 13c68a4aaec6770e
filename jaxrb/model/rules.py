"""The rules that an arm may be under, and the states that they expand its own into.

An *expanded state* is a number of uses so far, with what else the rules must remember:

- with a cooldown, the arm's state and the steps since its last action, up to the end of the cooldown;
- with hidden states, the last action, the state that it showed, and the steps since then. After `depth`
  steps the belief is at its limit, and the arm moves to a *tail* state, which it keeps while it rests.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Ints
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_ENTRIES, MAX_STATES, MAX_STEPS
from jaxrb.base.text import counted

# The steps since the last action of an arm that has had none.
NEVER = 2**62


class Rules(NamedTuple):
    """Holds the arguments of `Bandit` that have these names. The defaults stand for no rule."""

    hidden: bool = False
    cooldown: int = 0
    max_uses: int | None = None

    def given(self) -> dict[str, bool | int]:
        """Return the rules that are in force, by name."""
        return {name: value for name, value in self._asdict().items() if value}


def checked_rules(hidden: object, cooldown: object, max_uses: object) -> Rules:
    """Check the user's arguments."""
    if np.ndim(hidden) or hidden not in (True, False, None):  # type: ignore[arg-type]
        raise InputError(f"hidden must be true or false, not {hidden!r:.60}")
    return Rules(
        bool(hidden),
        0 if cooldown is None else whole_number("cooldown", cooldown, 0, MAX_STEPS),
        None if max_uses is None else whole_number("max_uses", max_uses, 1, MAX_STEPS),
    )


class Parts(NamedTuple):
    """Holds what each expanded state [n] stands for.

    Attributes:
        state: the arm's own state, or the one last seen. It is −1 in a tail that all states share.
        action: the last action, where states are hidden.
        since: the steps since that action. It is NEVER once they no longer matter.
        uses: the actions so far, where those are limited.
    """

    state: Ints
    action: Ints
    since: Ints
    uses: Ints


@dataclass(frozen=True)
class StateSpace:
    """Numbers the expanded states of an arm with `n_states` and `n_actions`, under the `rules`.

    `depth` is the most steps since an action that it tells apart. If beliefs have the same limit whatever
    was seen, all states `share_a_tail`.
    """

    rules: Rules
    n_states: int
    n_actions: int
    depth: int
    share_a_tail: bool = False

    @property
    def n_origins(self) -> int:
        """How many sequences of states there are that the steps since an action run through."""
        return self.n_states * (self.n_actions - 1 if self.rules.hidden else 1)

    @property
    def n_per_use(self) -> int:
        """How many expanded states there are for each number of uses."""
        return self.n_origins * self.depth + (1 if self.share_a_tail else self.n_origins)

    @property
    def n_uses(self) -> int:
        """How many numbers of uses are told apart."""
        return 1 + (self.rules.max_uses or 0)

    @property
    def size(self) -> int:
        """How many expanded states there are."""
        return self.n_uses * self.n_per_use

    def number(self, state: Ints, action: Ints | int, since: Ints | int, uses: Ints | int) -> Ints:
        """Return the expanded state of each arm. The arguments broadcast, and mean what `Parts` says."""
        origin = state + self.n_states * (action - 1) if self.rules.hidden else state
        tail = self.n_origins * self.depth + (0 * origin if self.share_a_tail else origin)
        recent = origin * self.depth + np.minimum(since, self.depth) - 1
        return uses * self.n_per_use + np.where(since > self.depth, tail, recent)

    def parts(self) -> Parts:
        """Return what each expanded state stands for."""
        uses, place = np.divmod(np.arange(self.size), self.n_per_use)
        n_recent = self.n_origins * self.depth
        is_tail = place >= n_recent
        origin, age = np.divmod(place, max(self.depth, 1))
        action, state = np.divmod(np.where(is_tail, place - n_recent, origin), self.n_states)
        state = np.where(is_tail & self.share_a_tail, -1, state)
        return Parts(state, action + 1, np.where(is_tail, NEVER, age + 1), uses)

    def labels(self, states: tuple[str, ...], actions: tuple[str, ...]) -> list[str]:
        """Name each expanded state in words, such as "engaged, seen 3 steps ago"."""
        hidden, cooldown, max_uses = self.rules
        labels = []
        for state, action, since, uses in zip(*(part.tolist() for part in self.parts()), strict=True):
            ago = f"over {counted(self.depth, 'step')}" if since == NEVER else counted(since, "step")
            words = [states[state]]
            if state < 0:
                words = [f"not seen for {ago}"]
            elif hidden:
                words.append(f"seen {ago} ago" + (f" at {actions[action]}" if len(actions) > 2 else ""))
            elif cooldown:
                words.append("ready" if since == NEVER else f"acted on {ago} ago")
            if max_uses:
                words.append(f"{counted(max_uses - uses, 'use')} left")
            labels.append(", ".join(words))
        return labels

    def n_nonzeros(self, n_types: int, of_the_model: int) -> int:
        """Return the most non-zeros that the expanded P has, if the model's own P has so many."""
        if self.rules.hidden:
            return n_types * self.size * (1 + self.n_origins)
        return self.n_uses * (self.depth + 1) * of_the_model * self.n_actions

    def require_fits(self, n_types: int, n_nonzeros: int) -> None:
        """Refuse an expansion that would pass a limit, for a model with so many types and non-zeros."""
        sizes = (
            ("states", self.size, MAX_STATES),
            ("transitions", self.n_nonzeros(n_types, n_nonzeros), MAX_ENTRIES),
        )
        for what, size, most in sizes:
            if size > most:
                ways = ["fewer states" if what == "states" else "fewer types or states"]
                ways += ["a shorter cooldown"] if self.rules.cooldown else []
                ways += ["a lower max_uses, or none if it cannot be reached"] if self.rules.max_uses else []
                raise InputError(
                    f"its rules would expand this model to {size:,} {what}, and the limit is {most:,}: "
                    f"give it {' or '.join(ways)}"
                )


def smallest_space(rules: Rules, n_states: int, n_actions: int) -> StateSpace:
    """Return the space that the rules need at the least. With hidden states it may be made deeper."""
    return StateSpace(rules, n_states, n_actions, max(rules.cooldown, 1 if rules.hidden else 0))
