"""jaxrb check"""

import sys
from importlib import import_module
from types import ModuleType

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import cell, report, table


def check(
    instance: options.Instance,
    alpha: options.Alpha = None,
    layout: options.Layout = None,
    as_json: options.Json = False,
) -> None:
    """Solve the LP, test the paper's three assumptions, and say what gap they promise."""
    bandit = jaxrb.load(instance, alpha=alpha, layout=layout)
    _import_cvxpy_alone()
    result = jaxrb.check(bandit)
    whittle = ["not indexable"] * len(result.states) if result.whittle_index is None else result.whittle_index
    neutral = None if result.neutral_state is None else result.states[result.neutral_state]
    states = zip(result.states, *result.occupancy.T, result.lp_index, whittle, strict=True)
    assumptions = [
        (
            "aperiodic unichain",
            result.aperiodic_unichain,
            f"second eigenvalue {cell(result.second_eigenvalue)}",
        ),
        ("non-degenerate", result.non_degenerate, f"neutral state {cell(neutral)}"),
        (
            "locally stable",
            result.locally_stable,
            f"spectral radius {cell(result.spectral_radius)}, η {cell(result.eta)}",
        ),
    ]
    report(
        result.to_dict(),
        as_json,
        f"{bandit.name}: α = {bandit.alpha:g}, LP bound {result.bound:.9g}",
        table(states, ("state", "share resting", "share pulled", "LP index", "Whittle index")),
        table(assumptions, ("assumption", "holds", "")),
        result.verdict,
    )


def _import_cvxpy_alone() -> None:
    """CVXPY imports JAX to look for a solver that we do not use. An empty stand-in saves that second."""
    if "jax" not in sys.modules:
        sys.modules["jax"] = ModuleType("jax")
        try:
            import_module("cvxpy")
        finally:
            del sys.modules["jax"]
