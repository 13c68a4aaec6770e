"""Sphinx's settings for the manual. `make docs` builds it in docs/_build/html."""

import re
import subprocess
import sys
from pathlib import Path

import jaxrb

project = "jaxrb"
release = jaxrb.__version__
copyright = "2026 The jaxrb contributors"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebook holds its own outputs, and the tests execute it.
nb_execution_mode = "off"

# Sphinx would turn the two hyphens of a flag into a dash.
smartquotes = False

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxrb {release}"
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True


def write_command_reference() -> None:
    """Let Typer describe the commands, for reference/commands.md to include."""
    line = [sys.executable, "-m", "typer", "jaxrb.cli.app", "utils", "docs", "--name", "jaxrb"]
    text = subprocess.run(line, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout
    # Its list of the commands cuts each description short, and the page has its own table of contents.
    text = re.sub(r"\*\*Commands\*\*:\n\n(\* .*\n)+", "", text)
    page = Path(__file__).parent / "_build/commands.md"
    page.parent.mkdir(exist_ok=True)
    page.write_text(re.sub("^# ", "## ", text, flags=re.MULTILINE), encoding="utf-8")


def setup(app):
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
    write_command_reference()
