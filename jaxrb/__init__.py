"""A JAX simulator for average-reward restless bandits. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrb.estimate.arms_needed import ArmsNeeded, arms_needed
    from jaxrb.estimate.exponent import Exponent, exponent
    from jaxrb.estimate.gap import gap
    from jaxrb.estimate.result import Gap
    from jaxrb.model.bandit import Bandit
    from jaxrb.model.errors import InputError, InputWarning
    from jaxrb.model.files import load
    from jaxrb.policies.custom import ArmPolicy, CountPolicy
    from jaxrb.study.compare import compare
    from jaxrb.study.comparison import Comparison
    from jaxrb.study.controller import Controller
    from jaxrb.study.fit import Fit, fit
    from jaxrb.study.simulator import Simulator, simulator
    from jaxrb.study.sweep import Sweep, plot, sweep
    from jaxrb.study.trace import Trace, trace
    from jaxrb.theory.check import Check, check

__all__ = [
    "ArmPolicy",
    "ArmsNeeded",
    "Bandit",
    "Check",
    "Comparison",
    "Controller",
    "CountPolicy",
    "Exponent",
    "Fit",
    "Gap",
    "InputError",
    "InputWarning",
    "Simulator",
    "Sweep",
    "Trace",
    "arms_needed",
    "check",
    "compare",
    "exponent",
    "fit",
    "gap",
    "load",
    "plot",
    "simulator",
    "sweep",
    "trace",
]

# Imported on first use, so that `load` and `check` never pay for JAX.
_HOMES = {
    "estimate.arms_needed": ("ArmsNeeded", "arms_needed"),
    "estimate.exponent": ("Exponent", "exponent"),
    "estimate.gap": ("gap",),
    "estimate.result": ("Gap",),
    "model.bandit": ("Bandit",),
    "model.errors": ("InputError", "InputWarning"),
    "model.files": ("load",),
    "policies.custom": ("ArmPolicy", "CountPolicy"),
    "study.compare": ("compare",),
    "study.comparison": ("Comparison",),
    "study.controller": ("Controller",),
    "study.fit": ("Fit", "fit"),
    "study.simulator": ("Simulator", "simulator"),
    "study.sweep": ("Sweep", "plot", "sweep"),
    "study.trace": ("Trace", "trace"),
    "theory.check": ("Check", "check"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("jaxrb")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxrb.{home}"), name)
    raise AttributeError(f"module 'jaxrb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
