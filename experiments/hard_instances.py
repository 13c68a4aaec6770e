"""Run `check` and a short `gap` on awkward instances, of the paper's case and beyond it.

None may crash, give NaN, fail one of jaxrb's own checks, or break a relation of `relations.py`.
A run that is unresolved is repeated, with a few seconds to choose its own length.
"""

import json
import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxrb
from experiments import relations
from experiments.common import start
from jaxrb.base.codes import Code, code_of
from jaxrb.model.bandit import rebuilt
from jaxrb.model.catalogue.entries import FAMILIES

POLICIES = (
    "two-set",
    "lp-index",
    "id",
    "two-set",
    "set-expansion",
    "lp-index",
    "ftva",
    "random-tiebreak",
    "whittle",
)
GENERAL_POLICIES = ("lp-index", "id", "whittle", "lp-index", "myopic", "random", "round-robin")
SECOND_LOOK = {"seeds": 32, "rtol": 0.1, "max_seconds": 4}
# The least and the most of each size in a family's name.
FAMILY_SIZES = {
    "batch-queue": [(5, 60), (3, 6)],
    "age": [(1, 5), (2, 25)],
    "sensor": [(2, 40)],
    "deadline": [(2, 6), (1, 4)],
    "channels": [(1, 8), (1, 10)],
    "maintenance": [(2, 40)],
    "bernoulli": [(1, 8)],
    "screening": [(1, 6)],
}


def hard_instance(
    seed: int, sizes: tuple[int, ...] = (1, 2, 2, 3, 3, 5, 5, 5, 8, 8, 8), units: bool = True
) -> tuple[jaxrb.Bandit, int]:
    """A bandit with a random mix of awkward traits, and an N for it.

    Without `units`, only its arm is awkward.
    """
    rng = np.random.RandomState(seed)
    size = rng.choice(sizes)
    P = rng.dirichlet(np.full(size, rng.choice([0.05, 0.05, 0.2, 1.0])), (2, size))
    R = rng.random((2, size))
    state = rng.randint(size)
    unit = np.eye(size)
    if rng.random() < 0.2:  # absorbing, under one action or both
        P[: rng.choice([1, 2]), state] = unit[state]
    if rng.random() < 0.2 and size > 1:  # unreachable
        P[..., state - 1] += P[..., state]
        P[..., state] = 0
    if rng.random() < 0.15:  # periodic, under one action or both
        P[: rng.choice([1, 2])] = np.roll(unit, 1, axis=1)
    if rng.random() < 0.1:  # slow
        P = 0.9999 * unit + 0.0001 * P
    if rng.random() < 0.3:  # tied
        R = np.round(R * rng.choice([0.4, 1, 2]))
    if not units:
        return jaxrb.Bandit(*P, *R, 0.5), 1
    R = (R - rng.choice([0, 0, 0.5, 3])) * 10.0 ** rng.choice([0, 0, -9, 9])
    alpha = rng.choice([1e-6, 0.001, 0.5, 0.999, 1 - 1e-6, *rng.uniform(0.01, 0.99, 7)])
    start = unit[rng.randint(size)] if rng.random() < 0.3 else None
    if rng.random() < 0.1:  # a bound of 0
        R = R - jaxrb.check(jaxrb.Bandit(*P, *R, alpha)).bound
    arms = rng.choice([1, 2, 3, 7, 10, 10, 30, 100, 100, 1000, 1000, 10_000])
    return jaxrb.Bandit(*P, *R, alpha, name=f"hard-{seed}", start=start), int(arms)


def hard_model(
    seed: int, sizes: tuple[int, ...] = (1, 2, 3, 3, 5), type_counts: tuple[int, ...] = (1, 1, 2, 3, 7, 150)
) -> tuple[jaxrb.Bandit, int]:
    """Awkward arms of several types, with an at-most budget or with costs, and an N for them."""
    rng = np.random.RandomState(seed)
    size = rng.choice(sizes)
    types = rng.choice(type_counts)
    has_costs = rng.random() < 0.5
    actions = rng.choice([2, 3, 4]) if has_costs else 2
    # Few enough sources that many types are twins, as in a model fitted by group.
    sources = rng.randint(10**6) + rng.randint(rng.choice([3, 1000]), size=(types, 2))
    arms = {source: hard_instance(source, (size,), units=False)[0] for source in np.unique(sources).tolist()}
    P = np.array([np.concatenate([arms[source].P[0] for source in pair], 1)[:, :actions] for pair in sources])
    R = np.array([np.concatenate([arms[source].R[0] for source in pair], 1)[:, :actions] for pair in sources])
    model = {
        "alpha": rng.choice([0.001, 0.5, *rng.uniform(0.05, 0.95, 4)]),
        "at_most": types == 1 or seed % 2 == 0,
    }
    if has_costs:
        budgets = rng.choice([1, 1, 2, 3])
        costs = rng.choice([0, 0.1, 0.1, 0.3, 1, 2.5], (budgets, types, size, actions))
        costs[..., 0] = 0
        unit = 10.0 ** rng.choice([0, 0, -6, 6])
        model = {"costs": unit * costs, "alpha": unit * rng.choice([0.003, 0.1, 0.3, 0.7, 5], budgets)}
    counts = rng.choice([1, 1, 2, 30], types) if rng.random() < 0.5 else None
    start = np.eye(size)[rng.randint(size, size=types)] if rng.random() < 0.3 else None
    R *= 10.0 ** rng.choice([0, 0, -9, 9])
    bandit = jaxrb.Bandit(
        P=P, R=R, layout="state-first", counts=counts, start=start, name=f"hard-{seed}", **model
    )
    return bandit, int(rng.choice([1, 3, 10, 150, 150, 1000]))


def with_forbidden_actions(seed: int) -> tuple[jaxrb.Bandit, int]:
    """An awkward model in which about a third of the actions are forbidden, and an N for it."""
    bandit, arms = hard_model(seed)
    allowed = np.random.RandomState(seed).random(bandit.R.shape) > 1 / 3
    allowed[..., 0] = True
    return rebuilt(bandit, allowed=allowed, at_most=True), arms


def family_member(seed: int) -> tuple[jaxrb.Bandit, int]:
    """A member of one of the catalogue's families, with random sizes and a random budget, and an N for it."""
    rng = np.random.RandomState(seed)
    family = FAMILIES[rng.randint(len(FAMILIES))]
    sizes = [rng.randint(least, most + 1) for least, most in FAMILY_SIZES[family.stem]]
    bandit = jaxrb.load(family.member(*sizes), alpha=round(rng.uniform(0.05, 0.95), 2))
    return bandit, int(rng.choice([10, 30, 100, 1000]))


def growing_costs(seed: int) -> tuple[jaxrb.Bandit, int]:
    """Ages or queues whose cost grows geometrically, over up to thirty orders of magnitude, and an N."""
    rng = np.random.RandomState(seed)
    types = rng.choice([1, 1, 1, 2, 12])
    size = rng.choice([8, 20, 35])
    growth = np.minimum(rng.choice([1.5, 2, 4, 7, 200], types), 10 ** (30 / size))
    state = np.arange(size)
    unit = np.eye(size)
    grows = rng.choice([1, 1, 0.6, 0.3])
    resting = grows * unit[np.minimum(state + 1, size - 1)] + (1 - grows) * unit
    served = unit[np.maximum(state - rng.choice([size, size, 3]), 0)]
    success = rng.choice([0.7, 0.9, 0.99, 1], (types, 1, 1))
    P = np.stack([np.tile(resting, (types, 1, 1)), success * served + (1 - success) * resting], 2)
    cost = growth[:, None, None] ** state[:, None] * [1, rng.choice([1, 1, 1.2])] + [0, rng.choice([0, 3])]
    R = (rng.choice([0, 0, 50]) - cost) * 10.0 ** rng.choice([0, 0, -9, 9])
    alpha = rng.choice([0.1, 0.3, 0.5, 0.8])
    start = np.tile(unit[0], (types, 1)) if rng.random() < 0.7 else None
    bandit = jaxrb.Bandit(
        P=P,
        R=R,
        alpha=alpha,
        at_most=rng.random() < 0.4,
        start=start,
        layout="state-first",
        name=f"growing-{seed}",
    )
    return bandit, int(rng.choice([10, 30, 100, 1000]))


def with_unvisited_states(seed: int) -> tuple[jaxrb.Bandit, int]:
    """Identical arms and an at-most budget, with costly states that arms begin in and must be led out of."""
    rng = np.random.RandomState(seed)
    core, extra = rng.choice([2, 3]), rng.choice([1, 3])
    size = core + extra
    actions = rng.choice([2, 2, 3])
    P = np.zeros((size, actions, size))
    P[:core, :, :core] = rng.dirichlet(np.ones(core), (core, actions))
    for state in range(core, size):
        P[state, :, state] = 1
        P[state, rng.randint(1, actions)] = np.eye(size)[rng.randint(state)]
    R = rng.random((size, actions)) + rng.choice([0, 0.5]) * (np.arange(actions) > 0)
    R[core:] -= rng.choice([1, 5])
    costs = np.append(0, rng.choice([0.5, 1, 2], actions - 1)) if actions > 2 or rng.random() < 0.3 else None
    alpha = rng.choice([0.1, 0.3, 0.7])
    bandit = jaxrb.Bandit(
        P=P, R=R, alpha=alpha, costs=costs, at_most=True, layout="state-first", name=f"unvisited-{seed}"
    )
    return bandit, int(rng.choice([30, 100, 1000]))


def with_rules_combined(seed: int) -> tuple[jaxrb.Bandit, int]:
    """A small model under two or three of the rules at once, and an N for it."""
    rng = np.random.RandomState(seed)
    types, size = rng.choice([1, 1, 3]), rng.choice([2, 2, 3])
    P = 0.7 * rng.dirichlet(np.full(size, rng.choice([0.2, 1])), (types, size, 2)) + 0.3 / size
    rules = {"hidden": True, "cooldown": int(rng.choice([1, 3])), "max_uses": int(rng.choice([1, 2]))}
    rules.pop(rng.choice([*rules, "none"]), None)
    R = rng.random((types, size, 2)).round(rng.choice([0, 9]))
    bandit = jaxrb.Bandit(
        P=P, R=R, alpha=rng.choice([0.1, 0.4]), layout="state-first", name=f"rules-{seed}", **rules
    )
    return bandit, int(rng.choice([10, 100, 1000]))


def terms_for(bandit: jaxrb.Bandit, seed: int) -> dict[str, Any]:
    """The long run, a horizon and a discount in turn, as far as the model allows."""
    if horizon := horizon_of(bandit):
        return {"horizon": horizon}
    return ({}, {"horizon": 12}, {"discount": 0.6})[seed % 3]


def hold_relations(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> None:
    """Raise if the model breaks one of the relations, or has no bound even after the advised rounding."""
    try:
        for relation in relations.FOR_ANY_MODEL:
            relation(bandit, terms)
    except jaxrb.InputError as refusal:
        P = np.where(bandit.P < 1e-9, 0, bandit.P)
        if np.array_equal(P, bandit.P):
            raise
        print(f"  {bandit.name} is tried again without its tiny probabilities, since {refusal}", flush=True)
        hold_relations(rebuilt(bandit, P=P / P.sum(-1, keepdims=True)), terms)
    if bandit.name.startswith(("growing", "age", "sensor", "maintenance")):
        relations.cutting_short_never_lowers_it(bandit, terms)


def horizon_of(bandit: jaxrb.Bandit) -> int | None:
    """The horizon that a model with limited uses or a member of a family is meant for, if there is one."""
    if bandit.max_uses:
        return 8
    stem, _, size = bandit.name.rpartition("-")
    return int(size) if any(family.needs_horizon and family.stem == stem for family in FAMILIES) else None


def exercise(
    bandit: jaxrb.Bandit, policy: str, arms: int, method: str = "average", terms: dict[str, Any] | None = None
) -> jaxrb.Gap:
    """Raise if anything crashes, is not a number, fails its check, or breaks a budget in any step."""
    terms = terms or terms_for(bandit, 0)
    report = jaxrb.check(bandit, **terms)
    has_no_index = report.whittle_index is None or np.isnan(report.whittle_index).any() or bandit.max_uses
    if policy == "whittle" and has_no_index:
        policy = "lp-index"
    work = terms | {"seeds": 512} if terms else {"seeds": 32, "steps": 120, "burn_in": 120}
    result = jaxrb.gap(bandit, policy, arms, method=method, **work)
    require_no_failed_check(bandit, report, result)
    numbers = [
        *report.lp_index[report.lp_index != -np.inf],
        *report.occupancy.ravel(),
        *vars(report).values(),
        *vars(result).values(),
    ]
    if not all(math.isfinite(number) for number in numbers if isinstance(number, float)):
        raise ArithmeticError(f"{bandit.name} gave a number that is not finite")
    json.dumps([report.to_dict(), result.to_dict()], allow_nan=False)
    return result


def require_no_failed_check(bandit: jaxrb.Bandit, *results: jaxrb.Check | jaxrb.Gap) -> None:
    for warning in (warning for result in results for warning in result.warnings):
        if code_of(warning) is Code.FAILED_CHECK:
            raise ArithmeticError(f"{bandit.name}: {warning}")


def outcome(result: jaxrb.Gap) -> str:
    if result.resolved:
        return "no loss" if result.gap == 0 else "resolved"
    return "unresolved" if result.gap_upper is None else "only an upper limit"


def run(
    title: str, count: int, make: Callable[[int], tuple[jaxrb.Bandit, int]], policies: tuple[str, ...]
) -> int:
    """Print the outcomes of short runs, and of more time for the unresolved. Return how many failed."""
    at_first: Counter[str] = Counter()
    in_the_end: Counter[str] = Counter()
    failures = []
    began = time.monotonic()
    for seed in range(count):
        bandit, arms = make(seed)
        policy = policies[seed % len(policies)]
        # Every model meets the relations under its terms, but only one in five is simulated under them.
        terms = terms_for(bandit, seed if seed % 5 == 1 else 0)
        try:
            hold_relations(bandit, terms_for(bandit, seed))
            result = exercise(bandit, policy, arms, "auto" if seed % 10 == 0 else "average", terms)
            at_first[outcome(result)] += 1
            if not result.resolved:
                result = jaxrb.gap(bandit, result.policy, arms, **terms, **SECOND_LOOK)
                require_no_failed_check(bandit, result)
            in_the_end[outcome(result)] += 1
        except (ArithmeticError, jaxrb.InputError) as failure:
            failures.append(seed)
            print(f"  Seed {seed}, {policy}: {failure}", flush=True)
        if seed % 50 == 49:
            jax.clear_caches()  # each shape has a compiled program, and a process can map only so many
    print(f"{count} {title} in {time.monotonic() - began:.0f} s, of which {len(failures)} failed.")
    print(f"  After a short run: {dict(at_first)}\n  With more time: {dict(in_the_end)}", flush=True)
    return len(failures)


# Each kind of model: its title, how many to try, how to make one, and the policies to run in turn.
KINDS = (
    ("models whose costs grow geometrically", 150, growing_costs, ("lp-index", "whittle", "id", "myopic")),
    ("models with an at-most budget and unvisited states", 100, with_unvisited_states, ("two-set",)),
    ("models with rules combined", 60, with_rules_combined, GENERAL_POLICIES),
    ("models with types, costs or an at-most budget", 300, hard_model, GENERAL_POLICIES),
    ("such models with forbidden actions", 100, with_forbidden_actions, GENERAL_POLICIES),
    ("members of the catalogue's families", 100, family_member, GENERAL_POLICIES),
    ("models of identical arms, under two-set,", 200, partial(hard_model, type_counts=(1,)), ("two-set",)),
    ("instances of the paper's case", 1000, hard_instance, POLICIES),
)


def main() -> None:
    quick = start(__doc__).quick
    failures = [run(title, count // 30 if quick else count, *how) for title, count, *how in KINDS]
    sys.exit(any(failures))


if __name__ == "__main__":
    main()
