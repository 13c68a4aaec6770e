"""Relations that must hold between the results on two models. They need no oracle, so they suit any model.

Each function raises an ArithmeticError if its relation fails. `terms` are a horizon, a discount, or neither.
"""

from typing import Any

import numpy as np

import jaxrb
from jaxrb.model.bandit import rebuilt
from jaxrb.model.views import has_costs
from jaxrb.theory.criterion import read_criterion
from jaxrb.theory.horizon.schedule import schedule_of
from jaxrb.theory.indices.whittle import whittle_index, why_undefined
from jaxrb.theory.lp.relaxation import solve_relaxation

# Beliefs are followed until they are within 1e-6 of their limit, and slow models are solved to about that.
TOLERANCE = 1e-5


def bound(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> tuple[float, float]:
    """The model's bound, and how far off it may be."""
    model = bandit.expanded
    criterion = read_criterion(model, terms.get("horizon"), terms.get("discount"))
    lp = solve_relaxation(model, model.alpha)
    if not terms:
        return lp.bound, TOLERANCE * (lp.reward_range + abs(lp.bound))
    schedule = schedule_of(model, lp, criterion)
    scale = schedule.reward_range * criterion.weights.sum() + schedule.terms
    return schedule.bound, TOLERANCE * scale + 3 * schedule.looseness + 1e-12 * abs(schedule.bound)


def require_at_most(low: jaxrb.Bandit, high: jaxrb.Bandit, terms: dict[str, Any], relation: str) -> None:
    (lower, error), (upper, other_error) = bound(low, terms), bound(high, terms)
    if not lower <= upper + error + other_error:
        raise ArithmeticError(f"{low.name} {terms}: {relation}, but {lower} > {upper}")


def require_same(first: jaxrb.Bandit, second: jaxrb.Bandit, terms: dict[str, Any], relation: str) -> None:
    require_at_most(first, second, terms, relation)
    require_at_most(second, first, terms, relation)


def rearranged(bandit: jaxrb.Bandit, types: np.ndarray, states: np.ndarray, **changes: Any) -> jaxrb.Bandit:
    """The model with these of its `types` and `states`, in order. Moves to other states go to the last."""
    P = bandit.P[types][:, states][..., states]
    P[..., -1] += np.delete(bandit.P[types][:, states], states, 3).sum(3)
    start = bandit.start.reshape(len(bandit.types), -1)[types]
    start = start[:, states] + np.eye(len(states))[-1] * np.delete(start, states, 1).sum(1, keepdims=True)
    changes = {"types": None, "states": None, "counts": bandit.counts[types], "start": start} | changes
    if has_costs(bandit):
        costs = bandit.costs[:, types][:, :, states]
        changes["costs"] = costs if isinstance(bandit.alpha, tuple) else costs[0]
    if not bandit.allowed.all():
        changes["allowed"] = bandit.allowed[types][:, states]
    return rebuilt(bandit, P=P, R=bandit.R[types][:, states], **changes)


def changed(bandit: jaxrb.Bandit, **changes: Any) -> jaxrb.Bandit:
    return rebuilt(bandit, **changes)


def a_rule_never_raises_the_bound(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> None:
    free = changed(bandit, at_most=True)
    if bandit.hidden and terms:  # it begins one step after an action, which `check` allows for
        found = jaxrb.check(free, **terms)
        if not found.warnings and found.rule_costs["hidden"] < -bound(free, terms)[1]:
            raise ArithmeticError(f"{bandit.name} {terms}: hiding the states raises the bound")
    require_at_most(
        changed(free, cooldown=free.cooldown + 1), free, terms, "a cooldown never raises the bound"
    )
    if terms and not free.max_uses:
        require_at_most(changed(free, max_uses=1), free, terms, "a limit on uses never raises the bound")


def an_at_most_budget_never_lowers_it(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> None:
    require_at_most(bandit, changed(bandit, at_most=True), terms, "an at-most budget never lowers the bound")


def cutting_short_never_lowers_it(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> None:
    """This holds if the states are ages or lengths of a queue, and the later ones cost more."""
    n_types, n_states, _ = bandit.R.shape
    shorter = rearranged(bandit, np.arange(n_types), np.arange(max(n_states * 2 // 3, 1)))
    require_at_most(bandit, shorter, terms, "a longer age or queue never earns more")


def relabelling_changes_nothing(bandit: jaxrb.Bandit, terms: dict[str, Any]) -> None:
    n_types, n_states, _ = bandit.R.shape
    types = np.arange(n_types)
    order = np.random.RandomState(0).permutation(n_states)
    renumbered = rearranged(bandit, types, order)
    require_same(bandit, renumbered, terms, "renumbering the states changes nothing")
    counts = np.append(2 * bandit.counts, bandit.counts[0])
    counts[0] //= 2
    split = rearranged(bandit, np.append(types, 0), np.arange(n_states), counts=counts)
    require_same(bandit, split, terms, "splitting a type in two changes nothing")

    scaled = rebuilt(renumbered, R=renumbered.R / 7)
    (whole, error), (part, _) = bound(bandit, terms), bound(scaled, terms)
    if not abs(whole - 7 * part) <= 2 * error:
        raise ArithmeticError(f"{bandit.name} {terms}: scaling the rewards takes {whole} to 7 × {part}")
    if bandit.expanded is bandit and not why_undefined(bandit) and "horizon" not in terms:
        rate = terms.get("discount", 1.0)
        index, other = whittle_index(bandit, rate)[:, order], 7 * whittle_index(scaled, rate)
        unit = error / max(bandit.costs.max(), 1e-300)
        if not np.allclose(index, other, 1e-4, unit, equal_nan=True):
            raise ArithmeticError(f"{bandit.name} {terms}: renumbering and scaling change a Whittle index")


FOR_ANY_MODEL = (
    a_rule_never_raises_the_bound,
    an_at_most_budget_never_lowers_it,
    relabelling_changes_nothing,
)
