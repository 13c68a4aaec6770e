"""Time every policy beside the Numba baseline on one core, and print each target with its ratio."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

ALL_CORES = sorted(os.sched_getaffinity(0))
ONE_CORE = {ALL_CORES[0]}
# Before JAX and NumPy start their threads, which inherit it.
os.sched_setaffinity(0, ONE_CORE)

from experiments.benchmark import (  # noqa: E402
    baseline,
    checks,
    corners,
    first_answer,
    fits,
    learning,
    models,
    planning,
    structure,
    studies,
    timing,
)
from experiments.benchmark.probes import in_process, run_on  # noqa: E402
from experiments.benchmark.tables import judged, show  # noqa: E402
from experiments.common import instance  # noqa: E402

INSTANCES = ["conveyor-8", "dense-8", "random-8-3"]
POLICIES = [
    "lp-index",
    "whittle",
    "two-set",
    "two-set-wide",
    "set-expansion",
    "random-tiebreak",
    "id",
    "ftva",
]
FLOOR = "floor: lp-index's random bits alone"
# What is measured, the step time on top, the one below, and the least or most that their ratio may be.
TARGETS = [
    ("lp-index speed-up, N = 1000", "Numba lp-index 1000", "lp-index 1000", "≥", 6),
    ("lp-index speed-up, N = 10000", "Numba lp-index 10000", "lp-index 10000", "≥", 4),
    ("two-set in lp-index steps, N = 4000", "two-set 4000", "lp-index 4000", "≤", 1.5),
    ("two-set in Numba lp-index steps, N = 400", "two-set 400", "Numba lp-index 400", "≤", 2),
    ("two-set-wide in lp-index steps, N = 1000", "two-set-wide 1000", "lp-index 1000", "≤", 1.5),
    ("id speed-up, N = 1000", "Numba id 1000", "id 1000", "≥", 1),
    ("ftva in id steps, N = 1000", "ftva 1000", "id 1000", "≤", 2.5),
    ("random-tiebreak in lp-index steps, N = 1000", "random-tiebreak 1000", "lp-index 1000", "≤", 3),
    ("a user's own priority policy in lp-index steps", "own 1000", "lp-index 1000", "≤", 1.3),
    ("lp-index against its random bits alone", "lp-index 1000", FLOOR, "≤", 2.5),
]
# These targets are set for one instance. The others' figures are only shown.
ONLY_ON = {"two-set 400": "conveyor-8", "random-tiebreak 1000": "dense-8", FLOOR: "dense-8"}


def steps(names: list[str], slice_seconds: float) -> None:
    times = {}
    set_up = {}
    for name in names:
        bandit = timing.spread_out(instance(name))
        cases = [f"{policy} 1000" for policy in POLICIES if (policy, name) != ("whittle", "conveyor-8")]
        cases += [case for target in TARGETS for case in target[1:3] if case not in [*cases, FLOOR]]
        runners = {FLOOR: timing.words_alone(bandit)}
        for case in cases:
            *numba, policy, arms = case.split()
            runners[case] = (timing.numba if numba else timing.ours)(bandit, policy, int(arms))
            set_up[case] = max(set_up.get(case, 0), runners[case].set_up_seconds)
        if name == "conveyor-8":
            runners["lp-index 1000, stuck"] = timing.ours(instance(name), "lp-index", 1000)
            runners["Numba lp-index 1000, stuck"] = timing.numba(instance(name), "lp-index", 1000)
        times[name] = timing.step_times(runners, slice_seconds)

    cases = sorted({case for by_case in times.values() for case in by_case})
    rows = [[case] for case in cases]
    for row, case in zip(rows, cases, strict=True):
        row += [f"{times[name][case]:,.0f}" if case in times[name] else "-" for name in names]
        row.append(f"{set_up[case]:.1f}" if set_up.get(case) else "-")
    show(
        "Nanoseconds for one step of one seed, on one core",
        ["policy and N", *names, "compile and set-up, s"],
        rows,
    )
    rows = [
        [what, f"{sense} {target}"]
        + [
            judged(times[name][top] / times[name][below], sense, target)
            if ONLY_ON.get(top, ONLY_ON.get(below, name)) == name
            else f"{times[name][top] / times[name][below]:.2f}"
            for name in names
        ]
        for what, top, below, sense, target in TARGETS
    ]
    rows.insert(
        3,
        [
            "  the share of its steps that update its sets",
            "",
            *(f"{timing.slow_share(name, 4000):.1%}" for name in names),
        ],
    )
    if len(ALL_CORES) > 1:
        rows += two_cores(names, 3 * slice_seconds)
    show("Targets", ["ratio", "target", *names], rows)


def two_cores(names: list[str], slice_seconds: float) -> list[list[str]]:
    """Virtual cores may share a real one. Two separate processes show what the machine has to give."""

    def speeds(cores: set[int]) -> dict[str, float]:
        return in_process(cores, "speeds", names, slice_seconds)

    one = speeds(ONE_CORE)
    two = speeds(set(ALL_CORES[:2]))
    with ThreadPoolExecutor() as pool:
        apart = list(pool.map(speeds, [{core} for core in ALL_CORES[:2]]))
    speed_up = [one[name] / two[name] for name in names]
    ceiling = [sum(one[name] / alone[name] for alone in apart) for name in names]
    shares = (judged(ours / most, "≥", 0.95) for ours, most in zip(speed_up, ceiling, strict=True))
    return [
        ["two cores against one", "", *map("{:.2f}".format, speed_up)],
        ["  as a share of what two separate processes give", "≥ 0.95", *shares],
    ]


def start_up(policies: list[str]) -> None:
    counts = in_process(ONE_CORE, "compilations", "random-8-3", policies)
    rows = [
        [f"compilations of {name} over ten N", "≤ 2", judged(count, "≤", 2)] for name, count in counts.items()
    ]
    with tempfile.TemporaryDirectory() as cache:

        def fastest(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            environment = os.environ | {"XDG_CACHE_HOME": cache}
            return min(timing.seconds(run_on, ONE_CORE, command, environment) for _ in range(4))

        imports = fastest("-c", "import jax, cvxpy")
        for policy in ("lp-index", "two-set"):
            little = (
                f"-m jaxrb gap conveyor-8 --policy {policy} --arms 100 --seeds 64 --steps 200 --burn-in 300"
            )
            spent = fastest(*little.split())
            what = f"a second `jaxrb gap` of {policy} ({spent:.1f} s), in imports ({imports:.1f} s)"
            rows.append([what, "≤ 3", judged(spent / imports, "≤", 3)])
    rows.append(
        [
            "ms for Controller.act, two-set, 1000 conveyor-8 arms",
            "about 1",
            f"{timing.controller_milliseconds():.2f}",
        ]
    )
    show("Start-up", ["what", "target", "measured"], rows)


def what_users_feel(cases: list[tuple[str, str, int]]) -> None:
    rows = []
    for name, policy, arms in cases:
        ours = in_process(ONE_CORE, "time_to_precision", name, policy, arms)
        # Near μ two-set acts as lp-index does, so the baseline's noise and pace stand in for both.
        run = baseline.path(timing.spread_out(instance(name)), "lp-index", arms)
        run(1000)
        batch = 2000
        batches = 200
        pace = timing.seconds(run, batch * batches) / (batch * batches)
        variance = batch * run(batch * batches).reshape(batches, batch).mean(1).var(ddof=1)
        plain = pace * variance / (0.05 * ours["gap"]) ** 2
        measured = f"{ours['gap']:.2g} ± {ours['relative_se']:.0%}, {ours['method']}"
        rows.append(
            [
                f"{name}, {policy}, N = {arms}",
                measured,
                f"{ours['first']:.1f}",
                f"{ours['again']:.1f}",
                f"{plain:.2g}",
            ]
        )
    headings = ["case", "gap", "with compiling", "without", "plain rewards in Numba (extrapolated)"]
    show("Seconds to a gap within 5%, on one core", headings, rows)


def growth(cases: list[tuple[str, str, int, int]]) -> None:
    rows = []
    for name, policy, arms, seeds in cases:
        found = in_process(ONE_CORE, "footprint", name, policy, arms, seeds)
        size = len(instance(name).states)
        unit, units = ("arm", arms) if policy == "id" else ("state²", size**2)
        case = f"{name}, {policy}, N = {arms:,}, {seeds} seeds"
        rows.append([case, f"{found['step'] / 1000:,.2f}", f"{found['step'] / units:.1f} per {unit}"])
        rows[-1] += [f"{found['set_up']:.1f}", f"{found['megabytes']:.0f}"]
    show("Growth", ["case", "µs a step", "ns a unit of work", "set-up, s", "peak MB of the process"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one instance and short timings")
    parser.add_argument(
        "--only",
        choices=[
            "steps",
            "models",
            "fits",
            "structure",
            "corners",
            "learning",
            "sddp",
            "studies",
            "checks",
            "start-up",
            "commands",
            "users",
            "growth",
        ],
    )
    flags = parser.parse_args()
    few = slice(1 if flags.quick else None)
    felt = [("dense-8", "lp-index", 400), ("dense-8", "two-set", 1000), ("conveyor-8", "two-set", 1000)]
    sizes = [("dense-8", "two-set", 10_000, 4096), ("dense-8", "lp-index", 10_000, 4096)]
    sizes += [(f"random-{size}-3", "lp-index", arms, 512) for size in (8, 80) for arms in (1000, 100_000)]
    sizes += [("random-8-3", "lp-index", 10**7, 512), ("random-80-3", "two-set", 100_000, 128)]
    sizes += [(f"random-{size}-3", "id", arms, 64) for size in (8, 80) for arms in (1000, 100_000)]
    sections = {
        "steps": lambda: steps(INSTANCES[few], 0.03 if flags.quick else 0.15),
        "models": lambda: models.measure(ONE_CORE, 0.03 if flags.quick else 0.2),
        "fits": lambda: fits.measure(ONE_CORE, flags.quick),
        "structure": lambda: structure.measure(set(ALL_CORES[:2]), flags.quick),
        "corners": lambda: corners.measure(ONE_CORE, set(ALL_CORES[:2]), flags.quick),
        "learning": lambda: learning.measure(ONE_CORE, set(ALL_CORES[:2]), flags.quick),
        "sddp": lambda: planning.measure(flags.quick),
        "studies": lambda: studies.measure(ONE_CORE, flags.quick),
        "checks": lambda: checks.measure(flags.quick),
        "start-up": lambda: start_up([policy for policy in POLICIES if policy != "whittle"][few]),
        "commands": lambda: first_answer.measure(set(ALL_CORES[:2]), flags.quick),
        "users": lambda: what_users_feel([*felt, ("dense-8", "lp-index", 10_000)][few]),
        "growth": lambda: growth(sizes[few]),
    }
    for name, section in sections.items():
        if flags.only in (None, name):
            section()


main()
