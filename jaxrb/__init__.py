"""A JAX simulator for average-reward restless bandits. Only the names listed here are public."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxrb.base import forks as _forks  # noqa: F401 (it must be listening before any fork)

if TYPE_CHECKING:
    from jaxrb.base.errors import InputError, InputWarning
    from jaxrb.control.controller import Controller
    from jaxrb.engine.environment import environment, gymnasium_env
    from jaxrb.engine.simulator import Simulator, simulator
    from jaxrb.estimate.arms_needed import ArmsNeeded, arms_needed
    from jaxrb.estimate.exponent import Exponent, exponent
    from jaxrb.estimate.gap import gap
    from jaxrb.estimate.result import Gap
    from jaxrb.fitting.fit import Fit, fit
    from jaxrb.io.instances import load
    from jaxrb.model.bandit import Bandit
    from jaxrb.policies.core.custom import ArmPolicy, CountPolicy
    from jaxrb.study.compare import compare
    from jaxrb.study.comparison import Comparison
    from jaxrb.study.regret import Regret, regret
    from jaxrb.study.sweep import Sweep, plot, sweep
    from jaxrb.study.trace import Trace, trace
    from jaxrb.theory.check import Check, check
    from jaxrb.theory.solved import Problem, problem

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
    "Problem",
    "Regret",
    "Simulator",
    "Sweep",
    "Trace",
    "arms_needed",
    "check",
    "compare",
    "environment",
    "exponent",
    "fit",
    "gap",
    "gymnasium_env",
    "load",
    "plot",
    "problem",
    "regret",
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
    "base.errors": ("InputError", "InputWarning"),
    "io.instances": ("load",),
    "policies.core.custom": ("ArmPolicy", "CountPolicy"),
    "study.compare": ("compare",),
    "study.comparison": ("Comparison",),
    "control.controller": ("Controller",),
    "fitting.fit": ("Fit", "fit"),
    "engine.simulator": ("Simulator", "simulator"),
    "engine.environment": ("environment", "gymnasium_env"),
    "study.regret": ("Regret", "regret"),
    "study.sweep": ("Sweep", "plot", "sweep"),
    "study.trace": ("Trace", "trace"),
    "theory.check": ("Check", "check"),
    "theory.solved": ("Problem", "problem"),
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


def _forward(former: str, present: str) -> None:
    """Let a module that has moved be found under its former name, without importing it yet."""
    module = ModuleType(f"jaxrb.{former}")

    def find(name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module must not set off the import
            raise AttributeError(name)
        return getattr(import_module(f"jaxrb.{present}"), name)

    vars(module)["__getattr__"] = find
    sys.modules[module.__name__] = module


# A pickle names the module that its class lived in when it was written.
_forward("model.errors", "base.errors")
_forward("study.controller", "control.controller")
_forward("study.fit", "fitting.fit")
_forward("study.simulator", "engine.simulator")
