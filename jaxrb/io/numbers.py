"""Read numbers as people type them: decimal commas, thousands, percentages and accountants' minus signs."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxrb.base.errors import InputError
from jaxrb.base.text import to_half_width

if TYPE_CHECKING:
    from jaxrb.base.arrays import Floats

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}({}[0-9]{{3}})+"
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}\b)")


class StoredNumber(str):
    """Marks the text of a cell that a workbook stores as a number, which has no decimal mark to doubt."""


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the cells use, or None if they hold none or only the likes of 1,234."""
    for cell in (_bare(cell) for cell in cells if not isinstance(cell, StoredNumber)):
        marks = [character for character in cell if character in ".,"]
        if marks and not re.fullmatch(_GROUPED.format(re.escape(marks[-1])) + "%?", cell):
            return marks[-1]
    return None


def read_number(cell: str, mark: str | None, place: str) -> float:
    """Read a number that is written with the decimal `mark`, perhaps as a percentage."""
    is_plain = mark != "," and _NUMBER.fullmatch(cell)
    if (is_plain or isinstance(cell, StoredNumber)) and abs(float(cell)) < float("inf"):
        return float(cell)
    text = _bare(cell)
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if mark is None and re.fullmatch(_GROUPED.format("[.,]"), text):
        if "," in text:
            raise InputError(f"{place}: {cell!r} may be a decimal or thousands: write it without the comma")
        mark = "."
    whole, point, fraction = text.partition(mark or ".")
    if re.fullmatch(_GROUPED.format(r"\." if mark == "," else ","), whole):
        whole = re.sub("[.,]", "", whole)
    elif mark == "," and _NUMBER.fullmatch(text) and "." in text:
        raise InputError(f"{place}: {cell!r} has a decimal point, but other numbers have a decimal comma")
    text = whole + ("." if point else "") + fraction
    if not _NUMBER.fullmatch(text) or abs(float(text)) == float("inf"):
        is_mixed = "," in text and _NUMBER.fullmatch(text.replace(",", "."))
        mixed = ": other numbers have a decimal point" if is_mixed else ""
        raise InputError(f"{place}: {cell!r:.60} is not a finite number{mixed}")
    if not percent:
        return float(text)
    # Shifting the text, not dividing, makes 33.3% the very float that 0.333 is.
    return float(text) / 100 if "e" in text.lower() else float(f"{text}e-2")


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    for mark in ".,":
        with contextlib.suppress(InputError):
            read_number(cell, mark, "")
            return True
    return False


def read_reward(cell: str, mark: str | None, place: str) -> float:
    """Read a reward, which may be −inf to forbid its action."""
    if not _NUMBER.fullmatch(cell) and _bare(cell).lower() in ("-inf", "-infinity", "-∞"):
        return float("-inf")
    return read_number(cell, mark, place)


def read_numbers(
    cells: Sequence[str], place: Callable[[int], str], usual_mark: str | None = None
) -> "Floats":
    """Read a column of numbers [n], with NaN for an empty cell. `place` says where a wrong cell is.

    If no cell shows which is the decimal mark, as 1.234 does not, it is the `usual_mark` of the same file.
    """
    import numpy as np  # --help reads this file, and does without it

    mark = decimal_mark(cell for cell in cells if "," in cell or "." in cell or not cell.isascii())
    mark = mark or usual_mark
    with contextlib.suppress(ValueError):
        numbers = np.array(cells, float)
        if mark != "," and np.isfinite(numbers).all() and "_" not in "".join(cells):
            return numbers
    numbers = np.full(len(cells), np.nan)
    for at, cell in enumerate(cells):
        try:
            numbers[at] = read_number(cell, mark, "") if cell else np.nan
        except InputError as error:
            raise InputError(f"{place(at)}{error}") from None
    return numbers


def read_amounts(text: str, name: str) -> float | list[float]:
    """Read an option such as 0.1 or 10%, or a list such as 0.25,0.3 with an amount for each budget."""
    amounts = [read_number(item.strip(), ".", name) for item in to_half_width(text).split(",")]
    if len(amounts) == 2 and re.fullmatch(r"0,[0-9]+%?", to_half_width(text).strip()):
        raise InputError(f"{name}: a comma separates budgets, so write {text!r} with a decimal point")
    return amounts[0] if len(amounts) == 1 else amounts


def read_pairs(given: object, what: str, of: str, example: str) -> dict[str, Any]:
    """Read an option that gives each label a `what`, as a mapping or as text like the `example`."""
    if isinstance(given, str):
        # A comma ends an item only after its number, so a label may hold commas.
        pairs = (item.rpartition("=")[::2] for item in re.findall(r"(.+?=[^,=]*|.+)(?:,|$)", given))
        return {
            label.strip(): read_number(text.strip(), ".", f"the {what} of {label!r}") for label, text in pairs
        }
    if not isinstance(given, Mapping):
        raise InputError(f"{what}s must pair {of} with numbers, as in {example}, not {given!r:.60}")
    return {str(label): value for label, value in given.items()}


def _bare(cell: str) -> str:
    """Drop the spaces between thousands, and write an accountant's (3) or 3- with a plain minus."""
    cell = _SPACED_THOUSANDS.sub("", to_half_width(cell).replace("−", "-"))
    return re.sub(r"^(?:\(([0-9.,]+)\)|([0-9.,]+)-)$", r"-\1\2", cell)
