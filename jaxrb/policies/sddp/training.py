"""Learn sddp's cuts, by value iteration at the states that simulated paths visit.

Q(m) is the expected loss from the next step on, if the mean of the next counts is m. It is convex, so the
mean of the tangents to the LP's value at some draws of those counts is a cut under it. Training is random,
and a set of cuts is now and then poor. So several sets are tried by simulation, and the best is kept.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.progress import Phase, phase
from jaxrb.policies.core.planning import rounding_by_step
from jaxrb.policies.sddp.paths import CHUNK_SIZE, MOST_CHUNKS, Outcome, TrainingPaths
from jaxrb.policies.sddp.points import at_rest, scattered, thrown
from jaxrb.theory.horizon.plans import LEAST_WEIGHT
from jaxrb.theory.lp.cuts import Cuts, OneStepLP
from jaxrb.theory.lp.lookahead import StepBlocks
from jaxrb.theory.problem import Problem
from jaxrb.theory.verification.gaps import best_gap

MOST_CUTS = 64
# Each sweep makes a cut at each of some points. More cells need more points.
_POINTS_PER_CELL = 4
_FEWEST_POINTS = 16
_FAR_SHARE = 0.4
_THROW_CHANCE = 0.1

_SWEEPS = 120
# A cut is kept while it is the highest at a point of one of the last so many sweeps.
_SWEEPS_REMEMBERED = 32
_CANDIDATES = 6
_SWEEPS_BETWEEN_CANDIDATES = 6
# Each round of trials has so many steps, and leaves so many candidates.
_TRIALS = ((80, 3), (160, 1))
_BURN_IN = 30
# The cuts are held against κ/√N over so many steps. Training goes on until they are within this factor of it,
# or a round leaves more than this share of their gap.
_CHECKED_STEPS = 600
_NEAR_ENOUGH = 1.1
_PROGRESS = 0.95
_MOST_ROUNDS = 4

# Over a horizon a sweep goes through all the steps, so there are fewer. They share about this many steps.
_HORIZON_STEPS = 600
_HORIZON_SWEEPS = (3, 12)
_SHORT_HORIZON = 50


class Stage(NamedTuple):
    """Holds one step's `lp`, and the `reduced_cost` [A, cells] and `price` [B] that its loss is made of."""

    lp: OneStepLP
    reduced_cost: Floats
    price: Floats


def n_stages(problem: Problem) -> int:
    """Return how many steps have cuts of their own. Those of a horizon that weigh all but nothing do not."""
    return int((problem.criterion.weights > LEAST_WEIGHT).sum())


def stages(problem: Problem, limits: Floats) -> list[Stage]:
    """Return the stages of a horizon, or the one of the long run, with budgets of these `limits` [B]."""
    lp = replace(problem.lp, reward_range=problem.reward_range)
    step = StepBlocks(problem.model, lp, limits)
    schedule = problem.schedule
    shares = np.repeat(lp.shares, problem.n_states)
    steps = zip(schedule.reduced_cost[: n_stages(problem)], schedule.price, schedule.occupancy, strict=False)
    return [
        Stage(OneStepLP(step, step.costs_of(cost, price), step.solution_of(y * shares)), cost, price)
        for cost, price, y in steps
    ]


class Training(NamedTuple):
    """Holds the `cuts` of each stage, and the `ratio` of their gap in a trial to κ/√N, where that applies."""

    cuts: list[Cuts]
    ratio: float | None = None


def train(problem: Problem, seed: int) -> Training:
    """Train the cuts of each stage."""
    with phase("training sddp") as line:
        trainer = _Trainer(problem, seed)
        return Training(_over_horizon(trainer, line)) if problem.horizon else _for_long_run(trainer, line)


class _Trainer:
    """Makes and tries the cuts of one problem. `rng` is the source of all its randomness."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self.rng = np.random.default_rng(seed)
        self.n_points = min(max(_POINTS_PER_CELL * problem.n_cells, _FEWEST_POINTS), MOST_CHUNKS)
        self.is_far = np.arange(self.n_points) >= (1 - _FAR_SHARE) * self.n_points
        self._paths = TrainingPaths(problem)
        self.stages = stages(problem, problem.budget.limits)
        self._roundings = rounding_by_step(problem)

    def new_key(self) -> Ints:
        """Draw a key for the device."""
        return self.rng.integers(2**32, size=2)

    def long_trial(self, cuts: Cuts, allocations: Ints) -> float:
        """Return the long-run gap of the `cuts`, from paths that have settled at these `allocations`."""
        return self.simulate(0, cuts, allocations, self.new_key(), _CHECKED_STEPS)[0] / self.problem.n_arms

    def tangents(self, time: int, cuts: Cuts, allocations: Ints, stays: Flags) -> tuple[Cuts, Outcome]:
        """Return a cut for each of the `allocations` [n, A, cells] of the step before `time`.

        `cuts` are those of the stage `time`. Where arms do not move, because the point `stays` [n], the
        cut is still under Q, since noise can only add to a convex loss.
        """
        problem = self.problem
        lp = self.stages[time].lp
        tableau = lp.tableau(cuts, MOST_CUTS)
        outcome = self._paths.run(
            tableau, self._roundings[time], allocations[..., None], stays, self.new_key()
        )
        solved = outcome.is_solved
        levels, slopes = lp.tangents(
            tableau, outcome.counts[solved], outcome.loss[solved], outcome.duals[solved]
        )
        # Each type keeps its arms, so the mean of its slopes belongs in the level. That keeps slopes small.
        means = slopes.reshape(len(slopes), len(problem.counts), problem.n_states).mean(2)
        return Cuts(levels + means @ problem.counts, slopes - means.repeat(problem.n_states, 1)), outcome

    def simulate(
        self, time: int, cuts: Cuts, allocations: Ints | None, key: Ints, n_steps: int = 1, n_chunks: int = 1
    ) -> tuple[float, Ints]:
        """Follow the `cuts` of one stage, and return the mean loss of a step and the last allocations.

        Paths go on from their `allocations` [chunks, A, cells, paths], or else begin at the problem's start.
        """
        stage = self.stages[time]
        stays = np.full(n_chunks, allocations is None)
        if allocations is None:
            allocations = at_rest(self.problem, np.tile(self.problem.start, (n_chunks, 1)))[..., None]
        tableau = stage.lp.tableau(cuts, MOST_CUTS)
        outcome = self._paths.run(tableau, self._roundings[time], allocations, stays, key, n_steps)
        budget = self.problem.budget
        usage = outcome.usage.mean(0)
        loss = (usage * stage.reduced_cost).sum() + budget.unspent(budget.spent(usage)) @ stage.price
        return (float(loss) if outcome.is_solved.all() else math.inf), outcome.allocations


def _for_long_run(trainer: _Trainer, line: Phase) -> Training:
    """Train, and where the best gap is known, train on for as long as that brings the cuts nearer to it."""
    problem = trainer.problem
    best = best_gap(problem)
    rounds = _rounds_of_sweeps(trainer, line)
    if best is None:
        return Training([next(rounds)[0]])
    kept = Training([], math.inf)
    for cuts, allocations in islice(rounds, _MOST_ROUNDS):
        ratio = trainer.long_trial(cuts, allocations) / best
        is_progress = ratio < _PROGRESS * (kept.ratio or 0)
        if not kept.cuts or ratio < (kept.ratio or 0):
            kept = Training([cuts], ratio)
        if ratio < _NEAR_ENOUGH or not is_progress:
            break
    return kept


def _rounds_of_sweeps(trainer: _Trainer, line: Phase) -> Iterator[tuple[Cuts, Ints]]:
    """Yield the best cuts of each round, and where their trial ended.

    Each point follows a path of the policy. Far ones are thrown out at times, to learn the way back.

    The first cuts are those of the unstable modes with no noise. Without them, a deviation would seem to cost
    nothing until it had grown to the size of N, and each sweep would pass that news back by only one step.
    """
    problem = trainer.problem
    rng = trainer.rng
    y = problem.lp.dynamics.occupancy
    allocations = scattered(problem, y, trainer.n_points, rng)
    cuts = trainer.stages[0].lp.cuts_without_noise(problem.n_arms * problem.lp.occupancy.sum(0))
    points = np.zeros((0, problem.n_cells))
    history = []
    for sweep in count():
        is_thrown = trainer.is_far & (rng.random(trainer.n_points) < (_THROW_CHANCE if sweep else 1))
        allocations[is_thrown] = thrown(problem, y, int(is_thrown.sum()), rng)
        new, outcome = trainer.tangents(0, cuts, allocations, is_thrown)
        allocations = outcome.allocations[..., 0].copy()
        points = np.vstack([outcome.counts, points])[: _SWEEPS_REMEMBERED * trainer.n_points]
        # Only differences in Q matter, and the LP takes fewer pivots where it is near 0.
        cuts = new.followed_by(cuts).highest_at(points, MOST_CUTS).lowered(points)
        history.append(cuts)
        line.show(done=len(history) / _SWEEPS)
        if len(history) == _SWEEPS:
            yield _best_in_trials(trainer, history[::-_SWEEPS_BETWEEN_CANDIDATES][:_CANDIDATES])
            history = []


def _best_in_trials(trainer: _Trainer, candidates: list[Cuts]) -> tuple[Cuts, Ints]:
    """Run all the `candidates` on the same random numbers. Of those that tie, the first is kept."""
    _, start = trainer.simulate(0, candidates[0], None, trainer.new_key(), 4 * _BURN_IN)
    key = trainer.new_key()
    allocations = [trainer.simulate(0, cuts, start, key, _BURN_IN)[1] for cuts in candidates]
    losses = np.zeros(len(candidates))
    left = np.arange(len(candidates))
    for n_steps, n_left in _TRIALS:
        key = trainer.new_key()
        for one in left:
            loss, allocations[one] = trainer.simulate(0, candidates[one], allocations[one], key, n_steps)
            losses[one] += n_steps * loss
        left = np.sort(left[np.argsort(losses[left], kind="stable")[:n_left]])
    return candidates[left[0]], allocations[left[0]]


def _over_horizon(trainer: _Trainer, line: Phase) -> list[Cuts]:
    """Each sweep goes backwards to add cuts, and then forwards to try them and to find the next points."""
    problem = trainer.problem
    rng = trainer.rng
    steps = n_stages(problem)
    plan = problem.schedule.occupancy
    n_sweeps = int(np.clip(_HORIZON_STEPS // steps, *_HORIZON_SWEEPS))
    n_chunks = 4 if steps <= _SHORT_HORIZON else 1
    keys = [trainer.new_key() for _ in range(steps)]
    visited = [scattered(problem, y, trainer.n_points, rng) for y in plan[:steps]]
    cuts = [Cuts.none(problem.n_cells)] * steps
    points = [np.zeros((0, problem.n_cells))] * steps
    best = cuts
    least_loss = math.inf
    for sweep in range(n_sweeps):
        for time in reversed(range(steps - 1)):
            visited[time][trainer.is_far] = thrown(problem, plan[time + 1], int(trainer.is_far.sum()), rng)
            new, outcome = trainer.tangents(time + 1, cuts[time + 1], visited[time], trainer.is_far)
            discounted = Cuts(*((problem.criterion.discount or 1) * part for part in new))
            points[time] = np.vstack([outcome.counts, points[time]])
            cuts[time] = discounted.followed_by(cuts[time]).highest_at(points[time], MOST_CUTS)
            line.show(done=(sweep + 1 - time / steps) / n_sweeps)

        total_loss = 0.0
        allocations = None
        for time, weight in enumerate(problem.criterion.weights[:steps]):
            loss, allocations = trainer.simulate(time, cuts[time], allocations, keys[time], n_chunks=n_chunks)
            total_loss += weight * loss
            picked = rng.choice(n_chunks * CHUNK_SIZE, trainer.n_points, replace=False)
            visited[time] = allocations[picked // CHUNK_SIZE, :, :, picked % CHUNK_SIZE]
        # The first sweeps are seldom the best, and with so few paths they could seem so by chance.
        if total_loss <= least_loss or sweep <= n_sweeps // 2:
            best = list(cuts)
            least_loss = total_loss
    return best
