"""Run policies that were planned with a fitted model on the other models that could have made its log.

The spread of their gains over those draws is the error that matters to a practitioner. It is usually far
larger than that of the simulation, and than what a better policy could add.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_SEED
from jaxrb.base.progress import phase
from jaxrb.base.text import first_few
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.average.horizon import HorizonAverage
from jaxrb.estimate.average.long_run import LongRunAverage
from jaxrb.estimate.clock import Clock
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.together import Job, run_together
from jaxrb.fitting.plausible import PlausibleModels
from jaxrb.model.bandit import Bandit, expand, rebuilt, source_of
from jaxrb.model.views import space_of
from jaxrb.policies.core.choice import Choice
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.horizon.schedule import Schedule, at_same_prices
from jaxrb.theory.problem import Problem

_TAIL = 0.05
# With fewer draws than the first, an interval takes their distribution to be normal. Below the second there
# is no interval.
MANY_DRAWS = 20
FEWEST_DRAWS = 3
# Planning anew is slow, so the first policy does it for a few draws, within this share of the time.
_MOST_REPLANNED = 4
_REPLANNING_SHARE = 0.3
# A policy sits out the remaining draws once it has used so many times its share of the time.
_MOST_SHARES = 2
# The work on one draw in the long run, after its burn-in.
_PATHS = 128
_STEPS = 240
_MOST_UNSETTLED = 0.1
# The most draws that run together, and the most entries that their P may have.
_MOST_AT_ONCE = 32
_MOST_ENTRIES = 2**24


class Interval(NamedTuple):
    """Holds a `mean` over the draws, and the range from `low` to `high` that holds 90% of them."""

    mean: float
    low: float
    high: float


class Gains(NamedTuple):
    """Holds what the draws showed.

    Attributes:
        draws: how many models were drawn.
        by_policy: what each policy added to the idle reward in the first so many of them.
        cost_of_not_knowing: what the first of those policies would have added if it had known each model.
        possible: if the fitted plan never acts, the most that any policy could add on the drawn models.
    """

    draws: int
    by_policy: dict[str, Floats]
    cost_of_not_knowing: float | None
    warnings: list[str]
    possible: Interval | None = None

    def leads(self, policy: str, other: str) -> Floats:
        """Return what one policy gained beyond the `other`, in each draw that both were run on."""
        n_draws = min(len(self.by_policy[policy]), len(self.by_policy[other]))
        return self.by_policy[policy][:n_draws] - self.by_policy[other][:n_draws]

    def interval(self, policy: str, less: str | None = None) -> Interval:
        """Return the interval of a policy's gain, or of its lead over the policy `less` in the same draws."""
        return interval_of(self.by_policy[policy] if less is None else self.leads(policy, less))


def interval_of(gains: Floats) -> Interval:
    """Return the mean and the 90% interval of `gains` [draws]."""
    mean = float(gains.mean())
    if len(gains) >= MANY_DRAWS:
        # Of n draws, the k-th lowest has k/(n + 1) of the distribution below it, on average.
        return Interval(mean, *np.quantile(gains, [_TAIL, 1 - _TAIL], method="weibull").tolist())
    half = float(stdtrit(len(gains) - 1, 1 - _TAIL) * gains.std(ddof=1) * np.sqrt(1 + 1 / len(gains)))
    return Interval(mean, mean - half, mean + half)


class _Draw(NamedTuple):
    """Holds the problem of a drawn model, the `schedule` that counts its losses, and its runs' `seed`."""

    problem: Problem
    schedule: Schedule
    seed: int


class DrawnRuns:
    """Runs the policies in `choices`, best first, on drawn models, many at a time.

    If it wants `gains_only`, it does not plan again for any of them. `solved` lists the numbers of those that
    count.
    """

    def __init__(
        self,
        problem: Problem,
        models: PlausibleModels,
        choices: dict[str, Choice],
        options: RunOptions,
        gains_only: bool = False,
    ) -> None:
        self.solved: list[int] = []
        self._most_replanned = 0 if gains_only else _MOST_REPLANNED
        self._problem = problem
        self._models = models
        self._choices = choices
        self._options = options
        self._draws = 0
        self._gains: dict[str, list[float]] = {}
        self._losses: dict[str, list[float]] = {}
        self._possible: list[float] | None = [] if problem.plan_never_acts and not gains_only else None
        self._why_none: dict[str, str] = {}
        self._unsettled: Counter[str] = Counter()
        # For each draw that the first policy was planned on: its loss before, and what it won back.
        self._replanned: list[tuple[float, float]] = []

    def run(self, most_draws: int) -> None:
        """Go on for so many draws, or until the options' time is up."""
        policies = self._built()
        if not policies:
            return
        seconds = self._options.max_seconds
        most_at_once = int(np.clip(_MOST_ENTRIES // self._problem.n_transitions, 1, _MOST_AT_ONCE))
        with phase("running on plausible models") as line:
            clock = Clock(seconds, line)
            own_clocks = {name: Clock(_MOST_SHARES * seconds / len(policies), line) for name in policies}
            replanning = Clock(_REPLANNING_SHARE * seconds, line)
            while self._draws < most_draws and clock.share_spent < 1:
                # The first draw may compile, which does not count. The second shows the pace.
                pace = clock.spent / (self._draws - 1) if self._draws > 1 else math.inf
                count = int(
                    np.clip(clock.seconds_left / pace, 1, min(most_at_once, most_draws - self._draws))
                )
                with clock.running():
                    drawn = [*filter(None, map(self._draw, range(self._draws, self._draws + count)))]
                    for name in [name for name in policies if own_clocks[name].share_spent < 1]:
                        self._run_policy(name, policies, drawn, own_clocks[name], replanning)
                self._draws += count
                if self._draws == 1:
                    for one in (clock, replanning, *own_clocks.values()):
                        one.spent = 0.0
                line.draw(f"{self._draws:,} drawn", max(self._draws / most_draws, clock.share_spent))

    def result(self) -> Gains:
        """Return what has been measured so far."""
        by_policy = {
            name: np.array(gains) for name, gains in self._gains.items() if len(gains) >= FEWEST_DRAWS
        }
        cost = None
        if self._replanned and (first := self._first_planner()) in by_policy:
            # What planning anew wins back is nearly in proportion to the loss, which every draw has shown.
            before, won_back = np.mean(self._replanned, 0)
            ratio = np.mean(self._losses[first]) / before if before > 0 else 1.0
            cost = max(float(won_back * ratio), 0.0)
        possible = None
        if len(self._possible or ()) >= FEWEST_DRAWS:
            possible = interval_of(np.array(self._possible))
            possible = possible._replace(low=max(possible.low, 0.0))
        return Gains(self._draws, by_policy, cost, self._warnings(by_policy), possible)

    def _first_planner(self) -> str | None:
        """Return the best policy that is planned with P, and is quick to plan again for each draw.

        A learner would gain nothing by knowing P.
        """
        choices = (self._choices[name] for name in self._gains)
        return next((one.name for one in choices if not (one.learns or one.definition.is_trained)), None)

    def _built(self) -> dict[str, Policy]:
        policies = {}
        for name, choice in self._choices.items():
            if reason := choice.definition.why_true_model:
                self._why_none[name] = reason
            elif not choice.can_run:
                self._why_none[name] = "it has no steps to run on another model"
            else:
                policies[name] = choice.build(self._problem, self._options.seed)
                self._gains[name] = []
                self._losses[name] = []
        return policies

    def _draw(self, number: int) -> _Draw | None:
        """Return the model with this `number`, or None if its LP cannot be solved."""
        # Each draw has a seed of its own, so that it does not depend on the policies or on the time.
        rng = np.random.default_rng([self._options.seed, number])
        seed = int(rng.integers(MAX_SEED))
        P, reward_errors = self._models.draw(rng)
        fitted = source_of(self._problem.model)
        truth = rebuilt(fitted, P=P, R=fitted.R + reward_errors)
        try:
            problem, schedule = _run_on(self._problem, expand(truth, space_of(self._problem.model)))
            if self._possible is not None:
                # In the long run the draw has its own LP already.
                known = problem.with_model(problem.model) if problem.horizon else problem
                self._possible.append(
                    0.0 if known.plan_never_acts else max(known.bound - known.idle_reward, 0)
                )
        except InputError:
            return None
        self.solved.append(number)
        return _Draw(problem, schedule, seed)

    def _run_policy(
        self, name: str, policies: dict[str, Policy], drawn: list[_Draw], clock: Clock, replanning: Clock
    ) -> None:
        """Run one policy on the `drawn` models, or on as many of the first of them as its `clock` allows."""
        if (n_timed := len(self._gains[name]) - 1) > 0:
            affordable = math.ceil(clock.seconds_left * n_timed / clock.spent)
            if affordable < len(drawn):
                drawn = drawn[:affordable]
                clock.spent = math.inf  # its gains must stay those of the first draws
        try:
            with clock.running():
                found = self._run([(draw, policies[name]) for draw in drawn])
        except InputError as error:  # a user's policy may break its budget where only a draw goes
            self._why_none[name] = str(error)
            del policies[name], self._gains[name]
            self._replanned.clear()
            return
        for draw, (loss, is_unsettled) in zip(drawn, found, strict=True):
            gain = draw.schedule.bound - draw.problem.idle_reward - loss
            rounding = 1e-9 * draw.schedule.reward_range * draw.schedule.weights.sum()
            self._unsettled[name] += is_unsettled
            self._losses[name].append(loss)
            self._gains[name].append(gain if abs(gain) > rounding else 0.0)
            may_replan = len(self._replanned) < self._most_replanned and replanning.share_spent < 1
            if may_replan and name == self._first_planner():
                # A policy may not apply to a drawn model, as whittle does not to one that is not indexable.
                with replanning.running(), suppress(InputError):
                    known = draw.problem.with_model(draw.problem.model)
                    informed = self._choices[name].for_problem(known).build(known)
                    self._replanned.append((loss, loss - self._run([(draw, informed)])[0][0]))

    def _run(self, runs: list[tuple[_Draw, Policy]]) -> list[tuple[float, bool]]:
        """Return what each policy loses against its draw's bound, and whether that had not settled."""
        mesh = DeviceMesh(self._options.devices)
        seconds = self._options.max_seconds / (MANY_DRAWS * len(self._gains))

        def jobs() -> Iterator[Job[tuple[int, HorizonAverage | LongRunAverage]]]:
            for place, ((problem, schedule, seed), policy) in enumerate(runs):
                if problem.is_lossless:
                    continue
                n_paths = None if problem.horizon else _PATHS
                rollout = Rollout(problem, policy, mesh, n_paths, seed, schedule=schedule, is_alone=False)
                average: HorizonAverage | LongRunAverage
                if problem.horizon:
                    average = HorizonAverage(rollout, RunOptions(seeds=rollout.batch_size))
                else:
                    average = LongRunAverage(rollout, RunOptions(steps=_STEPS))
                clock = Clock(seconds, policy.name)
                yield Job((place, average), rollout, average.requests(clock), clock)

        found = [(0.0, False)] * len(runs)
        for job, error in run_together(jobs(), is_fixed=self._problem.horizon is not None):
            if error:
                raise error
            place, average = job.owner
            if isinstance(average, HorizonAverage):
                found[place] = float(average.samples().loss.mean()), False
            elif window := average.window():
                found[place] = float(window.loss.mean()), window.is_unsettled
        return found

    def _warnings(self, by_policy: dict[str, Floats]) -> list[str]:
        notes: list[str] = [
            Note(Code.NOT_APPLICABLE, f"{name} has no gain over plausible models: {reason}.")
            for name, reason in self._why_none.items()
        ]
        if few := [
            f"{name} ({len(gains)})" for name, gains in self._gains.items() if len(gains) < MANY_DRAWS
        ]:
            text = (
                f"Too few models were drawn for a firm interval of the gain of {first_few(few)}. "
                f"Give more {option('max_seconds')}, or more {option('draws')}."
            )
            notes.append(Note(Code.FEW_DRAWS, text))
        if (unsolved := self._draws - len(self.solved)) > 0:
            text = f"The gains leave out {unsolved:,} drawn models, whose LP could not be solved."
            notes.append(Note(Code.FEW_DRAWS, text))
        if slow := [
            name for name, gains in by_policy.items() if self._unsettled[name] > _MOST_UNSETTLED * len(gains)
        ]:
            text = (
                f"On over a tenth of the drawn models the runs of {first_few(slow)} had not settled, "
                f"so those gains may be off. Give more {option('max_seconds')}, or a {option('horizon')}."
            )
            notes.append(Note(Code.NOT_SETTLED, text))
        return notes


def _run_on(problem: Problem, truth: Bandit) -> tuple[Problem, Schedule]:
    """Return the problem in which arms move as in `truth`, and a schedule to count their losses by.

    Over a horizon it has the fitted problem's prices, so that no LP is solved.
    """
    if problem.horizon:
        return replace(problem, model=truth), at_same_prices(
            problem.schedule, truth, problem.lp, problem.horizon
        )
    drawn = replace(problem.with_model(truth), planning_model=problem.planning_model)
    return drawn, drawn.schedule
