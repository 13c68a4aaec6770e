"""The lines and tables in which a comparison, a sweep and a regret are shown."""

import math
from typing import Any

from jaxrb.base.display import (
    Block,
    Table,
    amounts_text,
    gap_text,
    interval_text,
    period_text,
    ratio_text,
    with_error,
)
from jaxrb.study.sweeps.summary import summarise, varies_alpha

# The regret is shown after about these shares of the steps.
_SHOWN = (0.1, 1 / 3, 1)


def comparison_blocks(result: Any) -> list[Block]:
    """Show the ranking, the gains on a fitted model, the policies that were skipped, and the advice."""
    rows = [row.to_dict() for row in result.rows]
    lines = [_gap_line(row, row["policy"] in result.best) for row in rows]
    tables: list[Block] = [
        Table(lines, ("", "policy", "gap to the bound", "arms lost", "benefit", "behind the first"))
    ]
    # The narrow interval of a plan that never acts would read as proof that acting is useless.
    gains = [
        (row["policy"], *_with_interval(row, "gain"))
        for row in rows
        if row["gain"] is not None and result.possible_gain_high is None
    ]
    if gains:
        tables = [
            "On the fitted model, if it were exactly true:",
            *tables,
            f"On {result.draws:,} models that could have made the log:",
            Table(gains, ("policy", "gain over resting", "90% interval")),
        ]
    if result.by_budget and gains:
        lines = [
            (
                f"{row.budget:,g}",
                *_with_interval(row.to_dict(), "gain"),
                *_with_interval(row.to_dict(), "step"),
            )
            for row in result.by_budget
        ]
        headings = ("budget", "gain over resting", "90% interval", "the step adds", "90% interval")
        tables += [f"What {result.by_budget[0].policy} gains at each budget:", Table(lines, headings)]
    return [
        _title(result),
        f"LP bound {result.bound:.6g}, and {result.idle_reward:.6g} if no arm is ever acted on",
        *filter(None, [period_text(result)]),
        *tables,
        *(f"Skipped {name}: {reason}." for name, reason in _grouped(result.skipped).items()),
        result.advice,
    ]


def sweep_blocks(result: Any) -> list[Block]:
    """Show each point's gap, or with many models what each policy loses on them."""
    if len({row.model for row in result.rows}) > 1:
        headings = (
            "policy",
            "arms",
            "models",
            "unresolved points",
            "median arms lost",
            "worst",
            "among the best",
        )
        return [result.name, Table([*map(_summary_line, summarise(result.rows))], headings)]
    has_alphas = varies_alpha(result.rows)
    lines = []
    for row in (row.to_dict() for row in result.rows):
        alpha = [amounts_text(row["alpha"])] if has_alphas else []
        lines.append((row["policy"], *alpha, row["arms"], gap_text(row), ratio_text(row), row["method"]))
    return [
        result.name,
        Table(lines, ("policy", *(["α"] if has_alphas else []), "arms", "gap", "total ratio", "method")),
    ]


def _summary_line(line: dict[str, Any]) -> tuple[object, ...]:
    def arms(key: str) -> str:
        return _arms_text(line[key], "{}") if line[key] < math.inf else "unknown"

    median = arms("median")
    if line["median_least"] < line["median"] < math.inf:
        median = f"up to {median}"
    best = f"{line['best']:.0%}"
    if not math.isnan(line["median_low"]):
        median += f" ({arms('median_low')} to {arms('median_high')})"
        best += f" ({line['best_low']:.0%} to {line['best_high']:.0%})"
    worst = arms("worst_resolved")
    if line["worst"] > line["worst_resolved"]:
        worst = f"below {arms('worst')}" if line["worst"] < math.inf else f"{worst} or more"
    return line["policy"], line["arms"], line["models"], line["unresolved"], median, worst, best


def regret_blocks(result: Any) -> list[Block]:
    """Show each policy's regret at three times."""
    times = result.times
    shown = sorted({max(round(share * len(times)), 1) - 1 for share in _SHOWN})
    lines = [
        [
            row["policy"],
            *(with_error(row["regret"][at], row["regret_se"][at]) for at in shown),
            f"{row['seeds']:,}",
        ]
        for row in result.to_dict()["rows"]
    ]
    return [
        _title(result),
        f"Regret: the total reward per arm that {result.against} earns, and this policy does not",
        Table(lines, ["policy", *(f"by step {times[at]:,}" for at in shown), "paths"]),
    ]


def _title(result: Any) -> str:
    return f"{result.name}: {result.arms:,} arms, budget {amounts_text(result.budget, ',.12g')}"


def _gap_line(row: dict[str, Any], is_best: bool) -> tuple[str, ...]:
    """Return the cells of one policy's line. An unresolved one shows what is known, but no error bar."""
    ratio = row["total_ratio"]
    if row["resolved"]:
        gap = gap_text(row)
        arms_lost = _arms_text(ratio, "{}")
    elif row["gap"] is not None:
        gap = f"unresolved, {row['gap']:.2g} so far"
        arms_lost = _arms_text(ratio, "{} so far")
    elif row["gap_upper"]:
        gap = f"below {row['gap_upper']:.2g}"
        limit = row["arms"] * row["gap_upper"] / abs(row["bound"]) if row["bound"] else None
        arms_lost = _arms_text(limit, "below {}")
    else:
        gap = "unresolved" + ("" if row["reward"] is None else f", reward {row['reward']:.4g} so far")
        arms_lost = "-"
    benefit = _percentage(row["benefit"], is_floor=not row["resolved"])
    behind = with_error(row["behind"], row["behind_se"])
    return "*" if is_best else "", row["policy"], gap, arms_lost, benefit, behind


def _arms_text(ratio: float | None, form: str) -> str:
    if ratio is None:
        return "-"
    return form.format(f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}")


def _with_interval(row: dict[str, Any], key: str) -> tuple[str, str]:
    return interval_text(row[key], row[f"{key}_low"], row[f"{key}_high"])


def _percentage(share: float | None, is_floor: bool) -> str:
    """Write a share as a percentage. Near 100%, it has the digits that show how near."""
    if share is None:
        return "-"
    digits = next((digits for digits in (1, 2, 3) if round(100 * share, digits) < 100), None)
    if digits is None:
        return "> 99.999%" if share < 1 or is_floor else "100%"
    sign = "> " if is_floor else ""
    return f"{sign}{round(100 * share, digits) + 0.0:.{digits}f}%"


def _grouped(skipped: dict[str, str]) -> dict[str, str]:
    """Put the policies that were skipped for the same reason on one line."""
    return {
        ", ".join(name for name in skipped if skipped[name] == reason): reason for reason in skipped.values()
    }
