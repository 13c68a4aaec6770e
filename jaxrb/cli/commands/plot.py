"""The command `jaxrb plot`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrb.cli import options
from jaxrb.cli.output import report


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that jaxrb sweep wrote.")],
    as_json: options.Json = False,
) -> None:
    """Redraw a sweep's plots, finished or not."""
    from jaxrb.study.plots import save_plots
    from jaxrb.study.sweep import open_sweep

    saved = open_sweep(folder)
    paths = [str(path) for path in save_plots(folder, saved.name, saved.rows)]
    report({"plots": paths}, as_json, *paths)
