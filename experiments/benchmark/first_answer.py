"""How long a user waits for whole commands, from the start of Python to the answer."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from experiments.benchmark import timing
from experiments.benchmark.probes import run_on
from experiments.benchmark.tables import show, target_row

GAP = "-m jaxrb gap conveyor-8 --policy two-set --rtol 0.05"
ACT = "-m jaxrb act jaxrb/examples/machines.csv jaxrb/examples/today.csv --policy lp-index --budget 2"


def seconds_of(cores: set[int], arguments: list[str], cache: Path) -> float:
    """Time Python. It keeps its byte code, as an installed package does."""
    ours = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment["XDG_CACHE_HOME"] = str(cache)
    return timing.seconds(run_on, cores, [sys.executable, *arguments], environment)


def best_in_turns(commands: list[Callable[[], float]], rounds: int) -> list[float]:
    turns = [[command() for command in commands] for _ in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


def gap_rows(cores: set[int], folder: Path, rounds: int) -> list[list[str]]:
    caches = [Path(tempfile.mkdtemp(dir=folder)) for _ in range(rounds)]
    return [
        [
            f"seconds of gap of two-set with {what}",
            "",
            f"{min(seconds_of(cores, GAP.split(), one) for one in caches):.1f}",
        ]
        for what in ("an empty cache", "a full cache")
    ]


def wide_cone_row(cores: set[int], folder: Path, rounds: int) -> list[str]:
    def cold(policy: str) -> float:
        arguments = f"-m jaxrb gap random-8-3 --policy {policy} --rtol 0.05".split()
        return seconds_of(cores, arguments, Path(tempfile.mkdtemp(dir=folder)))

    wide, papers = best_in_turns([partial(cold, name) for name in ("two-set-wide", "two-set")], rounds)
    what = f"gap of two-set-wide with an empty cache, against two-set ({wide:.1f} against {papers:.1f} s)"
    return target_row(what, wide / papers, "≤", 1)


def act_row(cores: set[int], folder: Path, rounds: int) -> list[str]:
    lines = ACT.split(), ["-c", "import jax, scipy.optimize"]
    act, imports = best_in_turns([partial(seconds_of, cores, line, folder) for line in lines], rounds)
    what = f"act with lp-index, against importing JAX and SciPy ({act:.2f} against {imports:.2f} s)"
    return target_row(what, act / imports, "≤", 0.7)


def measure(cores: set[int], is_quick: bool) -> None:
    rounds = 2 if is_quick else 4
    with tempfile.TemporaryDirectory() as folder:
        rows = gap_rows(cores, Path(folder), rounds)
        rows += [row(cores, Path(folder), rounds) for row in (wide_cone_row, act_row)]
    show(f"Whole commands, on {len(cores)} cores", ["ratio", "target", "measured"], rows)
