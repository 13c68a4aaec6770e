"""The command `jaxrb examples`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from jaxrb.base.errors import InputError
from jaxrb.base.storage import replace_file
from jaxrb.cli import options
from jaxrb.cli.output import report


def examples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write them to.")] = Path(),
    as_json: options.Json = False,
) -> None:
    """Write the small CSV files that the manual's examples use. No file of yours is overwritten."""
    sources = sorted((files("jaxrb") / "examples").iterdir(), key=lambda source: source.name)
    contents = {folder / source.name: source.read_bytes() for source in sources}
    if folder.is_file():
        raise InputError(f"{folder}: this is a file, and the examples need a folder")
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path}: this exists already, and is not the example: choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        replace_file(path, content)
    paths = [str(path) for path in contents]
    report({"files": paths}, as_json, *paths)
