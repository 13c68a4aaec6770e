"""Choose how far lp-update looks ahead. Too short a plan gets stuck, as an index policy does."""

import math
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_type, transitions
from jaxrb.theory.budget import budget_with_limits
from jaxrb.theory.indices.upgrades import step_losses
from jaxrb.theory.lp.lookahead import HostSolver, StepBlocks
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.lp.tableau import growth, is_degenerate
from jaxrb.theory.meanfield.attractors import Stuck
from jaxrb.theory.meanfield.spectrum import decay_time
from jaxrb.theory.problem import Problem

_LARGEST_TABLEAU = 10**6
SHORTEST = 4
_LONGEST = 64
_TRIED = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32)
# Where Φ is unstable the tableau grows like ρ^τ, and float64 has only so many digits.
_MOST_GROWTH = 1e6
_MOST_VERTICES = 16
_FEWEST_STEPS = 400
_MOST_STEPS = 2000
_LOSSLESS_STEPS = 8
_NO_LOSS = 1e-7
_AT_REST = 1e-9
# The noiseless dynamics are run at this scale, which suits HiGHS's tolerances.
_NOMINAL_ARMS = 1000.0


class _Outcome(NamedTuple):
    """Holds the worst final loss of the noiseless dynamics, and a start from which it is seen to last."""

    loss: float
    stuck: Stuck | None


def longest_that_fits(bandit: Bandit) -> int:
    """Return the longest look-ahead whose tableau is small enough to simulate with."""
    cells = bandit.R[..., 0].size
    budgets = len(bandit.costs)
    rows = cells + budgets
    columns = bandit.R.size + budgets if bandit.at_most else bandit.R.size
    return math.isqrt(_LARGEST_TABLEAU // (rows * max(columns - rows, rows // 2)))


def choose_lookahead(problem: Problem) -> int:
    """Return the look-ahead for a user who gave none. docs/explanation/policies.md has the rule."""
    longest_fitting = longest_that_fits(problem.model)
    if longest_fitting < SHORTEST:
        return SHORTEST  # only the controller can run so large a plan
    step = StepBlocks(problem.model, problem.lp, problem.budget.limits)
    rate = growth(step)
    longest_accurate = _LONGEST if rate < 1.001 else max(int(math.log(_MOST_GROWTH) / math.log(rate)), 1)
    longest = min(longest_fitting, longest_accurate, _LONGEST)
    if rate >= 1.001 and not is_degenerate(step) and problem.lp.dynamics.aperiodic_unichain:
        # Look as far as it takes the usual swing of √N arms to grow to the order of N.
        return min(max(round(math.log(0.4 * math.sqrt(problem.n_arms)) / math.log(rate)), SHORTEST), longest)

    losses = {}
    for lookahead in (tried for tried in _TRIED if tried <= max(longest, _TRIED[0])):
        losses[lookahead] = _noiseless(problem.model, problem.lp, lookahead).loss
        if losses[lookahead] < _NO_LOSS:
            break
    # Twice the shortest that does as well as any, since noise pushes arms further than the vertices do.
    enough = min(tried for tried, loss in losses.items() if loss <= 1.05 * min(losses.values()) + _NO_LOSS)
    return min(2 * enough, longest)


def plan_gets_stuck(problem: Problem, lookahead: int) -> Stuck | None:
    """Return a start from which infinitely many arms go on losing under such plans. None is no proof."""
    return _noiseless(problem.model, problem.lp, lookahead).stuck


@kept_with_owner(256)
@phase("trying look-aheads")
def _noiseless(bandit: Bandit, lp: Relaxation, lookahead: int) -> _Outcome:
    """Run the dynamics with no noise, from the instance's start and with all arms in each one state."""
    budget = budget_with_limits(bandit, _NOMINAL_ARMS * lp.alphas)
    nominal = Problem(
        model=bandit, planning_model=bandit, counts=np.ones_like(bandit.counts), budget=budget, lp=lp
    )
    step = StepBlocks(bandit, lp, nominal.budget.limits)
    solver = HostSolver(step, step.long_run_plan(lookahead))
    n_states = len(bandit.states)
    place = canonical_form(bandit).place
    starts = {"the instance's start": bandit.start.reshape(-1, n_states)}
    for vertex in range(min(n_states, _MOST_VERTICES)):
        is_at_vertex = place == vertex
        starts[f"all arms in state {bandit.states[is_at_vertex[0].argmax()]!r}"] = is_at_vertex.astype(float)
    worst = _Outcome(0.0, None)
    for origin, shares in starts.items():
        loss, is_lasting = _lasting_loss(
            nominal, solver, (_NOMINAL_ARMS * lp.shares[:, None] * shares).ravel()
        )
        worst = _Outcome(max(loss, worst.loss), worst.stuck or (Stuck(origin, False) if is_lasting else None))
        if is_lasting and lp.dynamics.aperiodic_unichain and lookahead < _TRIED[-1] and loss > 0.01:
            break  # a longer plan is needed, whatever the other starts do
    return worst


def _lasting_loss(problem: Problem, solver: HostSolver, amounts: Floats) -> tuple[float, bool]:
    """Return the final loss per arm and step from `amounts` [cells], and whether it is seen to last."""
    bandit = problem.model
    scale = _NOMINAL_ARMS * problem.lp.reward_range
    allocations = []
    lossless_steps = 0
    steps = min(max(int(15 * problem.lp.dynamics.relaxation_time), _FEWEST_STEPS), _MOST_STEPS)
    for _ in range(steps):
        allocation, planned_loss = solver.solve(amounts)
        lossless_steps = lossless_steps + 1 if planned_loss < _NO_LOSS * _NOMINAL_ARMS else 0
        if lossless_steps > _LOSSLESS_STEPS + problem.n_states:
            return 0.0, False
        allocations.append(allocation)
        earlier = amounts
        amounts = transitions(bandit).arrivals(by_type(bandit, allocation)).ravel()
        if np.abs(amounts - earlier).sum() < _AT_REST * _NOMINAL_ARMS:
            allocations = [allocation] * 4
            break
    _, _, early, late = np.array_split(np.array(allocations), 4)
    before = float(step_losses(problem, early).mean()) / scale
    after = float(step_losses(problem, late).mean()) / scale
    moduli = problem.lp.dynamics.moduli_under(late.sum(0))
    has_mixed = 10 * decay_time(moduli) < steps or len(allocations) < steps
    return after, after > _NO_LOSS and after > 0.9 * before and has_mixed
