"""Fixed-seed results of every policy on every kind of model, through the public API alone.

`test_recorded_results.py` compares them with `data/recorded-results.json`. When a result is meant to change,
`python -m tests.recording NAME ...` records those cases again, and with no name it records them all.
"""

import json
import sys
import warnings
from functools import cache, partial

import jax
import numpy as np

import jaxrb
from experiments.common import unlike_arms
from tests.helpers import DATA, EXAMPLES, case, instance
from tests.policies.test_custom import LowArmsFirst, LowStatesFirst

PATH = DATA / "recorded-results.json"
FIXED_WORK = {"method": "average", "seeds": 64, "steps": 96, "burn_in": 48}
POLICIES = [
    "two-set",
    "two-set-wide",
    "lp-update:4",
    "lp-index",
    "whittle",
    "myopic",
    "priority:1,2,0",
    "id",
    "ftva",
    "set-expansion",
    "random-tiebreak",
    "random",
    "round-robin",
]
LEARNERS = ["plug-in", "thompson", "ucwhittle", "wiql", "bayes-index"]
RULES = {"hidden": {"hidden": True}, "cooldown": {"cooldown": 2}, "max-uses": {"max_uses": 2}}
OWN_POLICIES = {"own-counts": LowStatesFirst(), "own-arms": LowArmsFirst()}


@cache
def model(name):
    if name == "at-most":
        return jaxrb.load("random-3-1", alpha=0.3, at_most=True)
    if name in RULES:
        return jaxrb.load("random-3-1", alpha=0.2, **RULES[name])
    if name == "fitted":
        return fitted("all").bandit
    if name == "unlike-8-states":
        return unlike_arms(40, 8)
    if name == "outreach":
        return jaxrb.load(EXAMPLES / "outreach.csv", alpha=0.4)
    return case(name) if name.endswith(".json") else instance(name)


def gap(name, policy, arms, plan_with=None, **options):
    planning_model = plan_with and model(plan_with)
    policy = OWN_POLICIES.get(policy, policy)
    return jaxrb.gap(model(name), policy, arms, plan_with=planning_model, **options).to_dict()


def trace(name, policy, arms):
    return jaxrb.trace(model(name), policy, arms, steps=30, every=15, seeds=64).to_dict() | {"shares": None}


def simulate(name, policy, arms):
    simulator = jaxrb.simulator(model(name), OWN_POLICIES.get(policy, policy), arms)
    keys = jax.random.split(jax.random.key(0), 5)
    _, info = jax.lax.scan(simulator.step, simulator.init(keys[0]), keys[1:])
    return {"occupancy": info.occupancy.tolist(), "loss": info.loss.tolist(), "reward": info.reward.tolist()}


def control(name, policy, arms, **options):
    """Four days of actions, written as one digit for each arm."""
    bandit = model(name)
    controller = jaxrb.Controller(bandit, OWN_POLICIES.get(policy, policy), seed=3, **options)
    rng = np.random.default_rng(0)
    types = np.arange(arms) % len(bandit.types)
    days = [controller.act(rng.integers(len(bandit.states), size=arms), types=types) for _ in range(4)]
    return ["".join(map(str, actions)) for actions in days]


def check(name, **options):
    return jaxrb.check(model(name), **options).to_dict()


def exponent(name, policy):
    return jaxrb.exponent(model(name), policy).to_dict()


def regret(name, policy):
    return jaxrb.regret(model(name), 12, [OWN_POLICIES.get(policy, policy)], 20, seeds=40).to_dict()


def fitted(by, **options):
    reading = {"columns": "arm=patient,time=week", "rewards": "lapsed=0,wavering=0.5,engaged=1"}
    return jaxrb.fit(EXAMPLES / "synthetic-calls.csv", by=by, **reading, **options)


def fit(by):
    return fitted(by).to_dict()


def fit_with_features():
    return fitted("all", features="age,own_phone,region").to_dict()


def adjusted_fit():
    return jaxrb.fit(
        EXAMPLES / "synthetic-chosen.csv", rewards="lapsed=0,engaged=1", adjust="opened_app"
    ).to_dict()


def gains(name, **options):
    """What the draws from a fit give, which does not depend on the time that the ranking took."""
    found = jaxrb.compare(model(name), ["lp-index"], 40, draws=5, max_seconds=1000, **options)
    return [found.rows[0].gain, found.rows[0].gain_low, found.cost_of_not_knowing]


def skipped(name, policies):
    return sorted(jaxrb.compare(model(name), policies.split(), 4).skipped)


def _cases():
    kinds_of_model = {
        "random-3-1": 100,
        "at-most": 100,
        "three-types": 600,
        "one-budget": 100,
        "two-budgets": 100,
        "unlike-100": 100,
        "unlike-costs": 100,
    }
    for name, arms in kinds_of_model.items():
        for policy in POLICIES:
            yield partial(gap, name, policy, arms, **FIXED_WORK)
    for policy in [*POLICIES, *OWN_POLICIES]:
        yield partial(gap, "random-3-1", policy, 25, horizon=6, seeds=200)
        yield partial(gap, "random-3-1", policy, 100, plan_with="three-state", **FIXED_WORK)
        yield partial(control, "random-3-1", policy, 40)
    for policy in OWN_POLICIES:
        yield partial(gap, "random-3-1", policy, 100, **FIXED_WORK)
    for policy in ("lp-index", "lp-update:4", "id", "random", "round-robin"):
        yield partial(gap, "outreach", policy, 30, discount=0.5, seeds=200)
        yield partial(control, "unlike-costs", policy, 100)
    for policy in ("two-set", "lp-index", "id", "own-arms"):
        yield partial(simulate, "random-3-1", policy, 100)

    # Each way of moving arms, and models with ties, cycles and slow mixing.
    for name, policy, arms in [
        ("dense-8", "two-set", 600),
        ("conveyor-8", "two-set", 400),
        ("conveyor-8", "lp-index", 100),
        ("three-state", "two-set", 100),
        ("three-state", "lp-index", 10**7),
        ("random-3-1", "id", 20_000),
        ("random-40-0", "lp-index", 50),
        ("random-40-0", "id", 50),
        ("three-types", "lp-index", 60),
        ("unlike-8-states", "lp-index", 40),
        ("dense-8", "lp-index", 1000),
        ("deadline.json", "whittle", 30),
        ("age-20.json", "lp-index", 100),
        ("rota.json", "lp-index", 100),
        ("slow-door.json", "lp-index", 100),
        ("two-blocks.json", "lp-index", 100),
    ]:
        yield partial(gap, name, policy, arms, **FIXED_WORK)

    # Runs that choose their own work, and runs with too little.
    for name, arms in (("three-state", 50), ("three-types", 600), ("unlike-100", 100)):
        yield partial(gap, name, "lp-index", arms, seeds=64, max_seconds=1000)
    yield partial(gap, "three-state", "lp-index", 50, horizon=6, rtol=0.01, max_seconds=1000)
    for seeds in (1, 8):
        yield partial(gap, "three-state", "lp-index", 50, **FIXED_WORK | {"seeds": seeds})
        for arms in (25, 2500):
            yield partial(gap, "random-3-1", "lp-index", arms, horizon=6, seeds=seeds)
    yield partial(gap, "rota.json", "lp-index", 100, horizon=6, seeds=200)

    for name, arms in (("three-state", 7), ("at-most", 5), ("outreach", 5)):
        for policy in ("lp-index", "optimal"):
            yield partial(gap, name, policy, arms, method="exact")
        yield partial(check, name, arms=arms)
        yield partial(check, name, horizon=4, discount=0.9)
    for policy in ("lp-index", "two-set", "lp-update:4"):
        yield partial(gap, "random-3-1", policy, 2000, method="rare", seeds=64, steps=1000, burn_in=50)
        yield partial(exponent, "random-3-1", policy)
    for name in ("conveyor-8", "two-budgets", "three-types", "deadline.json", "two-blocks.json"):
        yield partial(check, name)
    yield partial(trace, "dense-8", "two-set", 600)
    yield partial(trace, "three-types", "lp-index", 60)
    yield partial(simulate, "three-types", "lp-index", 60)
    yield partial(control, "dense-8", "two-set", 600)
    yield partial(control, "two-budgets", "two-set", 100)
    yield partial(control, "three-types", "lp-index", 30, horizon=4)
    yield partial(skipped, "three-types", "two-set ftva optimal")
    yield partial(skipped, "conveyor-8", "whittle optimal")
    for by in ("all", "arm"):
        yield partial(fit, by)
    yield partial(fit_with_features)
    yield partial(adjusted_fit)
    yield partial(gap, "fitted", "as-logged", 25, horizon=6, seeds=200)
    yield partial(gains, "fitted")
    yield partial(gains, "fitted", horizon=6)

    # sddp, the learners and the rules.
    yield partial(gap, "three-state", "sddp", 100, **FIXED_WORK)
    yield partial(gap, "random-3-1", "sddp", 25, horizon=6, seeds=200)
    yield partial(control, "three-state", "sddp", 40)
    for policy in LEARNERS:
        yield partial(gap, "random-3-1", policy, 25, horizon=6, seeds=200)
        yield partial(regret, "three-types", policy)
        yield partial(control, "random-3-1", policy, 40)
    yield partial(gap, "fitted", "bayes-index", 25, horizon=6, seeds=200)
    yield partial(regret, "random-3-1", "own-arms")
    for name in RULES:
        yield partial(check, name, horizon=6)
        yield partial(gap, name, "lp-index", 25, horizon=6, seeds=200)
        yield partial(gap, name, "lp-index", 100, **FIXED_WORK)
    yield partial(gap, "hidden", "whittle", 100, plan_with="three-state", **FIXED_WORK)


def _name(call):
    options = {key: value for key, value in call.keywords.items() if FIXED_WORK.get(key) != value}
    words = [call.func.__name__, *call.args, *(f"{key}={value}" for key, value in options.items())]
    return " ".join(map(str, words))


CASES = {_name(call): call for call in _cases()}


def run(name):
    """The case's result as JSON values, or the code that it is refused with."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxrb.InputWarning)
            return json.loads(json.dumps(CASES[name]()))
    except jaxrb.InputError as refusal:
        return {"refused": str(refusal.code)}


def record(names):
    recorded = json.loads(PATH.read_text(encoding="utf-8")) if names else {}
    recorded |= {name: run(name) for name in names or CASES}
    lines = [f"{json.dumps(name)}: {json.dumps(recorded[name], ensure_ascii=False)}" for name in CASES]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    record(sys.argv[1:])
