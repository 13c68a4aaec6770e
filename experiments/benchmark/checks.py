"""What the checks of jaxrb's own results add to the time of `check` and of `gap`, with nothing to compile."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import jaxrb
from experiments.benchmark.tables import judged, show
from experiments.common import instance, unlike_arms
from jaxrb.model.bandit import rebuilt
from jaxrb.policies.sddp import kept_cuts

CHECKS = (
    "jaxrb.theory.horizon.solver.feasible_plan",
    "jaxrb.theory.indices.whittle._is_refuted",
    "jaxrb.policies.core.choice._checked",
    "jaxrb.estimate.average.window.check_long_run",
    "jaxrb.estimate.average.horizon.check_horizon",
    "jaxrb.estimate.average.samples.check_tail",
    "jaxrb.estimate.rare.sampler.check_long_run",
    "jaxrb.estimate.rare.sampler.RareSampler._follow_from_start",
    "jaxrb.policies.sddp.training.best_gap",
    "jaxrb.policies.sddp.training._Trainer.long_trial",
)
# The function, the model and the other arguments.
CASES = (
    (jaxrb.check, "dense-8", {}),
    (jaxrb.gap, "dense-8", {"policy": "lp-index", "arms": 200}),
    (jaxrb.check, "random-60-0", {}),
    (jaxrb.check, "deadline-12-9", {}),
    (jaxrb.check, "5000 unlike arms", {}),
    (jaxrb.check, "sensor-35", {}),
    (jaxrb.check, "three-state", {"horizon": 50}),
    (jaxrb.check, "age-4-30", {"horizon": 40}),
    (jaxrb.check, "maintenance-20", {"discount": 0.9}),
    (jaxrb.gap, "conveyor-8", {"policy": "two-set", "arms": 1000, "rtol": 0.05}),
    (jaxrb.gap, "three-state", {"policy": "lp-index", "arms": 100, "horizon": 50}),
    (jaxrb.gap, "dense-8", {"policy": "lp-index", "arms": 10_000, "method": "rare"}),
    (jaxrb.gap, "conveyor-8", {"policy": "two-set", "arms": 10_000, "method": "rare"}),
    (jaxrb.gap, "unstable-4", {"policy": "sddp", "arms": 10**6}),
)
MOST = 1.1
ROUNDS = 3


def with_and_without(
    function: Callable[..., Any], bandit: jaxrb.Bandit, options: dict
) -> tuple[float, float]:
    """The seconds of one call, and the same less those spent in the checks. Nothing is kept from earlier."""
    fresh = rebuilt(bandit)
    kept_cuts._IN_MEMORY.clear()
    in_checks = []

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = check(*arguments)
            in_checks.append(time.perf_counter() - began)
            return result

        return run

    with ExitStack() as stack:
        for name in CHECKS:
            stack.enter_context(mock.patch(name, timed(resolve_name(name))))
        began = time.perf_counter()
        function(fresh, **options)
        seconds = time.perf_counter() - began
    return seconds, seconds - sum(in_checks)


def measure(quick: bool) -> None:
    rows = []
    for function, name, options in CASES[:2] if quick else CASES:
        bandit = unlike_arms(5000, 3) if name.endswith("unlike arms") else instance(name)
        # The first round compiles, and so is never the fastest.
        whole, without = min(with_and_without(function, bandit, options) for _ in range(1 + ROUNDS))
        what = ", ".join(
            [f"{function.__name__} {name}", *(f"{key}={value}" for key, value in options.items())]
        )
        rows.append([what, f"{whole:.3f}", judged(whole / without, "≤", MOST)])
    show("The cost of the checks", ["call", "seconds", f"times as long as without them, ≤ {MOST}"], rows)
