"""Execute the manual's notebook, and store its outputs in it."""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from experiments.common import ROOT

NOTEBOOK = ROOT / "docs/tutorials/figure-for-a-paper.ipynb"


def execute(folder: str | Path) -> nbformat.NotebookNode:
    """Return the notebook with fresh outputs. The files that it writes go into the `folder`."""
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False)
    client.resources = {"metadata": {"path": str(folder)}}
    return client.execute()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        nbformat.write(execute(scratch), NOTEBOOK)
