"""Find what a policy gains at several budgets, and what each step up adds, on the same plausible models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrb.base.arguments import listed, option
from jaxrb.base.codes import Code, Note, code_of
from jaxrb.base.errors import InputError
from jaxrb.base.record import Record
from jaxrb.estimate.options import RunOptions
from jaxrb.fitting.plausible import PlausibleModels
from jaxrb.io.numbers import read_amounts
from jaxrb.policies.core.choice import Choice
from jaxrb.study.draws import FEWEST_DRAWS, MANY_DRAWS, DrawnRuns, interval_of
from jaxrb.theory.budget import read_budget
from jaxrb.theory.problem import Problem

_MOST_BUDGETS = 50
_AROUND = (0.5, 1, 1.5, 2)


@dataclass(frozen=True, kw_only=True)
class BudgetRow(Record):
    """Holds what a policy gains at one budget. Each `_low` and `_high` is an end of a 90% interval.

    Attributes:
        policy: its name.
        budget: what one step may spend.
        gain, gain_low, gain_high: what it adds to the idle reward, over the plausible models.
        step, step_low, step_high: what that adds to the gain at the budget before, or for the first to
            resting.
    """

    policy: str
    budget: float
    gain: float
    gain_low: float
    gain_high: float
    step: float
    step_low: float
    step_high: float


def read_budgets(problem: Problem, given: object) -> list[float]:
    """Check the argument `budgets`, and return them in rising order."""
    if len(problem.budget.limits) > 1:
        raise InputError(
            f"{option('budgets')} is for a model with one budget, and this has {len(problem.budget.limits)}"
        )
    if isinstance(given, str):
        if "%" in given:
            raise InputError(f"budgets are amounts, and not shares such as {given!r:.60}")
        given = [read_amounts(item, "budgets") for item in given.split(",")]
    budgets = (read_budget(problem.model, problem.n_arms, [one]) for one in listed("budgets", given))
    amounts = sorted({one.pulls if one.counts_pulls else float(one.limits[0]) for one in budgets})
    if len(amounts) > _MOST_BUDGETS:
        raise InputError(f"budgets has {len(amounts)} amounts, and the limit is {_MOST_BUDGETS}")
    return amounts


def budgets_around(problem: Problem) -> list[float]:
    """Return a few budgets from half the problem's own to twice that. There are none if it has several."""
    if len(problem.budget.limits) > 1:
        return []
    amounts = problem.budget.limits[0] * np.array(_AROUND)
    if problem.budget.counts_pulls:
        amounts = np.ceil(amounts).clip(max=problem.n_arms)
    return read_budgets(problem, amounts.tolist())


def gains_by_budget(
    problem: Problem,
    models: PlausibleModels,
    choice: Choice,
    budgets: Sequence[float],
    options: RunOptions,
    draws: int,
) -> tuple[list[BudgetRow], list[str]]:
    """Plan the policy for each of the `budgets`, and run it on the same draws. Also return any warnings."""
    options = replace(options, max_seconds=options.max_seconds / len(budgets))
    by_draw = []
    notes: list[str] = []
    for amount in budgets:
        own = problem.with_budget(amount)
        runs = DrawnRuns(own, models, {choice.name: choice.for_problem(own)}, options, gains_only=True)
        runs.run(draws)
        result = runs.result()
        by_draw.append(dict(zip(runs.solved, result.by_policy.get(choice.name, ()), strict=False)))
        notes += [note for note in result.warnings if code_of(note) is not Code.FEW_DRAWS]
    shared = [number for number in by_draw[0] if all(number in gains for gains in by_draw)]
    if len(shared) < MANY_DRAWS:
        text = (
            f"Only {len(shared)} models were drawn at every budget, which is too few for firm intervals. "
            f"Give more {option('max_seconds')}, or more {option('draws')}."
        )
        notes.append(Note(Code.FEW_DRAWS, text))
    if len(shared) < FEWEST_DRAWS:
        return [], notes
    table = np.array([[gains[number] for number in shared] for gains in by_draw])
    rows = []
    for amount, gains, steps in zip(budgets, table, np.diff(table, axis=0, prepend=0), strict=True):
        names = ("gain", "gain_low", "gain_high", "step", "step_low", "step_high")
        numbers = dict(zip(names, (*interval_of(gains), *interval_of(steps)), strict=True))
        rows.append(BudgetRow(policy=choice.name, budget=amount, **numbers))
    return rows, [*dict.fromkeys(notes)]
