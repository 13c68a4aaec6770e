"""Read what restricts today's list: the arms that cannot be reached, and the most actions for each group."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Flags, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_TRACKED_ARMS
from jaxrb.base.text import counted, first_few
from jaxrb.io.logs.others import label_of
from jaxrb.io.numbers import read_pairs

_ANSWERS = dict.fromkeys(("yes", "y", "true", "t", "1"), True) | dict.fromkeys(
    ("no", "n", "false", "f", "0"), False
)


class Caps(NamedTuple):
    """Holds the groups' `labels`, each arm's `group` [N], and the `most` actions [groups] that each may get.

    A group with no cap may get MAX_TRACKED_ARMS. Arms that have no group are in one whose label is empty.
    """

    labels: list[str]
    group: Ints
    most: Ints

    def counts(self, actions: Ints) -> Ints:
        """Return how many of the `actions` [N] but resting go to each group."""
        return np.bincount(self.group[actions > 0], minlength=len(self.labels))


def read_available(texts: list[str], place: Callable[[int], str]) -> Flags:
    """Read a column of yes and no."""
    answers = {text: _ANSWERS.get(label_of(text)) for text in set(texts)}
    if wrong := [at for at, text in enumerate(texts) if answers[text] is None]:
        raise InputError(
            f"{place(wrong[0])}: whether the arm is available must be yes or no, not {texts[wrong[0]]!r:.60}"
        )
    return np.array([answers[text] for text in texts], bool)


def read_caps(given: object, groups: list[str]) -> tuple[Caps, list[str]]:
    """Read the option `caps`, for arms that are in the `groups` [N]. Also return any warnings."""
    keys = {text: label_of(text) for text in dict.fromkeys(groups)}
    spelling = {key: text if key else "" for text, key in reversed(keys.items())}
    limits: dict[str, int] = {}
    unknown = []
    for label, amount in read_pairs(given, "cap", "groups", "north=20,south=12").items():
        if not label.strip():
            raise InputError(
                f"caps must pair groups with numbers, as in north=20,south=12, not {given!r:.60}"
            )
        # A group that the user has named is no missing value, even if it is NA.
        key = label_of(label) or label
        keys |= {text: key for text in keys if text.casefold() == label.casefold()}
        if key in limits:
            raise InputError(f"caps names the group {label!r} twice")
        limits[key] = whole_number(f"the cap of {label!r}", amount, 0, MAX_TRACKED_ARMS)
        spelling[key] = label
        if key not in keys.values():
            unknown.append(repr(label))
    number = {key: at for at, key in enumerate(dict.fromkeys([*limits, *keys.values()]))}
    caps = Caps(
        labels=[spelling[key] for key in number],
        group=np.array([number[keys[text]] for text in groups]),
        most=np.array([limits.get(key, MAX_TRACKED_ARMS) for key in number]),
    )
    notes: list[str] = []
    if unknown:
        known = first_few([repr(spelling[key]) for key in dict.fromkeys(keys.values()) if key], 12)
        text = (
            f"No arm is in the group {first_few(unknown)}, so its cap does nothing. The groups are "
            f"{known or 'none'}."
        )
        notes.append(Note(Code.UNKNOWN_GROUP, text))
    if "" in number:
        count = int(np.count_nonzero(caps.group == number[""]))
        notes.append(
            Note(
                Code.UNKNOWN_GROUP,
                f"The group is missing for {counted(count, 'arm')}, and no cap holds for those.",
            )
        )
    return caps, notes
