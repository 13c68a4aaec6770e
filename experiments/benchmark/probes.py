"""Measurements that need a process of their own: `python -m experiments.benchmark.probes NAME ARGS`."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import jaxrb
from experiments.benchmark import timing
from experiments.common import ROOT, instance, unlike_arms
from jaxrb.cli.app import app
from jaxrb.device.programs import Program

STUDY_ARMS = 100
STUDY_WORK = {"seeds": 32, "burn_in": 100, "steps": 500}


def in_process(cores: set[int], probe: str, *arguments: object) -> Any:
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(len(cores)),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    command = [sys.executable, "-m", "experiments.benchmark.probes", probe, json.dumps(arguments)]
    return json.loads(run_on(cores, command, environment))


def run_on(cores: set[int], command: list[str], environment: dict[str, str], folder: Path = ROOT) -> str:
    """A child inherits this thread's cores, so they are widened just while it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        ran = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    finally:
        os.sched_setaffinity(0, before)
    if ran.returncode:
        raise SystemExit(ran.stderr)
    return ran.stdout


def speeds(names: list[str], slice_seconds: float) -> dict[str, float]:
    """lp-index at N = 1000, with the seeds that `gap` takes on however many cores there are."""
    runners = {name: timing.ours(timing.spread_out(instance(name)), "lp-index", 1000) for name in names}
    return timing.step_times(runners, slice_seconds)


def footprint(name: str, policy: str, arms: int, seeds: int) -> dict[str, float]:
    runner = timing.ours(timing.spread_out(instance(name)), policy, arms, seeds, burn_in=10)
    step = timing.step_times({"": runner}, 0.3, rounds=2)[""]
    return {"step": step, "set_up": runner.set_up_seconds, "megabytes": _peak_megabytes()}


def unlike_footprint(arms: int) -> float:
    """The peak memory of a whole `gap` on two-state arms that all differ."""
    if not jaxrb.gap(unlike_arms(arms, 2), max_seconds=60).resolved:
        raise SystemExit("the gap of many unlike arms is unresolved")
    return _peak_megabytes()


def learner_footprint(name: str, arms: int) -> dict[str, float]:
    """The time of a learner's step on three-state arms that all differ, and the process's peak memory."""
    runner = timing.ours(unlike_arms(arms, 3), name, arms, seeds=16, burn_in=16)
    return {"step": timing.step_times({"": runner}, 0.5, rounds=3)[""], "megabytes": _peak_megabytes()}


def horizon_footprint(command: str, name: str, horizon: int) -> dict[str, Any]:
    """The peak memory of `check`, or of `gap` under lp-index with its default options, and its answer."""
    if command == "check":
        answer = f"bound {jaxrb.check(instance(name), horizon=horizon).bound:.7g}"
    else:
        result = jaxrb.gap(instance(name), "lp-index", horizon=horizon)
        answer = f"gap {result.gap:.3g} ± {result.relative_se:.1%}" if result.resolved else "unresolved"
    return {"megabytes": _peak_megabytes(), "answer": answer}


def fit_footprint(path: str) -> float:
    jaxrb.fit(path)
    return _peak_megabytes()


def command_footprint(*arguments: str) -> float:
    with contextlib.redirect_stdout(sys.stderr):
        app(list(arguments), standalone_mode=False)
    return _peak_megabytes()


def _peak_megabytes() -> float:
    # Not getrusage, whose peak is inherited from the parent.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def compilations(name: str, policies: list[str]) -> dict[str, int]:
    """How often each policy's time loop is compiled in a sweep over ten N."""
    counts: Counter[str] = Counter()
    current = [""]

    def listen(event: str, duration: float, fun_name: str = "", **_: object) -> None:
        counts[current[0]] += event.endswith("backend_compile_duration") and "advance" in fun_name

    jax.monitoring.register_event_duration_secs_listener(listen)
    for current[0] in policies:
        arms = [100, 200, 333, 600, 1000, 2000, 4000, 10_000, 20_000, 50_000]
        jaxrb.sweep(instance(name), [current[0]], arms, method="average", seeds=8, steps=2, burn_in=0)
    return dict(counts)


def cold_comparison(name: str, arms: int) -> dict[str, float]:
    """The seconds of a whole `compare`, and those in which it only traces, compiles or waits for that."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, duration: float, **_: object) -> None:
        if "/compile/" in event and threading.current_thread() is threading.main_thread():
            spans.append((time.perf_counter() - duration, time.perf_counter()))

    def timed_wait(program: Program, wait: Any = Program.wait) -> None:
        began = time.perf_counter()
        wait(program)
        spans.append((began, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with mock.patch.object(Program, "wait", timed_wait):
        whole = timing.seconds(jaxrb.compare, instance(name), None, arms)
    waiting = 0.0
    counted_to = 0.0
    for began, ended in sorted(spans):  # they nest
        waiting = waiting + max(ended - max(began, counted_to), 0)
        counted_to = max(ended, counted_to)
    return {"whole": whole, "waiting": waiting}


def compile_seconds(name: str, policies: list[str]) -> dict[str, float]:
    """Tracing and compiling each policy's programs, once JAX and the solvers have been loaded."""
    timing.ours(instance("coin"), "lp-index", 10, burn_in=0)
    jaxrb.check(instance(name), arms=1000)
    return {
        policy: timing.ours(instance(name), policy, 1000, burn_in=0).set_up_seconds for policy in policies
    }


def time_to_precision(name: str, policy: str, arms: int) -> dict[str, Any]:
    """A first call, which compiles, and a second, which does not."""
    spent = []
    for seed in range(2):
        began = time.perf_counter()
        result = jaxrb.gap(instance(name), policy, arms, rtol=0.05, max_seconds=60, seed=seed)
        spent.append(time.perf_counter() - began)
    return {"first": spent[0], "again": spent[1]} | result.to_dict()


def random_models(count: int) -> list[jaxrb.Bandit]:
    return [jaxrb.load(f"random-8-{seed}") for seed in range(count)]


def large_study(count: int) -> dict[str, float]:
    """The seconds and the memory of a sweep of lp-index over so many models, after one that compiles."""
    jaxrb.sweep(random_models(4), ["lp-index"], [STUDY_ARMS], **STUDY_WORK)
    models = random_models(count)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        jaxrb.sweep(models, ["lp-index"], [STUDY_ARMS], folder, **STUDY_WORK)
        return {"seconds": time.perf_counter() - began, "megabytes": _peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
