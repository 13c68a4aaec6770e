"""Import matplotlib so that it is safe from the settings that a user's shell or notebook hands down.

The rest of jaxrb imports it from here.
"""

import contextlib
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxrb.base.storage import replace_file

# Jupyter passes its backend on to shell commands. Where that is not installed, matplotlib refuses to load.
_backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
if _backend:
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend

__all__ = ["Axes", "Figure", "Line2D", "new_axes", "picture_of", "save_picture", "ticker", "without_latex"]


def without_latex() -> Any:
    """Return a context, or decorator, that turns LaTeX off. Labels are plain text, and it may be absent."""
    return matplotlib.rc_context({"text.usetex": False})


@without_latex()
def new_axes(options: dict[str, Any], on_screen: bool) -> Axes:
    """Make a figure with these `options`. One that is only saved needs no backend."""
    if not on_screen:
        return Figure(**options).subplots()
    from matplotlib import pyplot

    return pyplot.figure(**options).subplots()


def save_picture(ax: Axes, path: Path) -> None:
    """Save the figure of `ax` atomically, in the format that the suffix of `path` names."""
    replace_file(path, picture_of(ax, path.suffix[1:].lower()))


@without_latex()
def picture_of(ax: Axes, format: str) -> bytes:
    """Return the figure of `ax` as the content of a file."""
    picture = io.BytesIO()
    figure = ax.figure
    assert isinstance(figure, Figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # shown as a box
        figure.savefig(picture, format=format, dpi=150)
    return picture.getvalue()
