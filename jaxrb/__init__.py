"""A JAX simulator for average-reward restless bandits. Only the names listed here are public."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxrb.base import forks as _forks  # noqa: F401 (it must be listening before any fork)

if TYPE_CHECKING:
    from jaxrb.base.errors import InputError as InputError, InputWarning as InputWarning
    from jaxrb.control.controller import Controller as Controller
    from jaxrb.engine.environment import (
        environment as environment,
        gymnasium_env as gymnasium_env,
        gymnax_env as gymnax_env,
    )
    from jaxrb.engine.simulator import Simulator as Simulator, simulator as simulator
    from jaxrb.estimate.arms_needed import ArmsNeeded as ArmsNeeded, arms_needed as arms_needed
    from jaxrb.estimate.difference import Difference as Difference, difference as difference
    from jaxrb.estimate.exponent import Exponent as Exponent, exponent as exponent
    from jaxrb.estimate.gap import gap as gap
    from jaxrb.estimate.result import Gap as Gap
    from jaxrb.fitting.fit import Fit as Fit, fit as fit
    from jaxrb.io.instances import load as load
    from jaxrb.model.bandit import Bandit as Bandit
    from jaxrb.policies.core.custom import ArmPolicy as ArmPolicy, CountPolicy as CountPolicy
    from jaxrb.study.compare import compare as compare
    from jaxrb.study.comparison import Comparison as Comparison
    from jaxrb.study.regret import Regret as Regret, regret as regret
    from jaxrb.study.sweep import Sweep as Sweep, plot as plot, sweep as sweep
    from jaxrb.study.trace import Trace as Trace, trace as trace
    from jaxrb.theory.check import Check as Check, check as check
    from jaxrb.theory.solved import Problem as Problem, problem as problem

# Imported on first use, so that `load` and `check` never pay for JAX.
_HOMES = {
    "estimate.arms_needed": ("ArmsNeeded", "arms_needed"),
    "estimate.difference": ("Difference", "difference"),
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
    "engine.environment": ("environment", "gymnasium_env", "gymnax_env"),
    "study.regret": ("Regret", "regret"),
    "study.sweep": ("Sweep", "plot", "sweep"),
    "study.trace": ("Trace", "trace"),
    "theory.check": ("Check", "check"),
    "theory.solved": ("Problem", "problem"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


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
