"""Draw a comparison: one line for each policy, with its gap or its gain; or the gain at each budget."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb.estimate.ranking import has_only_upper_limit, log10_loss
from jaxrb.estimate.result import Gap
from jaxrb.study.canvas import Axes, new_axes, ticker, without_latex
from jaxrb.study.plots import BAND, plain, style

BY_BUDGET = {"figsize": (7.2, 4), "layout": "constrained"}


def figure_options(rows: int) -> dict[str, Any]:
    """Return the options of a figure that is tall enough for so many `rows`."""
    return {"figsize": (7.2, 1.5 + 0.34 * max(rows, 2)), "layout": "constrained"}


@without_latex()
def draw(ax: Axes | None, title: str, rows: Sequence[Gap], best: Sequence[str]) -> Axes:
    """Draw the `rows`, with the `best` in bold.

    The axis is log₁₀ of the gap, which may be too small for a float. Close gaps fall on one spot when others
    are many orders away, so each is also written beside its point.
    """
    ax = ax or new_axes(figure_options(len(rows)), on_screen=True)
    losses = [log10_loss(row) for row in rows]
    finite = [loss for loss in losses if loss is not None and math.isfinite(loss)] or [0.0]
    span = max(max(finite) - min(finite), 1)
    left = min(finite) - 0.12 * span
    right = max(finite) + 0.42 * span
    for line, (row, loss) in enumerate(zip(rows, losses, strict=True)):
        colour, marker, _ = style(row.policy)
        place = max(finite) if loss is None else left if math.isinf(loss) else loss
        if has_only_upper_limit(row):
            ax.annotate(
                "",
                (place - 0.09 * span, line),
                (place, line),
                arrowprops={"arrowstyle": "->", "color": colour},
            )
            ax.plot(place, line, marker="|", markersize=10, color=colour)
        elif loss is not None and math.isfinite(loss):
            half = BAND * (row.relative_se or 0)
            bar = [[-math.log10(max(1 - half, 0.1))], [math.log10(1 + half)]]
            ax.errorbar(place, line, xerr=bar, marker=marker, markersize=6, capsize=3, color=colour)
            place += bar[1][0]
        ax.annotate(
            _label(row, loss), (place, line), (9, 0), textcoords="offset points", va="center", size="small"
        )

    ax.set_yticks(range(len(rows)), [plain(row.policy) for row in rows], parse_math=False)
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.policy in best else "normal")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda power, _: f"$10^{{{power:.0f}}}$"))
    ax.set(xlim=(left, right), ylim=(max(len(rows), 1) - 0.4, -0.6))
    ax.set_xlabel("gap to the bound, with its 95% interval (less is better; the best are bold)")
    ax.set_title(plain(title), parse_math=False)
    ax.grid(alpha=0.25, axis="x")
    return ax


@without_latex()
def draw_gains(ax: Axes | None, title: str, rows: Sequence[Any], room: float) -> Axes:
    """Draw each policy's gain over plausible models, and on the fit, whose bound leaves `room`."""
    ax = ax or new_axes(figure_options(len(rows)), on_screen=True)
    ax.axvline(0, color="0.4", linewidth=0.8)
    for line, row in enumerate(rows):
        colour, *_ = style(row.policy)
        if row.gap is not None:
            ax.plot(room - row.gap, line, marker="x", color="0.4")
        if row.gain is not None:
            ax.plot([row.gain_low or 0, row.gain_high or 0], [line, line], "|-", markersize=8, color=colour)
            ax.plot(row.gain, line, "o", markersize=6, color=colour)
    ax.set_yticks(range(len(rows)), [plain(row.policy) for row in rows], parse_math=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel("gain over resting, with its 90% interval (× is the gain on the fitted model)")
    ax.set_title(plain(title), parse_math=False)
    ax.grid(alpha=0.25, axis="x")
    return ax


@without_latex()
def draw_budgets(ax: Axes | None, title: str, rows: Sequence[Any], per: int = 1) -> Axes:
    """Draw a policy's gain against the budget, for `per` arms together, with its 90% interval."""
    ax = ax or new_axes(BY_BUDGET, on_screen=True)
    colour, *_ = style(rows[0].policy)
    points = [(0, 0, 0, 0)] * bool(rows[0].budget) + [
        (row.budget, row.gain, row.gain_low, row.gain_high) for row in rows
    ]
    budgets, gains, lows, highs = np.array(points).T * [[1], [per], [per], [per]]
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.fill_between(budgets, lows, highs, color=colour, alpha=0.2, linewidth=0, label="90% interval")
    ax.plot(budgets, gains, "o-", color=colour, label=plain(rows[0].policy))
    ax.set(xlabel="budget in each step", ylabel=f"gain over resting, {'per arm' if per == 1 else 'all arms'}")
    ax.set_xlim(left=0)
    ax.set_title(plain(title), parse_math=False)
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    ax.grid(alpha=0.25)
    return ax


def _label(row: Gap, loss: float | None) -> str:
    if loss is None:
        return "unresolved"
    if math.isinf(loss):
        return "no loss"
    size = f"{10**loss:.3g}" if loss > -300 else f"10^{loss:.1f}"
    return (
        f"below {10**loss:.2g}"
        if has_only_upper_limit(row)
        else f"{size} ± {100 * (row.relative_se or 0):.2g}%"
    )
