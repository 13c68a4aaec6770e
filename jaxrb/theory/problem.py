"""A model at one N: the arms of each type, their budget, the criterion, and the LP that belongs to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from jaxrb.base.arguments import option, whole_number
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import NotApplicable
from jaxrb.base.limits import MAX_COUNT_ARMS
from jaxrb.model.alignment import LoggedCounts, logged_counts, run_and_planned
from jaxrb.model.bandit import Bandit, expanded, source_of
from jaxrb.model.views import by_type, default_arms, has_costs, transitions
from jaxrb.theory.budget import Budget, budget_with_limits, read_budget
from jaxrb.theory.criterion import Criterion, Horizon, LongRun, read_criterion
from jaxrb.theory.exact.markov import idle_reward, idle_total
from jaxrb.theory.horizon.schedule import Schedule, looseness_note, schedule_of
from jaxrb.theory.lp.graphs import end_components, links_under, possible_moves, reachable
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.reachable import reachable_bound
from jaxrb.theory.lp.relaxation import Relaxation, solve_relaxation

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Holds everything that a gap is measured on, but for the policy.

    Attributes:
        model: what the arms really do.
        planning_model: what policies believe that they do. It has the labels, budgets and start of `model`,
            and is that very object unless the user gave another.
        criterion: the long run, or a horizon.
        counts: [K] the arms of each type.
        budget: what they may spend in a step.
        lp: the long-run LP of `model`. The bound and the losses come from `schedule`.
        has_given_budget: whether the user gave that in place of αN.
        notes: warnings about how N and the budget were rounded.
        read_log: gives the counts that learners and as-logged start from, if the planning model is a fit.
    """

    model: Bandit
    planning_model: Bandit
    criterion: Criterion = field(default_factory=LongRun)
    counts: Ints
    budget: Budget
    lp: Relaxation
    has_given_budget: bool = False
    notes: tuple[str, ...] = ()
    read_log: Callable[[], LoggedCounts | None] | None = None

    @property
    def horizon(self) -> Horizon | None:
        """The criterion if it is a horizon, and None in the long run."""
        return self.criterion if isinstance(self.criterion, Horizon) else None

    @cached_property
    def schedule(self) -> Schedule:
        """The solution of the criterion's LP, step by step."""
        return schedule_of(self.model, self.lp, self.criterion)

    @property
    def alpha(self) -> float | list[float]:
        """The α that was asked for, before any rounding. It is a list if the model's is one."""
        return np.asarray(
            np.divide(self.budget.stated, self.n_arms) if self.has_given_budget else self.model.alpha
        ).tolist()

    @property
    def bound(self) -> float:
        """The most that any policy can earn per arm, by the criterion."""
        return self.schedule.bound

    def reachable_bound(self, start: np.ndarray) -> float | None:
        """Return the bound for arms that begin in `start` [cells], or None if it cannot be found."""
        return self.bound if self.horizon else reachable_bound(self.model, self.lp, start.astype(float))

    @property
    def reward_range(self) -> float:
        """The range of the rewards that matter to the LP's solution, which sets the scale of tolerances."""
        return (self.schedule if canonical_form(self.model).is_wide.any() else self.lp).reward_range

    @property
    def plans_with_true_model(self) -> bool:
        """Whether policies know what the arms really do."""
        return self.planning_model is self.model

    def for_planning(self) -> "Problem":
        """Return the problem that policies are built for: the one in which the planning model is true."""
        return self if self.plans_with_true_model else self.with_model(self.planning_model)

    def with_model(self, model: Bandit) -> "Problem":
        """Return the problem in which arms move as in another `model` of this shape, and policies know it."""
        lp = solve_relaxation(model, self.lp.alphas, self.counts)
        return replace(self, model=model, planning_model=model, lp=lp)

    def with_budget(self, amount: float) -> "Problem":
        """Return the problem in which a step may spend this `amount` of the one budget."""
        other = problem_from_counts(self.model, self.counts, [amount])
        return replace(self, budget=other.budget, lp=other.lp, has_given_budget=True, notes=())

    @property
    def idle_reward(self) -> float:
        """What an arm earns by the criterion, if none is ever acted on."""
        if self.horizon:
            return idle_total(self.model, self.mean_start, self.horizon.weights)
        return idle_reward(self.model, self.start)

    @property
    def plan_never_acts(self) -> bool:
        """Whether the LP's plan leaves every arm at rest, though the budget would pay for an action."""
        if not (self.budget.at_most and self.budget.possible_actions(self.n_arms)[1:].any()):
            return False
        has_arms = np.repeat(self.counts, self.n_states) > 0
        return not self.schedule.occupancy[:, 1:, has_arms].any()

    @cached_property
    def n_arms(self) -> int:
        """N."""
        return int(self.counts.sum())

    @property
    def n_states(self) -> int:
        """S, the states of one type."""
        return len(self.model.states)

    @property
    def n_cells(self) -> int:
        """K·S, the pairs of a type and a state."""
        return self.lp.reduced_cost.shape[1]

    @property
    def n_actions(self) -> int:
        """A."""
        return self.lp.reduced_cost.shape[0]

    @cached_property
    def n_transitions(self) -> int:
        """The non-zeros of P."""
        return transitions(self.model).n_nonzeros

    @property
    def warnings(self) -> list[str]:
        """What every result on this problem should say."""
        return [*self.model.warnings, *self.notes, *looseness_note(self.schedule)]

    @property
    def mean_start(self) -> Floats:
        """The mean number of arms [K, S] that begin in each cell."""
        return self.counts[:, None] * self.model.start.reshape(-1, self.n_states)

    @cached_property
    def start(self) -> Ints:
        """The whole arms [cells] in each cell at the first step."""
        return self.place_arms(self.model.start)

    def place_arms(self, shares: Floats) -> Ints:
        """Return whole arms [cells], as near as can be to each type's `shares` [cells] of its states."""
        shares = shares.reshape(-1, self.n_states)
        form = canonical_form(self.model)
        order = np.argsort(form.place, axis=1)
        if len(shares) == 1:
            # Rounding leaves ties. They go by the model's own order of states unless arms soon forget
            # where they began, which is sure if some state can be entered from all, by any action.
            moves = possible_moves(transitions(self.model), 1e-3)
            if moves.arrivals(np.ones(moves.shape)).max() == self.model.R.size:
                return apportion(shares[0], self.n_arms)
            return apportion(shares[0, order[0]], self.n_arms)[form.place[0]]
        # Each type rounds from its own offset, so that arms that are alone in their type spread out too.
        offsets = (0.5 + _GOLDEN_RATIO * np.argsort(np.argsort(form.kind, kind="stable"))) % 1
        running = np.take_along_axis(shares, order, 1).cumsum(1)
        running_arms = np.floor(running / running[:, -1:] * self.counts[:, None] + offsets[:, None])
        in_order = np.diff(running_arms.astype(np.int64), axis=1, prepend=0)
        return np.take_along_axis(in_order, form.place, 1).ravel()

    @cached_property
    def is_lossless(self) -> bool:
        """Whether no policy can lose in the long run: no action that can last has a reduced cost."""
        model = self.model
        if self.horizon or (self.budget.at_most and self.lp.price @ self.budget.limits > 0):
            return False
        possible = by_type(model, self.budget.possible_actions(self.n_arms))
        P = transitions(model)
        if not P.all_exceed(0):
            possible &= reachable(links_under(possible_moves(P, 0), possible), self.mean_start > 0)[..., None]
        lasting, _ = end_components(P, possible & (self.counts > 0)[:, None, None], 0)
        return not by_type(model, self.lp.reduced_cost)[lasting].any()


def make_problem(
    model: Bandit,
    arms: object = None,
    budget: object = None,
    horizon: object = None,
    discount: object = None,
    plan_with: Bandit | None = None,
) -> Problem:
    """Check the arguments of `gap` that have these names, and solve the LP for them."""
    model, planning_model = run_and_planned(model, plan_with)
    n_arms = default_arms(model) if arms is None else whole_number("arms", arms, 1, MAX_COUNT_ARMS)
    counts = arms_of_each_type(model, n_arms)
    criterion = read_criterion(model, horizon, discount)
    problem = problem_from_counts(model, counts, budget)
    notes = list(problem.notes)
    if left_out := np.count_nonzero((counts == 0) & (model.counts > 0)):
        text = f"With only {n_arms:,} arms, {left_out:,} of the {len(counts):,} types have none."
        notes.insert(0, Note(Code.TYPES_WITHOUT_ARMS, text))
    read_log = partial(logged_counts, source_of(model if plan_with is None else plan_with), source_of(model))
    return replace(
        problem,
        planning_model=planning_model,
        criterion=criterion,
        has_given_budget=budget is not None,
        notes=tuple(notes),
        read_log=read_log,
    )


def problem_from_counts(model: Bandit, counts: Ints, given_budget: object) -> Problem:
    """Return the long-run problem with `counts` [K] arms of each type.

    The budget is αN unless it is given.
    """
    n_arms = int(counts.sum())
    budget = read_budget(model, n_arms, given_budget)
    notes = () if given_budget is not None else _rounding_note(model, n_arms, budget)
    lp = solve_relaxation(model, budget.limits / n_arms, counts)
    return Problem(model=model, planning_model=model, counts=counts, budget=budget, lp=lp, notes=notes)


def _rounding_note(model: Bandit, n_arms: int, budget: Budget) -> tuple[str, ...]:
    wanted = np.atleast_1d(model.alpha)[0] * n_arms
    limit = budget.limits[0]
    if not budget.possible_actions(n_arms)[1:].any() and model.allowed[..., 1:].any():
        cause = "The budget αN pays for no action"
        if budget.counts_pulls:
            cause = f"αN = {wanted:.3g} rounds to a budget of 0"
        return (Note(Code.NO_BUDGET, f"{cause}, so no arm can be acted on. {larger_budget_advice()}."),)
    if abs(wanted - limit) > 1e-11 * wanted:
        rounded = f"the budget is {limit:.0f} and the bound is that of α = {limit / n_arms:.6g}"
        return (Note(Code.BUDGET_ROUNDED, f"αN = {wanted:.12g} is not whole, so {rounded}."),)
    return ()


def larger_budget_advice() -> str:
    """Say how to get a budget that pays for an action."""
    return f"Give a larger {option('budget')}, {option('alpha')} or number of arms"


def long_run_model(bandit: Bandit) -> Bandit:
    """Return the model with its rules expanded, and refuse one that has no long run to speak of."""
    if source_of(expanded(bandit)).max_uses:
        raise NotApplicable("this is about the long run, in which every arm has used up its max_uses")
    return bandit.expanded


def limit_problem(
    model: Bandit,
    horizon: object = None,
    discount: object = None,
    plan_with: Bandit | None = None,
    arms: int = MAX_COUNT_ARMS,
) -> Problem:
    """Return the problem for very many arms, where the budget per arm is α and types have their shares."""
    model, planned = run_and_planned(model, plan_with)
    criterion = read_criterion(model, horizon, discount)
    counts = model.counts * max(arms // model.counts.sum(), 1)
    limits = np.atleast_1d(model.alpha) * counts.sum()
    budget = budget_with_limits(model, limits if has_costs(model) else np.ceil(limits.round(6)))
    lp = solve_relaxation(model, model.alpha)
    return Problem(
        model=model, planning_model=planned, criterion=criterion, counts=counts, budget=budget, lp=lp
    )


def arms_of_each_type(model: Bandit, n_arms: int) -> Ints:
    """Share `n_arms` arms among the types [K], by largest remainders.

    Integers keep equal remainders equal.
    """
    counts, remainders = np.divmod(model.counts * n_arms, model.counts.sum())
    counts[np.argsort(-remainders, kind="stable")[: n_arms - counts.sum()]] += 1
    return counts


def apportion(shares: Floats, arms: int) -> Ints:
    """Round `shares` [n] to whole counts that sum to `arms`, by largest remainders. Ties go to the first."""
    counts = np.floor(shares * arms).astype(np.int64)
    counts[np.argsort(counts - shares * arms, kind="stable")[: arms - counts.sum()]] += 1
    return counts
