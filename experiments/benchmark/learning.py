"""The learners' steps against NumPy, how they grow with the arms, and the time of a whole `regret`."""

import os
import sys
import tempfile

from experiments.benchmark import timing
from experiments.benchmark.numpy_learners import NumpyLearner
from experiments.benchmark.probes import in_process, run_on
from experiments.benchmark.tables import show, target_row
from experiments.common import ROOT, instance

STEPS = 300
LEAST_SPEED_UP = {"plug-in": 10, "bayes-index": 10, "thompson": 5}


def measure(one_core: set[int], two_cores: set[int], quick: bool) -> None:
    bandit = instance("scatter-100")
    names = ["plug-in"] if quick else list(LEAST_SPEED_UP)
    runners = {}
    for name in names:
        runners[name] = timing.ours(bandit, name, 100, seeds=128, burn_in=16)
        baseline = NumpyLearner(bandit, name, 32, STEPS)
        baseline.run(16)
        # Whole rounds of 8 steps, in which bayes-index learns its prior once.
        runners[f"NumPy {name}"] = timing.Runner(lambda rounds, run=baseline.run: run(8 * rounds), 8 * 32)
    times = timing.step_times(runners, 0.05 if quick else 0.5)
    rows = [
        target_row(
            f"{name} on scatter-100 ({times[name] / 1000:.1f} µs) against NumPy",
            times[f"NumPy {name}"] / times[name],
            "≥",
            LEAST_SPEED_UP[name],
        )
        for name in names
    ]
    for name in [] if quick else names:
        few, many = (in_process(one_core, "learner_footprint", name, arms) for arms in (1000, 10_000))
        slowing = many["step"] / few["step"] / 10
        kilobytes = 1024 * (many["megabytes"] - few["megabytes"]) / 9000
        rows.append(target_row(f"{name}: time per arm, with 10,000 arms against 1,000", slowing, "≤", 2))
        rows.append(target_row(f"{name}: kB per further arm, for 16 seeds", kilobytes, "≤", 16))
    if not quick:
        model = ROOT / "experiments/instances/scatter-100.json"
        command = [sys.executable, "-m", "jaxrb", "regret", str(model), "--steps", str(STEPS)]
        with tempfile.TemporaryDirectory() as cache:
            seconds = timing.seconds(run_on, two_cores, command, os.environ | {"XDG_CACHE_HOME": cache})
        rows.append(target_row("seconds for `regret` on scatter-100, with a cold cache", seconds, "≤", 60))
    show("Learning", ["what", "target", "measured"], rows)
