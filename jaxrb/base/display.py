"""Write results as lines and tables of plain text, which a terminal or a notebook then shows."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from jaxrb.base.text import printable

_STYLE = "text-align: left; padding-right: 1.5em"


class Table(NamedTuple):
    """Holds the values of a table's `rows`, and its `headings` if it has any."""

    rows: Sequence[Sequence[object]]
    headings: Sequence[str] = ()


Block = Table | str


def as_html(blocks: Iterable[Block], warnings: Iterable[str] = ()) -> str:
    """Write the blocks, and then the warnings, for a notebook. No text is taken for markup or mathematics."""

    def element(tag: str, value: object) -> str:
        return f'<{tag} style="{_STYLE}">{escape(printable(cell(value)))}</{tag}>'

    def row(tag: str, values: Sequence[object]) -> str:
        return f"<tr>{''.join(element(tag, value) for value in values)}</tr>"

    parts = []
    for block in (*blocks, *(f"Warning: {warning}" for warning in warnings)):
        if isinstance(block, str):
            parts.append(element("p", block))
        else:
            head = f"<thead>{row('th', block.headings)}</thead>" if block.headings else ""
            body = "".join(row("td", values) for values in block.rows)
            parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def cell(value: object) -> str:
    """Write a value as a cell of a table."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)


def amounts_text(amounts: Any, style: str = "g") -> str:
    """Write a number, or one for each budget."""
    return " and ".join(
        f"{amount:{style}}" for amount in (amounts if isinstance(amounts, Iterable) else [amounts])
    )


def period_text(result: Any) -> str:
    """Say what a result's figures are, if they are not long-run means."""
    if result.discount is None:
        return ""
    over = f" over {result.horizon:,} steps" if result.horizon else ""
    return f"Totals per arm{over}" + (f", discounted by {result.discount:g}" if result.discount < 1 else "")


def with_error(value: float | None, error: float | None) -> str:
    """Write a value with as many digits as its error supports."""
    if value is None or not error:
        return "-" if value is None else f"{value + 0.0:.9g}"
    digits = len(f"{abs(value) / error:.0f}") + 1
    return f"{value:.{min(digits, 12)}g} ± {error:.2g}"


def to_its_error(values: Sequence[float | None], error: float | None) -> list[str]:
    """Write the `values` with the decimals that give their `error` two digits."""
    decimals = max(1 - math.floor(math.log10(error)), 0) if error and error > 1e-7 else None
    return [
        "-"
        if value is None
        else f"{value:.3g}"
        if decimals is None
        else f"{round(value, decimals) + 0.0:,.{decimals}f}"
        for value in values
    ]


def interval_text(value: float, low: float, high: float) -> tuple[str, str]:
    """Write a value and its interval, with as many decimals as the width of that supports."""
    texts = to_its_error([value, low, high], high - low)
    return texts[0], f"{texts[1]} to {texts[2]}"


def gap_text(row: dict[str, Any]) -> str:
    """Write the gap of a result as a dictionary: its value and error, or what is known of it."""
    if row["gap"] is None:
        return "unresolved" + (f", below {row['gap_upper']:.2g}" if row["gap_upper"] else "")
    if row["gap"] == 0 and row["log10_gap"] is not None:
        return f"10^{row['log10_gap']:.2f} ± {row['relative_se']:.1%}"
    measured = with_error(row["gap"], row["gap_se"])
    return measured if row["resolved"] else f"unresolved ({measured} so far)"


def ratio_text(row: dict[str, Any]) -> str:
    """Write the total ratio of such a result, if it is resolved and a float can hold it."""
    underflows = row["gap"] == 0 and row["log10_gap"] is not None
    return (
        with_error(row["total_ratio"], row["total_ratio_se"]) if row["resolved"] and not underflows else "-"
    )
