"""Find out whether each device gives the right numbers, and how fast it steps."""

import platform
import shutil
import time
from dataclasses import dataclass, replace
from importlib.metadata import distributions
from typing import NamedTuple

import jax
import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.codes import Code, Note
from jaxrb.base.machine import usable_cores
from jaxrb.base.progress import phase
from jaxrb.base.record import Record, codes_field
from jaxrb.base.statistics import differs
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CAN_MAKE_ONE_KERNEL
from jaxrb.engine.rollout import Rollout
from jaxrb.io.instances import load
from jaxrb.policies.core.choice import choose
from jaxrb.theory.exact.gaps import index_policy_gap
from jaxrb.theory.problem import make_problem

_PACKAGES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "highspy", "optax")
_BURN_IN = 100
_STEPS = 200
_TIMED_SECONDS = 0.1


class _Case(NamedTuple):
    """Names a short run. If it `is_solvable`, its gap is also known exactly."""

    model: str
    policy: str
    arms: int
    is_solvable: bool = False


# Between them they use the sampler on counts, the one on single arms, the set updates and the simplex method.
_CASES = (
    _Case("three-state", "lp-index", 10, is_solvable=True),
    _Case("conveyor-8", "id", 1000),
    _Case("conveyor-8", "two-set", 1000),
    _Case("three-state", "lp-update:4", 100),
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Trial(Record):
    """Holds what one device made of one case. `passed` is None if there was nothing to compare it with."""

    device: str
    case: str
    passed: bool | None
    finding: str
    compiled_as: str | None = None
    seeds: int | None = None
    nanoseconds_per_step: float | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Diagnosis(Record):
    """Holds the `versions`, each device's kind by its name, and the `trials`. It is `ok` if none failed."""

    versions: dict[str, str]
    cores: int
    devices: dict[str, str]
    trials: list[Trial]
    ok: bool
    warnings: list[str]
    warning_codes: list[str] = codes_field()


def diagnose() -> Diagnosis:
    """Run every case on each device of this host. The first CPU is the one that the others must match."""
    devices = list(dict.fromkeys([*jax.local_devices(backend="cpu"), *jax.local_devices()]))
    trials = []
    for case in _CASES:
        reference = None
        for device in devices:
            with phase(f"{case.policy} on {device}"), jax.default_device(device):
                trial, rewards = _try(case, str(device), reference)
            trials.append(trial)
            if device is devices[0]:
                reference = rewards
    versions = _versions()
    return Diagnosis(
        versions=versions,
        cores=usable_cores(),
        devices={str(device): device.device_kind for device in devices},
        trials=trials,
        ok=all(trial.passed is not False for trial in trials),
        warnings=_notes(versions, has_accelerator=devices[-1].platform != "cpu"),
    )


def _try(case: _Case, device: str, reference: Floats | None) -> tuple[Trial, Floats | None]:
    """Run the case on the default device. Return the trial, and each path's mean reward if it ran."""
    problem = make_problem(load(case.model), case.arms)
    policy = choose(case.policy, problem.model).build(problem)
    trial = Trial(device=device, case=f"{case.policy}, N = {case.arms}", passed=None, finding="it ran")
    try:
        rollout = Rollout(problem, policy, DeviceMesh(1, local=True), None, seed=0)
        rollout.advance(_BURN_IN)
        at_burn_in = rollout.totals
        rollout.advance(_STEPS)
        means = rollout.means(rollout.totals.since(at_burn_in))
        nanoseconds = _time_a_step(rollout)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # a broken budget is a ValueError
        return replace(trial, passed=False, finding=f"it failed: {error}"), None

    findings = []
    if case.is_solvable:
        exact = float(np.mean(index_policy_gap(problem, policy.upgrades)))
        is_wrong = differs(means.loss[:, None] - exact, 0)
        findings.append((not is_wrong, f"gap {means.loss.mean():.5f}, and exactly {exact:.5f}"))
    if reference is not None:
        findings.append(compare_paths(means.reward, reference))
    if findings:
        passed, texts = zip(*findings, strict=True)
        trial = replace(trial, passed=all(passed), finding="; ".join(texts))
    timing = {
        "compiled_as": rollout.compiled_as,
        "seeds": rollout.n_seeds,
        "nanoseconds_per_step": nanoseconds,
    }
    return replace(trial, **timing), means.reward  # type: ignore[arg-type]


def compare_paths(rewards: Floats, reference: Floats) -> tuple[bool, str]:
    """Return whether the paths' mean `rewards` agree with the CPU's, and a clause that says how well.

    Paths with the same number draw the same random bits. But a device may round a float in another way,
    and a path then goes its own way from that step on.
    """
    n_paths = min(len(rewards), len(reference))
    differences = rewards[:n_paths] - reference[:n_paths]
    n_others = np.count_nonzero(differences)
    if not n_others:
        return True, f"all {n_paths} paths are the CPU's"
    text = f"{n_others} of {n_paths} paths are not the CPU's"
    if not np.isfinite(differences).all() or differs(differences[:, None], 0):
        return False, f"{text}, and their mean reward is wrong"
    return True, f"{text}, but their mean reward agrees"


def _time_a_step(rollout: Rollout) -> float:
    """Return the nanoseconds that one step of one path takes."""
    steps = 16
    while True:
        began = time.perf_counter()
        rollout.advance(steps)
        seconds = time.perf_counter() - began
        if seconds >= _TIMED_SECONDS:
            return 1e9 * seconds / (steps * rollout.n_seeds)
        steps *= 2


def _versions() -> dict[str, str]:
    installed = {(one.name or "").lower().replace("_", "-"): one.version for one in distributions()}
    plug_ins = sorted(name for name in installed if name.startswith("jax-") and name.endswith("-plugin"))
    packages = {name: installed[name] for name in (*_PACKAGES, *plug_ins) if name in installed}
    return {"python": platform.python_version(), "system": platform.platform(terse=True)} | packages


def _notes(versions: dict[str, str], has_accelerator: bool) -> list[str]:
    texts = []
    plug_in = next((name for name in versions if name.endswith("-plugin")), None)
    if plug_in and not has_accelerator:
        texts.append(
            f"{plug_in} is installed, but JAX found no GPU. Check the driver, and that neither "
            "JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides it."
        )
    elif shutil.which("nvidia-smi") and not has_accelerator:
        texts.append("There is an NVIDIA driver, but JAX cannot use it: install the extra cuda13 or cuda.")
    if not CAN_MAKE_ONE_KERNEL:
        texts.append(f"Steps on a CPU are slow under JAX {jax.__version__}: upgrade to 0.12.1 or later.")
    return [Note(Code.INSTALLATION, text) for text in texts]
