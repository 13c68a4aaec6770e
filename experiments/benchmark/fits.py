"""The time of `fit` on long logs, against reading them with the csv module, and of a fit with features."""

import collections
import csv
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import jaxrb
from experiments.benchmark import timing
from experiments.benchmark.probes import in_process, run_on
from experiments.benchmark.tables import show, target_row
from experiments.common import instance
from experiments.programmes import REWARDS, log_of, patients, programme, true_rows
from experiments.synthetic_log import simulate_log, write_csv


def read_plainly(path: Path) -> None:
    with path.open(newline="") as file:
        collections.deque(csv.reader(file), 0)


def against_csv(what: str, path: Path, most: float, **options: object) -> tuple[list[str], float]:
    theirs = min(timing.seconds(read_plainly, path) for _ in range(3))
    ours = min(timing.seconds(partial(jaxrb.fit, path, **options)) for _ in range(3))
    return target_row(
        f"{what}, in the csv module's time ({ours:.2f} against {theirs:.2f} s)", ours / theirs, "≤", most
    ), ours


def long_logs(core: set[int], path: Path, quick: bool) -> list[list[str]]:
    programme("trait", 0, 20_000, 50).to_csv(path, index=False)
    rows = [against_csv("fit on 10⁶ rows that fail three checks", path, 6, rewards=REWARDS)[0]]
    write_csv(path, simulate_log(instance("dense-8"), 20_000, 50, np.random.default_rng(0)))
    row, seconds = against_csv("fit on 10⁶ randomised rows", path, 5)
    rows += [
        row,
        target_row("peak GB of that fit", in_process(core, "fit_footprint", str(path)) / 1024, "≤", 1),
    ]
    if not quick:
        write_csv(path, simulate_log(instance("dense-8"), 200_000, 50, np.random.default_rng(0)))
        longer = min(timing.seconds(jaxrb.fit, path) for _ in range(2))
        rows.append(
            target_row(f"fit on 10⁷ rows in the time of 10⁶ ({longer:.1f} s)", longer / seconds, "≤", 12)
        )
    return rows


def features(core: set[int], folder: Path) -> list[list[str]]:
    """20,000 arms, 50 steps and 20 features. A tenth of the arms that `act` is given are new."""
    rng = np.random.default_rng(0)
    who = patients(rng, 22_000).assign(
        **{f"more{number}": rng.normal(size=22_000).round(2) for number in range(14)}
    )
    who["region"] = rng.choice(["north", "south", "east", "west"], len(who))
    log, model, arms = (str(folder / name) for name in ("log.csv", "model.json", "arms.csv"))
    log_of(who[:20_000], true_rows(who[:20_000]), rng, 50).to_csv(log, index=False)
    who.assign(arm=who.index, state=who.index % 2)[2000:].to_csv(arms, index=False)

    began = time.perf_counter()
    line = ["fit", log, "--features", ",".join(who), "--rewards", "0=0,1=1", "--at-most", "--out", model]
    gigabytes = in_process(core, "command_footprint", *line) / 1024
    seconds = time.perf_counter() - began
    command = [sys.executable, "-m", "jaxrb", "act", model, arms]
    act = min(timing.seconds(run_on, core, command, dict(os.environ)) for _ in range(3))
    return [
        target_row("seconds of fit with 20 features, on 20,000 arms and 50 steps", seconds, "≤", 60),
        target_row("peak GB of that fit", gigabytes, "≤", 2),
        target_row("seconds of act on 20,000 arms, of which 2,000 are new", act, "≤", 5),
    ]


def measure(core: set[int], quick: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        rows = long_logs(core, Path(name, "log.csv"), quick) + features(core, Path(name))
    show("Fitting logs, on one core", ["what", "target", "measured"], rows)
