"""LP-update, or model predictive control (Gast and Narasimha, 2025).

At each step it plans τ steps ahead for the mean of the arms, and acts on the first. lp-update:24 sets τ.
Over a horizon it plans for the steps that are left, up to τ of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Ints
from jaxrb.base.errors import NotApplicable
from jaxrb.device.arrays import host_array
from jaxrb.device.random_bits import Key
from jaxrb.io.numbers import read_number
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.definition import Argument, Definition, PlotStyle
from jaxrb.policies.core.planning import (
    MOST_HORIZON_ENTRIES,
    Rounding,
    long_run_rounding,
    planner,
    planner_by_step,
    round_plan,
    rounding_by_step,
)
from jaxrb.policies.core.policy import Lookahead, Policy, Traits
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.theory.horizon.plans import HorizonPlans
from jaxrb.theory.lp.lookahead import HostSolver, StepBlocks
from jaxrb.theory.lp.tableau import Tableau, build_tableau
from jaxrb.theory.meanfield.choose_lookahead import SHORTEST, choose_lookahead, longest_that_fits
from jaxrb.theory.problem import Problem

_MOST_LOOKAHEAD = 1000
_LARGEST_TABLEAU_ENTRY = 1e8
# A horizon of up to this many steps is planned to its end, and a longer one at least half as far ahead.
_WHOLE_HORIZON = 32
_TRAITS = Traits(solves_lp=True, plans_ahead=True)


class _HostParams(NamedTuple):
    """Holds the first step [A, cells] of a plan that the host has solved."""

    first_step: Array
    rounding: Rounding


def parse(text: str, bandit: Bandit) -> Argument:
    """Read the look-ahead that follows the colon."""
    name = "the look-ahead of lp-update"
    steps = whole_number(name, read_number(text, ".", name), 1, _MOST_LOOKAHEAD)
    return Argument(steps, str(steps))


def obstacle(bandit: Bandit, lookahead: int = SHORTEST) -> str | None:
    """Return why the policy cannot be simulated on this model, or None if it can."""
    longest = longest_that_fits(bandit)
    if lookahead <= longest:
        return None
    shorter = f"look at most {longest} steps ahead, or " if longest >= SHORTEST else ""
    return f"the LP of each step is too large to simulate, though jaxrb act can run it: {shorter}use lp-index"


def build(problem: Problem, lookahead: int | None = None) -> Policy:
    """Build the policy for simulation, which solves its plans on the device."""
    if problem.horizon:
        return _build_over_horizon(problem, lookahead)
    lookahead = lookahead or choose_lookahead(problem)
    step = StepBlocks(problem.model, problem.lp, problem.budget.limits)
    tableau = build_tableau(step, step.long_run_plan(lookahead))
    if not _keeps_its_digits(tableau):
        raise NotApplicable(
            f"lp-update does not apply with a look-ahead of {lookahead}: the optimum is so unstable that "
            "rounding errors would spoil the plan. Look less far ahead"
        )
    return planner(problem, tableau, _TRAITS)._replace(lookahead=Lookahead(lookahead))


def _build_over_horizon(problem: Problem, asked_for: int | None) -> Policy:
    """Build a tableau for each step. The look-ahead is shortened until they fit and keep their digits."""
    plans = HorizonPlans(problem)
    lookahead = asked_for or min(_horizon_lookahead(problem), longest_that_fits(problem.model))
    while not (
        (found := plans.tableaux(lookahead, MOST_HORIZON_ENTRIES)) and all(map(_keeps_its_digits, found[0]))
    ):
        if lookahead == 1:
            raise NotApplicable(
                "lp-update's plans for so long a horizon are too large to simulate: use lp-index"
            )
        lookahead = lookahead * 2 // 3
    return planner_by_step(problem, *found, _TRAITS)._replace(lookahead=Lookahead(lookahead))


def _horizon_lookahead(problem: Problem) -> int:
    steps = len(problem.criterion.weights)
    return (
        steps if steps <= _WHOLE_HORIZON else min(max(choose_lookahead(problem), _WHOLE_HORIZON // 2), steps)
    )


def _keeps_its_digits(tableau: Tableau) -> bool:
    return bool(np.abs(tableau.response).max() < _LARGEST_TABLEAU_ENTRY)


def build_for_real_arms(problem: Problem, lookahead: int | None = None) -> Policy:
    """Build the policy for a controller. That has a single path, so HiGHS can solve plans of any size."""
    if problem.horizon is None:
        lookahead = lookahead or choose_lookahead(problem)
        step = StepBlocks(problem.model, problem.lp, problem.budget.limits)
        solver = HostSolver(step, step.long_run_plan(lookahead))
        return _on_host(lambda: solver, long_run_rounding(problem), lookahead)

    plans = HorizonPlans(problem)
    steps = lookahead or _horizon_lookahead(problem)

    def solver_at(time: int) -> HostSolver:
        return HostSolver(plans.step, plans.plan(time, steps))

    by_step = tuple(
        _on_host(partial(solver_at, time), rounding, steps)
        for time, rounding in enumerate(rounding_by_step(problem))
    )
    return by_step[0]._replace(by_step=by_step)


def _on_host(get_solver: Callable[[], HostSolver], rounding: Rounding, lookahead: int) -> Policy:
    def params_for(counts: Ints) -> _HostParams:
        first_step, _ = get_solver().solve(counts, afresh=True)
        return _HostParams(host_array(first_step), rounding)

    return Policy(_FROM_HOST, None, _TRAITS, "lp-update", lookahead=Lookahead(lookahead, params_for))


def _act_on_hosts_plan(params: _HostParams, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    return None, round_plan(params.rounding, groups[0], params.first_step, key)[None]


_FROM_HOST = Rule(Counts(), _act_on_hosts_plan)

DEFINITION = Definition(
    "lp-update",
    build,
    PlotStyle("#AA3377", "d", "-"),
    obstacle,
    parse,
    build_for_real_arms=build_for_real_arms,
)
