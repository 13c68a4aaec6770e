"""How the benchmark prints its figures."""

from rich import box
from rich.console import Console
from rich.table import Table


def show(title: str, headings: list[str], rows: list[list[str]]) -> None:
    table = Table(*headings, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    Console(width=130).print(f"\n{title}", table)


def judged(ratio: float, sense: str, target: float) -> str:
    return f"{ratio:.2f}" + ("" if (ratio >= target if sense == "≥" else ratio <= target) else " MISSED")


def target_row(what: str, ratio: float, sense: str, target: float) -> list[str]:
    return [what, f"{sense} {target}", judged(ratio, sense, target)]
