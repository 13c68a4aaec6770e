"""Write a comparison on a fitted model as one web page, for someone who will not read a terminal."""

import base64
from html import escape
from pathlib import Path

from jaxrb.base.codes import Code, code_of
from jaxrb.base.display import Block, Table, amounts_text, as_html, interval_text
from jaxrb.base.storage import replace_file
from jaxrb.base.text import first_few, printable
from jaxrb.model.bandit import source_of
from jaxrb.model.views import fit_of
from jaxrb.study.advice import AS_LOGGED, still_assumed
from jaxrb.study.canvas import new_axes, picture_of
from jaxrb.study.comparison import Comparison
from jaxrb.study.ranking_plot import BY_BUDGET, draw_budgets
from jaxrb.theory.problem import Problem

_STYLE = """
body { font: 17px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 50em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { margin: 1.6em 0 0.3em; font-size: 1.25em }
section div { overflow-x: auto }
section:first-of-type p:first-child { font-size: 1.15em; font-weight: 600;
                                      background: #f0f3f7; padding: 0.6em 0.8em }
table { border-collapse: collapse; font-size: 0.92em; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d5d5d5; padding: 0.35em 0; vertical-align: top }
img { max-width: 100%; margin-top: 1em }
"""
_ABOUT_CHECKS = {
    "selection": "Who was chosen",
    "columns": "Columns that were not used",
    "overlap": "Someone to compare with",
    "leaving": "Who left",
    "drift": "Change over time",
    "history": "What the state leaves out",
    "timing": "The order of events",
}
# These are the checks' own texts, or are about the simulation of one policy, or about the LP's bound.
_NOT_FOR_THE_PAGE = (Code.EFFECT_IN_DOUBT, Code.FIT_ADJUSTED, Code.FIT_IS_APPROXIMATE, Code.OPTIMISTIC_FIT)
_HEADINGS = ("whole programme", "90% interval", "per arm", "90% interval")


def write_report(path: Path, problem: Problem, result: Comparison) -> None:
    """Write the page. It has no script, and needs no other file and no network."""
    # Figures with narrow intervals would be believed, whatever stood above them.
    unknown = as_html(["The log cannot tell, since it failed a check."]) if _is_in_doubt(problem) else None
    sections = {
        "Does acting help?": as_html(_on_acting(problem, result)),
        "What would a plan add to present practice?": unknown or as_html(_on_present_practice(result)),
        "What would more budget buy?": unknown or as_html(_on_budgets(result)) + _picture(result),
        "Which checks did the log fail?": as_html(_on_checks(problem)),
        "What do these figures mean?": as_html(_on_the_figures(problem, result)),
    }
    title = escape(printable(f"Report on {result.name}"))
    body = "\n".join(
        f"<section><h2>{heading}</h2>{content}</section>" for heading, content in sections.items()
    )
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )
    replace_file(path, page.encode())


def _cells(result: Comparison, *interval: float | None) -> tuple[str, ...]:
    """Write a figure with its interval, for the whole programme and then per arm."""
    mean, low, high = (number or 0.0 for number in interval)
    arms = result.arms
    return (*interval_text(arms * mean, arms * low, arms * high), *interval_text(mean, low, high))


def _period(result: Comparison) -> str:
    if result.discount is None:
        return "in each step"
    return f"over {result.horizon:,} steps" if result.horizon else "in all"


def _is_in_doubt(problem: Problem) -> bool:
    return bool(fit_of(problem.model).withholding)


def _on_acting(problem: Problem, result: Comparison) -> list[Block]:
    if _is_in_doubt(problem):
        return [
            "The log cannot tell. It failed a check, so its figures cannot be relied on, and this page "
            "gives none.",
            "That is no evidence that acting is useless. This is what was seen:",
            *(one.text for one in fit_of(problem.model).withholding),
        ]
    row = next((row for row in result.rows if row.policy == result.advised), None)
    if row is None:
        return ["This run was too short to tell.", result.advice]
    cells = _cells(result, row.gain, row.gain_low, row.gain_high)
    amount = (
        f"{cells[0]} to the programme's reward {_period(result)}, against never acting. It is likely to be "
        f"from {cells[1]}"
    )
    table = Table([(f"the plan ({row.policy})", *cells)], ("added by", *_HEADINGS))
    if result.acting_helps:
        return [
            "Yes. The log shows that acting helps.",
            f"The plan adds about {amount}.",
            table,
            still_assumed(problem),
        ]
    if result.possible_gain_high is not None:
        _, total, _, each = _cells(result, 0, result.possible_gain_low, result.possible_gain_high)
        return [
            "The log does not show that acting helps, and the plan from it never acts.",
            f"If the truth were known, the best plan might add from {total} to the programme's reward "
            f"{_period(result)}, which is {each} per arm. Acting on more arms at random would narrow that "
            "range.",
        ]
    return [
        "The log does not show that acting helps.",
        f"The plan seems to add about {amount}. So it may gain nothing, or do harm.",
        table,
    ]


def _on_present_practice(result: Comparison) -> list[Block]:
    present = next((row for row in result.rows if row.policy == AS_LOGGED and row.gain is not None), None)
    if present is None or result.over_logged_low is None or result.over_logged_high is None:
        return [
            "Present practice could not be measured: "
            f"{result.skipped.get(AS_LOGGED, 'the run was too short')}."
        ]
    cells = _cells(result, result.over_logged, result.over_logged_low, result.over_logged_high)
    verdict = "The log cannot tell whether the plan does better than present practice"
    if result.over_logged_low > 0 and result.acting_helps:
        verdict = "The plan does better than present practice"
    lines = [
        (
            "present practice, against never acting",
            *_cells(result, present.gain, present.gain_low, present.gain_high),
        ),
        ("the plan, against present practice", *cells),
    ]
    return [
        f"{verdict}. By the fit it adds about {cells[0]} {_period(result)}, within the same budget.",
        Table(lines, ("added by", *_HEADINGS)),
        "Present practice here means acting in each state as often as the log did, on arms drawn at "
        "random, and less often if the budget is too small for that.",
    ]


def _on_budgets(result: Comparison) -> list[Block]:
    rows = result.by_budget
    if result.possible_gain_high is not None:
        return ["The log cannot tell. The plan never acts, so it would leave any budget unspent."]
    if not rows:
        return ["This was not measured, as the model has several budgets or the run was too short."]
    blocks: list[Block] = []
    present = max(result.budget) if isinstance(result.budget, list) else result.budget
    for before, row in zip([0, *(row.budget for row in rows)], rows, strict=False):
        if row.budget > present and not blocks:
            total, interval, *_ = _cells(result, row.step, row.step_low, row.step_high)
            verdict = (
                ""
                if row.step_low > 0 and result.acting_helps
                else " The log does not show that this would help."
            )
            blocks.append(
                f"Raising the budget from {before:,g} to {row.budget:,g} in each step would add about "
                f"{total} {_period(result)}, likely from {interval}.{verdict}"
            )
    lines = []
    for row in rows:
        gain = _cells(result, row.gain, row.gain_low, row.gain_high)
        step = _cells(result, row.step, row.step_low, row.step_high)
        lines.append((f"{row.budget:,g}", gain[0], gain[1], gain[2], step[0], step[1], step[2]))
    headings = (
        "budget",
        "gain, whole programme",
        "90% interval",
        "per arm",
        "this step up adds",
        "90% interval",
        "per arm",
    )
    return [*blocks, Table(lines, headings)]


def _picture(result: Comparison) -> str:
    if not result.by_budget or result.possible_gain_high is not None:
        return ""
    ax = draw_budgets(new_axes(BY_BUDGET, on_screen=False), "", result.by_budget, per=result.arms)
    content = base64.b64encode(picture_of(ax, "png")).decode()
    return f'<img alt="The gain at each budget" src="data:image/png;base64,{content}">'


def _on_checks(problem: Problem) -> list[Block]:
    checks = sorted(fit_of(problem.model).checks, key=lambda check: (not check.withholds, check.passed))
    if not checks:
        return ["This model is from before logs were checked. Fit the log again to check it."]
    names = [check.name for check in checks if not check.passed]
    summary = f"It failed these: {', '.join(names)}." if names else "It failed none."
    if names and not _is_in_doubt(problem):
        summary += " None of them puts the effect of acting in doubt."
    lines = []
    for check in checks:
        outcome = ("passed" if check.tested else "not tested") if check.passed else "failed"
        lines.append((f"{_ABOUT_CHECKS.get(check.name, '')} ({check.name})", outcome, check.text))
    return [summary, Table(lines, ("check", "outcome", "what was seen"))]


def _on_the_figures(problem: Problem, result: Comparison) -> list[Block]:
    model = source_of(problem.model)
    rewards = model.counts @ model.R[:, :, 0] / model.counts.sum()
    states = first_few(
        [f"{state} earns {reward:.3g}" for state, reward in zip(model.states, rewards, strict=True)], 12
    )
    discount = (
        f" Later steps are discounted by {result.discount:g} each." if (result.discount or 1) < 1 else ""
    )
    # What is said of one policy's own run does not bear on these figures.
    notes = [
        note
        for note in result.warnings
        if code_of(note) not in _NOT_FOR_THE_PAGE
        and (note in problem.warnings or code_of(note) is Code.FEW_DRAWS)
    ]
    return [
        f"An arm is one member of the programme, such as a patient or a machine. There are {result.arms:,}, "
        f"and the budget is {amounts_text(result.budget, ',.12g')} in each step. To act is to choose "
        f"{' or '.join(map(repr, model.actions[1:]))}.",
        f"The figures are rewards {_period(result)}. In one step at rest, {states}.{discount}",
        f"The log leaves doubt about how arms behave. So each plan was tried on {result.draws:,} models "
        "that could have made the log, and a 90% interval holds nine in ten of their results.",
        *notes,
    ]
