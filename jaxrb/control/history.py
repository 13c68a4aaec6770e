"""Read what a model's rules need to know of each real arm: when it was last acted on, how, and how often."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.labels import label_numbers, number_of
from jaxrb.io.logs.labels import says_none
from jaxrb.io.numbers import read_numbers
from jaxrb.model.bandit import Bandit
from jaxrb.model.rules import NEVER

_MEANINGS = {
    "since": "the steps since each arm's last action, from 1, and empty for an arm that has had none",
    "uses": "how often each arm has been acted on",
    "last_action": "which action each arm had last",
}


class History(NamedTuple):
    """Holds each arm's `last_action`, the steps `since` it, and its `uses`.

    Each is [N] if a rule needs it.
    """

    last_action: Ints | int = 1
    since: Ints | int = NEVER
    uses: Ints | int = 0


def needed_columns(bandit: Bandit) -> list[str]:
    """Return what the model's rules must be told of each arm, besides its state."""
    is_needed = {
        "since": bandit.hidden or bandit.cooldown,
        "uses": bandit.max_uses,
        "last_action": bandit.hidden and len(bandit.actions) > 2,
    }
    return [name for name in is_needed if is_needed[name]]


def require_columns(bandit: Bandit, given: Sequence[str], first_arm: str) -> None:
    """Refuse a call that lacks what the rules need."""
    for name in needed_columns(bandit):
        if name not in given:
            raise InputError(
                f"{name} is missing for the arm {first_arm} and all others. The model's rules need it: "
                f"it is {_MEANINGS[name]}"
            )


def read_history(bandit: Bandit, texts: dict[str, list[str]], arm: Callable[[int], str]) -> History:
    """Check the `texts` [N] of each needed column. `arm` names the arm at a position, for an error."""

    def refuse(is_wrong: Flags, name: str, why: str) -> None:
        if is_wrong.any():
            at = int(is_wrong.argmax())
            raise InputError(f"{arm(at)}: {name} is {texts[name][at] or 'empty':.60}, but {why}")

    def numbers(name: str, cells: list[str]) -> Floats:
        return read_numbers(cells, lambda at: f"{arm(at)}, {name}")

    history = History()
    if "since" in texts:
        never = {text for text in set(texts["since"]) if says_none(text) or text.casefold() == "never"}
        since = numbers("since", ["" if text in never else text for text in texts["since"]])
        refuse((since < 1) | (since % 1 > 0), "since", "must be a whole number from 1, or empty for never")
        history = history._replace(since=np.nan_to_num(since.clip(max=NEVER / 2), nan=NEVER).astype(np.int64))
    was_acted_on = np.asarray(history.since != NEVER)
    if "uses" in texts:
        uses = numbers("uses", texts["uses"])
        is_possible = (uses >= 0) & (uses <= (bandit.max_uses or 0)) & (uses % 1 == 0)
        refuse(~is_possible, "uses", f"must be a whole number from 0 to {bandit.max_uses}")
        if "since" in texts:
            refuse(~was_acted_on & (uses > 0), "since", "that means never, and the arm has had a use")
        history = history._replace(uses=uses.astype(np.int64))
    if "last_action" in texts:
        known = label_numbers(bandit.actions)
        action = np.array([number_of(known, text) for text in texts["last_action"]])
        refuse(was_acted_on & (action < 1), "last_action", f"must be one of {', '.join(bandit.actions[1:])}")
        history = history._replace(last_action=np.maximum(action, 1))
    return history
