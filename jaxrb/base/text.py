"""Compare users' text, and write it so that it stays text."""

import re
import unicodedata
from collections.abc import Sequence

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_NO_WIDTH = dict.fromkeys([0x200B, 0x2060, 0xFEFF])
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def canonical_text(label: str) -> str:
    """Return a label in the form in which it is compared: no outer spaces, and accents composed."""
    return unicodedata.normalize("NFC", label.strip())


def to_half_width(text: str) -> str:
    """Turn the full-width digits, letters and signs of East Asian keyboards into plain ASCII."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def single_spaced(text: str) -> str:
    """Turn every run of spaces, of whatever kind, into one plain space, and drop those of no width."""
    return " ".join(text.translate(_NO_WIDTH).split())


def loose_text(label: str) -> str:
    """Return the form that labels share if they differ only in case, width or kind of space."""
    return single_spaced(to_half_width(canonical_text(label))).casefold()


def printable(text: str) -> str:
    """Spell out the control characters in `text`, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before `text` if a spreadsheet would run it as a formula.

    Text that already looks guarded gets one more, so no two texts give the same cell.
    """
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Sequence[str], most: int = 6) -> str:
    """List the first of the `items`, and say how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
