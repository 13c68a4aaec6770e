"""sddp's training against Numba, and its step against lp-update's."""

from experiments.benchmark import numba_sddp, timing
from experiments.benchmark.tables import show, target_row
from experiments.common import instance
from jaxrb.policies.sddp.training import train
from jaxrb.theory.problem import make_problem

ARMS = 1000
MODELS = ("three-state", "unstable-4", "two-modes-8")
ROUNDS = 3


def measure(quick: bool) -> None:
    rows = []
    for name in MODELS[:1] if quick else MODELS:
        bandit = instance(name)
        problem = make_problem(bandit, ARMS)
        # The first training on each side compiles.
        train(problem, 0)
        ratio = numba_sddp.train(problem)
        turns = [
            (timing.seconds(train, problem, 0), timing.seconds(numba_sddp.train, problem))
            for _ in range(1 if quick else ROUNDS)
        ]
        ours, baseline = map(min, zip(*turns, strict=True))
        what = f"{name}: training ({ours:.2f} s) against Numba ({baseline:.2f} s, total ratio {ratio:.2f})"
        rows.append(target_row(what, baseline / ours, "≥", 3))

        runners = {policy: timing.ours(bandit, policy, ARMS) for policy in ("sddp", "lp-update")}
        times = timing.step_times(runners, 0.05 if quick else 0.3)
        what = f"{name}: a step ({times['sddp'] / 1000:.2f} µs), in steps of lp-update"
        rows.append(target_row(what, times["sddp"] / times["lp-update"], "≤", 1))
    show(f"sddp, with N = {ARMS}", ["what", "target", "measured"], rows)
