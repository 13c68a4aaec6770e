"""Find the state or type that a user's text stands for."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from jaxrb.base.text import canonical_text, loose_text


@lru_cache(maxsize=4096)
def state_label(cell: str) -> str:
    """Return the label of a state as it is written in a table. A spreadsheet's 2.0 is the state 2."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", canonical_text(cell))


def label_numbers(labels: Sequence[str], or_numbers: bool = True) -> dict[str, int]:
    """Map every spelling that stands for one of the `labels` to its position.

    That is the label itself, in any case and with any kind of space, and with `or_numbers` also its position
    from 0.
    """
    exact = {canonical_text(label): number for number, label in enumerate(labels)}
    loose = {loose_text(label): number for label, number in exact.items()}
    # With labels such as 1, 2, 3, a stray 0 must not pass for the first.
    numbered = not or_numbers or all(re.fullmatch("-?[0-9]+", label) for label in exact)
    numbers = {} if numbered else {str(number): number for number in range(len(labels))}
    # Case is ignored, unless it is all that tells two labels apart.
    return numbers | (loose if len(loose) == len(exact) else {}) | exact


def number_of(known: dict[str, int], text: str) -> int:
    """Return the position that `text` stands for among the spellings of `label_numbers`, or −1."""
    if text in known:
        return known[text]
    spellings = canonical_text(text), state_label(text), state_label(loose_text(text))
    return next((known[spelling] for spelling in spellings if spelling in known), -1)


def split_labels(text: str, is_known: Callable[[str], bool]) -> list[str]:
    """Split a list of labels at its commas, but not at those within a label that `is_known`."""
    parts = text.split(",")
    labels = []
    while parts:
        length = next((n for n in range(len(parts), 1, -1) if is_known(",".join(parts[:n]).strip())), 1)
        labels.append(",".join(parts[:length]).strip())
        del parts[:length]
    return labels
