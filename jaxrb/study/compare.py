"""Measure every policy that applies, and spend the time where their ranking is in doubt."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from jaxrb.base.arguments import option, whole_number
from jaxrb.base.codes import Code, code_of
from jaxrb.base.errors import InputError
from jaxrb.base.limits import USUAL_DRAWS
from jaxrb.base.progress import Phase, showing_progress
from jaxrb.base.storage import require_writable
from jaxrb.device.devices import is_first_process
from jaxrb.device.padding import MANY_TRANSITIONS
from jaxrb.device.programs import clear_queue
from jaxrb.estimate import ranking
from jaxrb.estimate.clock import Clock, start_clock
from jaxrb.estimate.gap import Measurement, why_failed
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.result import INTERRUPTED, Gap, Interrupted
from jaxrb.fitting.plausible import plausible_models
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.model.views import fit_of
from jaxrb.policies.core.choice import Choice, PolicyLike, choose_all, usual_policies
from jaxrb.study.advice import AS_LOGGED, EXPLORER, most_to_add
from jaxrb.study.budgets import budgets_around, gains_by_budget, read_budgets
from jaxrb.study.comparison import Comparison, summarise
from jaxrb.study.draws import DrawnRuns, Gains
from jaxrb.theory.problem import Problem, make_problem

# The first round, with a short run of each policy, may take this share of the time.
_FIRST_ROUND_SHARE = 0.4
# A later run is at most so many times as long as the one that it replaces. It is not begun unless it can
# be a good deal longer.
_MOST_GROWTH = 6
_LEAST_GROWTH = 1.5
# With losses on fewer paths than this, a longer run will have to turn to rare events.
_HARDLY_ANY_PATHS = 4
# On a fitted model the draws get this share of the time, and whatever the ranking leaves.
_DRAWS_SHARE = 0.7
_MOST_DRAWS = 10**5
# A policy that must be trained is tried only if the best of the others loses this share of one arm's reward.
_WORTH_TRAINING = 0.05


def compare(
    bandit: Bandit,
    policies: Iterable[PolicyLike] | None = None,
    arms: int | None = None,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    plan_with: Bandit | None = None,
    max_seconds: float = 60.0,
    seed: int = 0,
    devices: int | None = None,
    progress: bool = False,
    draws: int = USUAL_DRAWS,
    budgets: Sequence[float] | str | None = None,
    report: str | PathLike[str] | None = None,
) -> Comparison:
    """Measure several policies on one model, rank them, and say which to run.

    Args:
        bandit: the model.
        policies: names, or policies of your own. If left out, they are all the built-in ones that know P and
            apply, but sddp only if the best of the others loses enough for it to matter. On a fitted model
            as-logged joins them, and over a horizon the learner bayes-index does too.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        budget: what one step may spend, in place of αN.
        horizon: count only this many steps from the start, in place of the long run.
        discount: weight step t by this number to the power t, in place of the long run.
        plan_with: a model to build the policies from. They are still run on `bandit`.
        max_seconds: the time for all the policies together. Compiling and training do not count.
        seed: fixes the randomness.
        devices: the most devices to use.
        progress: whether to show progress on a terminal.
        draws: on a fitted model, how many plausible true models to run each policy on, to find its `gain`.
            They share the time, and 0 switches this off.
        budgets: on a fitted model with one budget, the amounts at which to find the advised policy's gain.
        report: on a fitted model, an .html file to write the findings to, in plain words. It adds as-logged
            to the policies, and unless there are `budgets`, a few around the present one.

    Returns:
        The ranking and the advice. A policy that fails or does not apply is listed under `skipped`.

    Raises:
        OSError: if the `report` cannot be written.
        InputError: if an argument is bad, no policy applies, or the budget is too small for any arm to be
            acted on.
        KeyboardInterrupt: on Ctrl-C. If anything had been measured, its attribute `result` holds that.

    Example:
        >>> import jaxrb
        >>> jaxrb.compare(jaxrb.load("three-state"), ["random", "lp-index"], arms=20).best
        ['lp-index']
    """
    options = RunOptions(max_seconds=max_seconds, seed=seed, devices=devices)
    with showing_progress(progress and is_first_process()):
        problem = make_problem(bandit, arms, budget, horizon, discount, plan_with)
        return run_comparison(problem, policies, options, progress, lambda row: None, draws, budgets, report)


def run_comparison(
    problem: Problem,
    policies: Iterable[PolicyLike] | None,
    options: RunOptions,
    progress: bool,
    on_row: Callable[[Gap], None],
    draws: int = USUAL_DRAWS,
    budgets: object = None,
    report: str | PathLike[str] | None = None,
) -> Comparison:
    """Do the work of `compare`, and call `on_row` with each gap as it is measured."""
    draws = whole_number("draws", draws, 0, _MOST_DRAWS)
    for note in problem.notes:
        if code_of(note) is Code.NO_BUDGET:
            raise InputError(f"there is nothing to compare. {note}")
    evidence = fit_of(problem.model).evidence
    draws = draws if evidence else 0
    if not draws and (budgets is not None or report is not None):
        raise InputError(
            f"{option('report' if budgets is None else 'budgets')} needs draws from a fit's log: give a "
            f"model that fit wrote, and {option('draws')} above 0"
        )
    amounts = [] if budgets is None else read_budgets(problem, budgets)
    is_patient = policies is not None
    if policies is None:
        policies = [one.name for one in usual_policies()]
        if evidence:
            policies = [*policies, AS_LOGGED, *([EXPLORER] if problem.horizon else [])]
    choices = choose_all(policies, problem)
    if report is not None:
        require_writable(Path(report), (".html",))
        amounts = amounts or budgets_around(problem)
        choices |= choose_all([AS_LOGGED], problem)
    run = _ComparisonRun(problem, choices, options, progress, on_row, draws)
    try:
        if not is_patient:
            run.skip_slow_builds()
        run.first_round(trains_only_if_useful=not is_patient)
        run.closer_looks()
        result = run.on_plausible_models(draws, amounts) if draws else run.summary([])
    except KeyboardInterrupt:
        raise Interrupted(run.summary([INTERRUPTED])) from None
    finally:
        clear_queue()
    if report is not None:
        from jaxrb.study.report import write_report  # it imports matplotlib

        write_report(Path(report), problem, result)
    return result


class _LastRun(NamedTuple):
    """Holds how long a policy's last run took, and the relative error that it was asked for."""

    seconds: float
    rtol: float


class _ComparisonRun:
    """Makes a short run of each policy, and then longer ones of those whose place is in doubt."""

    def __init__(
        self,
        problem: Problem,
        choices: dict[str, Choice],
        options: RunOptions,
        progress: bool,
        on_row: Callable[[Gap], None],
        draws: int,
    ) -> None:
        self._problem = problem
        self._choices = choices
        self._options = options
        self._progress = progress
        self._on_row = on_row
        self._clock = Clock(options.max_seconds * (1 - _DRAWS_SHARE if draws else 1), Phase("ranking"))
        self._first_seconds = _FIRST_ROUND_SHARE * self._clock.seconds_left / len(choices)
        self._drawn: DrawnRuns | None = None
        self._rows: dict[str, Gap] = {}
        self._skipped: dict[str, str] = {}
        self._last_run: dict[str, _LastRun] = {}
        self._prepared: dict[str, Measurement] = {}

    def skip_slow_builds(self) -> None:
        """Leave out the policies that would take minutes to build."""
        for name, choice in list(self._choices.items()):
            arguments = choice.under(self._problem.criterion).arguments
            with suppress(InputError):  # it fails again in its turn, and is reported then
                if reason := choice.definition.why_slow(self._problem.planning_model, *arguments):
                    self._skipped[name] = reason
                    del self._choices[name]

    def first_round(self, trains_only_if_useful: bool) -> None:
        """Measure each policy roughly. Those that must be trained come last."""
        trained = [name for name, choice in self._choices.items() if choice.definition.is_trained]
        others = [name for name in self._choices if name not in trained]
        # Each compiles while those before it run. A large model's tables would not all fit at once.
        if self._problem.n_transitions <= MANY_TRANSITIONS:
            for name in others:
                if self._choices[name].is_built_in:
                    with suppress(Exception):  # it fails again in its turn, and is reported then
                        self._prepared[name] = self._prepare(name, self._first_seconds, ranking.ROUGH)
        for number, name in enumerate(others + trained, 1):
            if name in trained and trains_only_if_useful and (reason := self._why_not_train(name)):
                self._skipped[name] = reason
            else:
                self._measure(name, self._first_seconds, ranking.ROUGH, f"{number} of {len(self._choices)}")

    def closer_looks(self) -> None:
        """Measure again, for longer, until no place is in doubt that more time could settle."""
        compiling = {
            name
            for name in self._in_doubt(given_up=set())
            if self._choices[name].is_built_in
            and (self._rows[name].effective_samples or 0) < _HARDLY_ANY_PATHS
        }
        for name in sorted(compiling):
            self._prepare(name, self._first_seconds, ranking.ROUGH).expect_rare_events()

        given_up: set[str] = set()

        def waiting() -> dict[str, tuple[bool, float]]:
            return {
                name: (name in compiling, self._last_run[name].seconds) for name in self._in_doubt(given_up)
            }

        for name in self._clock.turns(waiting):
            wanted = self._in_doubt(given_up)
            compiling.discard(name)
            before = self._last_run[name]
            seconds = min(
                self._clock.seconds_left / len(wanted),
                _MOST_GROWTH * max(before.seconds, self._first_seconds),
            )
            if seconds < _LEAST_GROWTH * before.seconds:
                given_up.add(name)
                continue
            self._measure(name, seconds, wanted[name], "a closer look")
            if wanted[name] == before.rtol and self._last_run[name].seconds < _LEAST_GROWTH * before.seconds:
                given_up.add(name)  # it stopped of its own accord, so more time would change nothing

    def on_plausible_models(self, draws: int, budgets: list[float]) -> Comparison:
        """Run the measured policies on drawn models, and the best of them at any other `budgets` too."""
        models = plausible_models(source_of(self._problem.model))
        choices = {
            row.policy: self._choices[row.policy] for row in ranking.best_first([*self._rows.values()])
        }
        seconds = _DRAWS_SHARE * self._options.max_seconds + max(self._clock.seconds_left, 0)
        options = replace(self._options, max_seconds=seconds / (2 if budgets else 1))
        self._drawn = DrawnRuns(self._problem, models, choices, options)
        with showing_progress(self._progress and is_first_process()):
            self._drawn.run(draws)
            result = self.summary([])
            if not budgets:
                return result
            choice = choices.get(result.advised or "") or next(
                (one for one in choices.values() if one.can_run), None
            )
            rows, notes = (
                gains_by_budget(self._problem, models, choice, budgets, options, draws)
                if choice
                else ([], [])
            )
        return replace(result, by_budget=rows, warnings=[*result.warnings, *notes])

    def summary(self, warnings: list[str]) -> Comparison:
        """Rank what has been measured so far."""
        waiting = [name for name in self._choices if name not in self._rows and name not in self._skipped]
        interrupted = dict.fromkeys(waiting, "the comparison was interrupted before it was measured")
        gains = Gains(0, {}, None, []) if fit_of(self._problem.model).evidence else None
        if self._drawn:
            gains = self._drawn.result()
        return summarise(self._problem, [*self._rows.values()], self._skipped | interrupted, warnings, gains)

    def _why_not_train(self, name: str) -> str | None:
        """Return why training this policy is not worth the wait, given the gaps so far; or None if it is."""
        problem = self._problem
        definition = self._choices[name].definition
        assert definition.why_training_is_slow
        if reason := definition.obstacle(problem.planning_model):
            return reason
        known = [row for row in self._rows.values() if ranking.log10_loss(row) is not None]
        steps = problem.criterion.weights.sum()
        # The bound is no measure of an arm's reward if a large constant has been added to all rewards.
        one_arm = min(abs(problem.bound) or math.inf, steps * problem.reward_range)
        for row in ranking.best_first(known):
            if problem.n_arms * most_to_add(problem, row) <= _WORTH_TRAINING * one_arm:
                return (
                    f"{row.policy} loses less than {_WORTH_TRAINING} of an arm, so training {name} could "
                    "gain next to nothing. Name it to run it"
                )
            if ranking.has_only_upper_limit(row):
                return (
                    f"{row.policy} lost too little for its first run to measure, so a gain from training "
                    f"{name} could not be seen. Name it to run it"
                )
        return definition.why_training_is_slow(problem)

    def _in_doubt(self, given_up: set[str]) -> dict[str, float]:
        wanted = ranking.wanted_errors([*self._rows.values()])
        return {name: rtol for name, rtol in wanted.items() if name not in given_up}

    def _prepare(self, name: str, seconds: float, rtol: float) -> Measurement:
        choice = self._choices[name]
        before = self._rows.get(name)
        # Rare events are expensive to set up, so they wait until averaging has been seen to fall short.
        fell_short = before is not None and (not before.resolved or before.method == "rare")
        method = "auto" if fell_short or not choice.can_run else "average"
        return Measurement(
            self._problem, choice, replace(self._options, method=method, rtol=rtol, max_seconds=seconds)
        )

    def _measure(self, name: str, seconds: float, rtol: float, stage: str) -> None:
        before = self._rows.get(name)
        with start_clock(seconds, f"{name} ({stage})", self._progress) as clock:
            try:
                measurement = self._prepared.pop(name, None) or self._prepare(name, seconds, rtol)
                row = measurement.run(clock)
            except Interrupted as stop:
                self._rows.setdefault(name, stop.result)
                raise
            except Exception as error:  # a user's policy may fail in any way, and must not stop the rest
                self._skipped[name] = why_failed(error)
                self._rows.pop(name, None)
                return
            finally:
                self._clock.spent += clock.spent
                self._last_run[name] = _LastRun(clock.spent, rtol)
        # The user did not ask for this relative error, so falling short of it is no news.
        row = replace(row, warnings=[note for note in row.warnings if code_of(note) is not Code.OUT_OF_TIME])
        if before is None or row.resolved or not before.resolved:
            self._rows[name] = row
            self._on_row(row)
