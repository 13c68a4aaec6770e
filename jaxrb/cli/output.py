"""Print JSON or tables on standard output, and everything else on standard error."""

import json
import sys
from collections.abc import Iterable
from typing import Any

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from jaxrb.base.display import Block, cell
from jaxrb.base.text import printable

_PIPE_WIDTH = 110


def report(content: dict[str, Any], as_json: bool, *blocks: Block, width: int = _PIPE_WIDTH) -> None:
    """Print a result, then its warnings. `width` is for output that does not go to a terminal."""
    if as_json:
        print(json.dumps(content, allow_nan=False))
    else:
        console = Console(width=None if sys.stdout.isatty() else width)
        for block in blocks:
            console.print(_for_terminal(block))
    sys.stdout.flush()
    warn(content.get("warnings", ()))


def warn(sentences: Iterable[str]) -> None:
    """Print each sentence as a warning."""
    for sentence in sentences:
        say(f"warning: {sentence}")


def say(line: str) -> None:
    """Print a line on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def _for_terminal(block: Block) -> rich.table.Table | Text:
    """Make a block into what Rich prints. Every cell is plain text, and never markup."""
    if isinstance(block, str):
        return Text(printable(block))
    table = rich.table.Table(box=box.SIMPLE_HEAD, show_header=bool(block.headings))
    for heading in block.headings:
        table.add_column(Text(heading), overflow="fold")
    for row in block.rows:
        table.add_row(*(Text(printable(cell(value)), overflow="fold") for value in row))
    return table
