"""What `compare` returns: the ranked gaps, and what they mean in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxrb.base.codes import Note, code_of
from jaxrb.base.display import as_html
from jaxrb.base.record import Record, codes_field
from jaxrb.estimate import ranking
from jaxrb.estimate.difference import difference
from jaxrb.estimate.result import Gap
from jaxrb.study.advice import AS_LOGGED, advise, advised_row, shows_that_acting_helps
from jaxrb.study.budgets import BudgetRow
from jaxrb.study.draws import Gains
from jaxrb.study.tables import comparison_blocks
from jaxrb.theory.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Acting must be able to add at least this share of the range of the rewards for a benefit to mean anything.
_LEAST_ROOM = 1e-9


@dataclass(frozen=True, repr=False, kw_only=True)
class Standing(Gap):
    """Holds one policy's row in a `Comparison`: the fields of its `Gap`, and these.

    Attributes:
        benefit: the share that the policy wins of all that acting could add, which is the bound less the idle
            reward. It is None unless that difference is positive, and it is a lower limit beside a
            `gap_upper`.
        gain, gain_low, gain_high: on a fitted model, what the policy adds to the idle reward: its mean over
            plausible true models, and a 90% interval. They are None for ftva and optimal, which need the true
            model, and if the model's file does not hold the log's counts.
        behind, behind_se: its gap less that of the first row, and the standard error of that, as `difference`
            gives them. They are None unless both are resolved.
    """

    benefit: float | None = None
    gain: float | None = None
    gain_low: float | None = None
    gain_high: float | None = None
    behind: float | None = None
    behind_se: float | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Record):
    """Holds the gaps of several policies on one model. Only the gains allow for the doubt in a fitted model.

    Attributes:
        rows: a `Standing` for each policy, best first. One that loses too little to measure ranks by its
            upper limit. One whose run had not settled comes last.
        best: the policies that cannot be told from the first by two standard errors of the difference,
            lose at most 5% more, or lose too little to measure.
        advice: which policy to run, and the most that any other could add. On an unstable model it says how
            much of the gap no policy avoids as N grows. On a fitted model it says whether the log shows that
            acting helps, which policies it tells apart, and what not knowing the model costs.
        skipped: the reason for each policy that does not apply, failed, or was not worth the wait.
        bound: the LP bound.
        idle_reward: the reward if no arm is ever acted on.
        name, arms, budget, horizon, discount: what was measured.
        cost_of_not_knowing: on a fitted model, the mean of what the first policy would add if it knew the
            true model.
        draws: on a fitted model, how many plausible true models were drawn. A slow policy runs on only the
            first of them.
        possible_gain_low, possible_gain_high: if the plan from a fitted model never acts, a 90% interval for
            what the best plan for the true model would gain.
        advised, acting_helps: on a fitted model with draws, the policy that the advice names, and whether it
            says that the log shows that acting helps.
        over_logged, over_logged_low, over_logged_high: what that policy adds to as-logged, with a 90%
            interval.
        by_budget: if `budgets` were given, a row for each, with its `budget`, the `policy`, its `gain`, and
            the `step` up from the budget before. `gain_low`, `gain_high`, `step_low` and `step_high` give 90%
            intervals.
        warnings: sentences about anything that limits the result.
        warning_codes: the code of each, for scripts.
    """

    name: str
    arms: int
    budget: Any
    horizon: int | None
    discount: float | None
    bound: float
    idle_reward: float
    rows: list[Standing]
    best: list[str]
    skipped: dict[str, str]
    advice: str
    warnings: list[str]
    cost_of_not_knowing: float | None = None
    draws: int | None = None
    possible_gain_low: float | None = None
    possible_gain_high: float | None = None
    advised: str | None = None
    acting_helps: bool | None = None
    over_logged: float | None = None
    over_logged_low: float | None = None
    over_logged_high: float | None = None
    by_budget: list[BudgetRow] | None = None
    warning_codes: list[str] = codes_field()

    def __repr__(self) -> str:
        head = f"{self.name!r}, {len(self.rows)} policies, best={self.best!r}"
        return f"Comparison({head}, advice={self.advice!r})"

    def _repr_html_(self) -> str:
        return as_html(comparison_blocks(self), self.warnings)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each policy's gap with its 95% interval, or on a fitted model its gain.

        If there are gains by budget, it draws those.

        Args:
            ax: the matplotlib axes to draw on. If left out, a new figure is made.

        Returns:
            The axes.
        """
        from jaxrb.study import ranking_plot

        title = f"{self.name}, N = {self.arms:,}"
        if self.by_budget:
            return ranking_plot.draw_budgets(ax, title, self.by_budget)
        if any(row.gain is not None for row in self.rows):
            return ranking_plot.draw_gains(ax, title, self.rows, self.bound - self.idle_reward)
        return ranking_plot.draw(ax, title, self.rows, self.best)


def summarise(
    problem: Problem,
    gaps: Sequence[Gap],
    skipped: dict[str, str],
    notes: list[str],
    gains: Gains | None = None,
) -> Comparison:
    """Rank the measured `gaps`, and put what they mean into words."""
    idle = problem.idle_reward
    room = problem.bound - idle
    gaps = ranking.best_first(gaps)

    def standing(row: Gap) -> Standing:
        loss = row.gap if row.resolved else row.gap_upper
        benefit = 1 - loss / room if loss is not None and room > _LEAST_ROOM * problem.reward_range else None
        behind = difference(row, gaps[0])
        found = Standing(**vars(row), benefit=benefit, behind=behind.value, behind_se=behind.se)
        if row is gaps[0] and row.resolved:
            found = replace(found, behind_se=0.0)
        if gains is None or row.policy not in gains.by_policy:
            return found
        mean, low, high = gains.interval(row.policy)
        return replace(found, gain=mean, gain_low=low, gain_high=high)

    rows = [standing(row) for row in gaps]
    best = ranking.best(gaps)
    # What every row says is said once, and the rest under its policy's name.
    common = (
        [note for note in rows[0].warnings if all(note in row.warnings for row in rows)]
        if rows
        else problem.warnings
    )
    own = [
        Note(code_of(note), f"{row.policy}: {note}")
        for row in rows
        for note in row.warnings
        if note not in common
    ]
    possible = gains.possible if gains else None
    result = Comparison(
        name=problem.model.name,
        arms=problem.n_arms,
        budget=problem.budget.stated,
        horizon=problem.criterion.stated,
        discount=problem.criterion.discount,
        bound=problem.bound,
        idle_reward=idle,
        rows=rows,
        best=best,
        skipped=skipped,
        advice=advise(problem, rows, best, gains),
        warnings=notes + common + own + (gains.warnings if gains else []),
        cost_of_not_knowing=gains.cost_of_not_knowing if gains else None,
        draws=gains.draws if gains else None,
        possible_gain_low=possible.low if possible else None,
        possible_gain_high=possible.high if possible else None,
    )
    choice = gains and advised_row(gaps, best, gains)
    if not (gains and choice):
        return result
    result = replace(
        result, advised=choice.policy, acting_helps=shows_that_acting_helps(problem, choice, gains)
    )
    if AS_LOGGED not in gains.by_policy:
        return result
    mean, low, high = gains.interval(choice.policy, less=AS_LOGGED)
    return replace(result, over_logged=mean, over_logged_low=low, over_logged_high=high)
