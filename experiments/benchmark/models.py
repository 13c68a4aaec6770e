"""The targets beyond the paper's case: the public step, unlike arms, lp-update, and large models
on the host."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from markovianbandit import restless_bandit_from_P0P1_R0R1
from scipy import sparse
from scipy.optimize import linprog

import jaxrb
from experiments.benchmark import baseline, timing
from experiments.benchmark.probes import in_process, run_on
from experiments.benchmark.tables import show, target_row
from experiments.common import instance, unlike_arms
from experiments.synthetic_log import write_csv
from jaxrb.theory.indices.whittle import whittle_index


def speed_up(
    what: str, ours: timing.Runner, theirs: timing.Runner, target: float, slice_seconds: float
) -> list[str]:
    times = timing.step_times({"ours": ours, "theirs": theirs}, slice_seconds, rounds=7)
    what += f" ({times['ours'] / 1000:,.2f} against {times['theirs'] / 1000:,.2f} µs)"
    return target_row(what, times["theirs"] / times["ours"], "≥", target)


def two_set_with_budgets(slice_seconds: float) -> list[str]:
    runners = {name: timing.ours(instance("two-budgets"), name, 20_000) for name in ("two-set", "lp-index")}
    ours, theirs = timing.step_times(runners, slice_seconds, rounds=7).values()
    what = f"two-set in lp-index steps, two-budgets, N = 20,000 ({ours:,.0f} against {theirs:,.0f} ns)"
    return target_row(what, ours / theirs, "≤", 1.5)


def check_against_highs(arms: int) -> list[str]:
    """All of `check`, against the solver alone. Each round has a new Bandit, so nothing is cached."""
    bandit = unlike_arms(arms, 2)
    leaving = (np.eye(2)[:, None] - bandit.P)[..., 1].reshape(arms, 4)
    blocks = [sparse.coo_array(np.stack([flow, np.ones(4)])) for flow in leaving]
    rows = sparse.vstack([sparse.block_diag(blocks), np.tile([0, 1], 2 * arms)[None]])
    totals = np.append(np.tile([0, 1], arms), bandit.alpha * arms)
    solved = []
    theirs = min(
        timing.seconds(
            lambda: solved.append(linprog(-bandit.R.ravel(), A_eq=rows, b_eq=totals, method="highs-ipm"))
        )
        for _ in range(2)
    )
    ours = min(timing.seconds(jaxrb.check, unlike_arms(arms, 2)) for _ in range(3))
    if abs(jaxrb.check(bandit).bound + solved[0].fun / arms) > 1e-8:
        raise SystemExit("check and HiGHS disagree")
    what = f"check on {arms:,} arms against HiGHS's interior points ({ours:.2f} against {theirs:.2f} s)"
    return target_row(what, theirs / ours, "≥", 3)


def whittle_against_markovianbandit(size: int) -> list[str]:
    def their_time(bandit: jaxrb.Bandit) -> float:
        arrays = (np.array(array) for array in (bandit.P0, bandit.P1, bandit.R0, bandit.R1))
        return timing.seconds(restless_bandit_from_P0P1_R0R1(*arrays).whittle_indices)

    their_time(instance("random-8-0"))  # it compiles on first use
    ours = min(timing.seconds(whittle_index, instance(f"random-{size}-{seed}")) for seed in range(3))
    theirs = min(their_time(instance(f"random-{size}-{seed}")) for seed in range(3))
    what = f"Whittle indices of {size} states in markovianbandit's time ({ours:.2f} against {theirs:.2f} s)"
    return target_row(what, ours / theirs, "≤", 2)


def lp_update_against_highs(name: str, lookahead: int, slice_seconds: float) -> list[str]:
    """Our whole step, against the solver's part of theirs."""
    bandit = timing.spread_out(instance(name))
    runner = timing.ours(bandit, f"lp-update:{lookahead}", 100)
    solver = baseline.warm_highs_path(bandit, 100, lookahead)
    ours = timing.step_times({"": runner}, 3 * slice_seconds)[""] / 1000
    theirs = min(solver(2000) for _ in range(3)) / 2000 * 1e6
    what = f"lp-update:{lookahead}, {name}, against a warm HiGHS ({ours:.2f} against {theirs:.0f} µs)"
    return target_row(what, theirs / ours, "≥", 50)


def commands(core: set[int]) -> list[list[str]]:
    """`act` against `check`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bandit = unlike_arms(20_000, 2)
        np.savez(folder / "model.npz", P=bandit.P, R=bandit.R, alpha=0.3, layout="state-first")
        write_csv(folder / "arms.csv", {"arm": np.arange(20_000), "state": np.arange(20_000) % 2})

        def fastest(*arguments: object) -> float:
            command = [sys.executable, "-m", "jaxrb", *map(str, arguments)]
            return min(timing.seconds(run_on, core, command, dict(os.environ)) for _ in range(3))

        check = fastest("check", folder / "model.npz")
        act = fastest("act", folder / "model.npz", folder / "arms.csv")
    return [
        target_row(
            f"act on 20,000 unlike arms in check's time ({act:.2f} against {check:.2f} s)",
            act / check,
            "≤",
            2,
        ),
    ]


def hidden_states(core: set[int], slice_seconds: float) -> list[list[str]]:
    """20,000 unlike arms of two states that are seen only when pulled: the command `act`, and a step."""
    in_view = unlike_arms(20_000, 2)
    with tempfile.TemporaryDirectory() as name:
        model = Path(name, "model.npz")
        arms = Path(name, "arms.csv")
        np.savez(model, P=in_view.P, R=in_view.R, alpha=0.3, layout="state-first")
        number = np.arange(20_000)
        write_csv(arms, {"arm": number, "state": number % 2, "since": 1 + number % 7})
        line = ["act", str(model), str(arms), "--hidden", "--out", str(Path(name, "list.csv"))]
        began = time.perf_counter()
        gigabytes = in_process(core, "command_footprint", *line) / 1024
        seconds = time.perf_counter() - began

    hidden = jaxrb.Bandit(P=in_view.P, R=in_view.R, alpha=0.3, layout="state-first", hidden=True)
    runners = {"hidden": hidden, "in view": in_view}
    ours, theirs = timing.step_times(
        {name: timing.ours(bandit, "lp-index", 20_000, burn_in=40) for name, bandit in runners.items()},
        4 * slice_seconds,
    ).values()
    what = f"a step on them, in steps with states in view ({ours / 1000:.0f} against {theirs / 1000:.0f} µs)"
    return [
        target_row("seconds of act on 20,000 unlike arms with hidden states", seconds, "≤", 60),
        target_row("peak GB of that act", gigabytes, "≤", 2),
        target_row(what, ours / theirs, "≤", 3),
    ]


def measure(core: set[int], slice_seconds: float) -> None:
    dense = timing.spread_out(instance("dense-8"))
    pure_step = timing.users_own_loop(dense, "lp-index", 1000, 4096)
    what = "simulator, lp-index, dense-8, N = 1000, against Numba"
    rows = [speed_up(what, pure_step, timing.numba(dense, "lp-index", 1000), 2, slice_seconds)]
    for arms, size in [(arms, size) for arms in (1000, 20_000) for size in (2, 4, 10)]:
        bandit = unlike_arms(arms, size)
        runners = timing.ours(bandit, "lp-index", arms, burn_in=10), timing.numba(bandit, "lp-index", arms)
        what = f"lp-index, {arms:,} unlike arms of {size} states"
        rows.append(speed_up(what, *runners, 2, slice_seconds))
    large = timing.spread_out(instance("random-60-3"))
    runners = timing.ours(large, "lp-index", 10**5, burn_in=10), timing.numba(large, "lp-index", 10**5)
    rows.append(speed_up("lp-index, 60 dense states, N = 100,000", *runners, 3, slice_seconds))
    rows.append(two_set_with_budgets(slice_seconds))
    for name, lookahead in (("three-state", 10), ("conveyor-8", 24), ("dense-8", 5)):
        rows.append(lp_update_against_highs(name, lookahead, slice_seconds))
    rows += [check_against_highs(20_000), whittle_against_markovianbandit(1000)]
    gigabytes = in_process(core, "unlike_footprint", 100_000) / 1024
    rows.append(target_row("peak GB of gap on 100,000 unlike arms", gigabytes, "≤", 2))
    rows += commands(core) + hidden_states(core, slice_seconds)
    show("Other models, on one core", ["ratio", "target", "measured"], rows)
