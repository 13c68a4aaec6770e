"""Draw gaps against N, and regrets against time.

A policy looks the same in every figure, and differs from the others in grey too.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.text import printable
from jaxrb.estimate.ranking import has_only_upper_limit
from jaxrb.estimate.result import Gap
from jaxrb.policies.registry import find_entry
from jaxrb.study.canvas import Axes, Line2D, new_axes, save_picture, without_latex
from jaxrb.study.folder import PLOTS

# For policies that have no look of their own.
_OTHER_COLOURS = ("#332288", "#882255", "#117733", "#999933", "#661100", "#44AA99", "#AA4499")
_OTHER_MARKERS = ("<", ">", "h", "d", "H")
_OTHER_LINES = ("-", "--", "-.", ":")
_KINDS = {"total": "N · {}", "log": "log₁₀({})", "sqrt": "√N · {}"}
BAND = 1.96
_LINEAR_UP_TO = 150
_LONGEST_TEXT = 60
_MARKERS_ON_A_CURVE = 10
FIGURE_OPTIONS: dict[str, Any] = {"figsize": (6.4, 4.4), "layout": "constrained"}


@without_latex()
def draw(ax: Axes | None, title: str, rows: Sequence[Gap], kind: str) -> Axes:
    """Draw the `rows` as a plot of this `kind`, on `ax` or else on a new figure of pyplot's."""
    if kind not in _KINDS:
        raise InputError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    ax = ax or new_axes(FIGURE_OPTIONS, on_screen=True)
    relative = kind != "sqrt" and all(row.bound for row in rows)
    handles = []
    for policy in dict.fromkeys(row.policy for row in rows):
        handles.append(
            _draw_policy(ax, policy, [row for row in rows if row.policy == policy], kind, relative)
        )
    key: dict[str, Any] = {"color": "0.3", "linestyle": ""}
    if any(row.method == "rare" and row.resolved for row in rows):
        handles.append(
            Line2D([], [], marker="o", markerfacecolor="white", label="hollow: rare-event method", **key)
        )
    if any(has_only_upper_limit(row) for row in rows):
        handles.append(Line2D([], [], marker="$↓$", markersize=9, label="unresolved: upper limit", **key))
    _add_legend(ax, handles)
    measure = "gap / |bound|" if relative else "gap"
    ax.set_title(plain(title), parse_math=False)
    ax.set(xlabel="number of arms N", ylabel=_KINDS[kind].format(measure))
    if kind == "total" and ax.get_ylim()[1] > _LINEAR_UP_TO and relative:
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.set(ylim=(-0.1, 2 * ax.dataLim.ymax), ylabel=f"N · {measure}  (logarithmic above 1)")
    ax.grid(alpha=0.25)
    return ax


@without_latex()
def draw_curves(
    ax: Axes | None, title: str, measure: str, times: Ints, curves: Mapping[str, tuple[Floats, Floats]]
) -> Axes:
    """Draw a `measure` against time. Each policy's curve has its values and their standard errors."""
    ax = ax or new_axes(FIGURE_OPTIONS, on_screen=True)
    steps = np.append(0, times)
    every = math.ceil(len(steps) / _MARKERS_ON_A_CURVE)
    handles: list[Line2D] = []
    for policy, (values, errors) in curves.items():
        colour, marker, line = style(policy)
        centre = np.append(0, values)
        half = BAND * np.append(0, errors)
        marked = list(range(len(times), 0, -every))
        handles += ax.plot(
            steps,
            centre,
            color=colour,
            marker=marker,
            linestyle=line,
            markersize=5,
            markevery=marked,
            label=policy,
        )
        ax.fill_between(steps, centre - half, centre + half, color=colour, alpha=0.25, linewidth=0)
    _add_legend(ax, handles)
    ax.set_title(plain(title), parse_math=False)
    ax.set_ylabel(plain(measure), parse_math=False)
    ax.set(xlabel="step", xlim=(0, 1.02 * times[-1]))
    ax.grid(alpha=0.25)
    return ax


def _add_legend(ax: Axes, handles: list[Line2D]) -> None:
    if handles:
        legend = ax.legend(handles, ["."] * len(handles), frameon=False, fontsize="small")
        # Set afterwards, since a legend would hide a name that begins with an underscore.
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set(text=plain(str(handle.get_label())), parse_math=False)


def save_plots(folder: Path, title: str, rows: Sequence[Gap]) -> list[Path]:
    """Write a sweep's plots into its folder, and return their paths."""
    paths = []
    for kind, stem in PLOTS.items():
        ax = draw(new_axes(FIGURE_OPTIONS, on_screen=False), title, rows, kind)
        for suffix in ("png", "pdf"):
            paths.append(folder / f"{stem}.{suffix}")
            save_picture(ax, paths[-1])
    return paths


def _draw_policy(ax: Axes, policy: str, rows: list[Gap], kind: str, relative: bool) -> Line2D:
    def height(row: Gap, log10_gap: float) -> float:
        log_ratio = log10_gap - (math.log10(abs(row.bound)) if relative else 0)
        return log_ratio if kind == "log" else row.arms ** (1 if kind == "total" else 0.5) * 10**log_ratio

    def band(row: Gap) -> list[float]:
        centre = -math.inf if row.log10_gap is None else row.log10_gap
        half = BAND * (row.relative_se or 0)
        return [height(row, centre + math.log10(factor)) for factor in (1, max(1 - half, 0.1), 1 + half)]

    colour, marker, line = style(policy)
    shown = [row for row in rows if row.resolved and (kind != "log" or row.log10_gap is not None)]
    arms = np.array([row.arms for row in shown])
    centre, low, high = np.reshape([*map(band, shown)], (-1, 3)).T
    rare = np.array([row.method == "rare" for row in shown], bool)
    look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 8 if marker == "*" else 5.5}
    (curve,) = ax.plot(arms, centre, linestyle=line, markevery=list(~rare), label=policy, **look)
    ax.fill_between(arms, low, high, color=colour, alpha=0.2, linewidth=0)
    if rare.any():
        ax.plot(arms[rare], centre[rare], linestyle="", markerfacecolor="white", **look)
    for row in filter(has_only_upper_limit, rows):
        ax.plot(
            row.arms, height(row, math.log10(row.gap_upper or 1)), marker="$↓$", markersize=9, color=colour
        )
    return curve


def style(policy: str) -> tuple[str, str, str]:
    """Return a policy's colour, marker and line. One that has none gets them from a hash of its name."""
    code = zlib.crc32(policy.encode(errors="replace"))
    others = _OTHER_COLOURS, _OTHER_MARKERS, _OTHER_LINES
    colour, marker, line = (choices[code % len(choices)] for choices in others)
    # A name with an argument, such as whittle:0.9, must be told from the plain one.
    entry = None if ":" in policy else find_entry(policy)
    return (entry and entry.definition.style) or (colour, marker, line)


def plain(text: str) -> str:
    """Make a user's text safe and short enough for a label."""
    text = printable(text)
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"
