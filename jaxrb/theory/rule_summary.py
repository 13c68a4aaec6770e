"""Say what the LP does under a model's rules, in the user's own states, and what each rule costs."""

from collections.abc import Callable

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.text import counted
from jaxrb.model.bandit import Bandit, rebuilt
from jaxrb.model.rules import Rules, StateSpace, smallest_space
from jaxrb.model.views import rules_of, transitions

# A share of a type's arms that is smaller than this is not worth a word.
_LEAST_SHARE = 1e-7


def rule_costs(bandit: Bandit, bound: float, bound_of: Callable[[Bandit], float]) -> dict[str, float]:
    """Return how much higher than `bound` the model's bound is without each rule, with the others kept."""
    costs = {}
    for name in rules_of(bandit).given():
        without = rebuilt(bandit, **{name: Rules._field_defaults[name]})
        cost = bound_of(_after_first_action(without) if name == "hidden" else without.expanded) - bound
        costs[name] = cost if abs(cost) > 1e-9 * abs(bound) else 0.0
    return costs


def _after_first_action(bandit: Bandit) -> Bandit:
    """Expand the model, with its arms where hidden ones begin: one step after action 1 in their `start`."""
    acted = np.zeros(bandit.R.shape)
    acted[..., 1] = bandit.start
    model = bandit.expanded
    space = smallest_space(rules_of(bandit), *bandit.R.shape[1:])
    start = np.zeros(model.R.shape[:2])
    start[:, space.number(np.arange(space.n_states), 1, 1, 0)] = transitions(bandit).arrivals(acted)
    return rebuilt(model, start=start)


def summarise(bandit: Bandit, space: StateSpace, y: Floats) -> list[str]:
    """Return a sentence on each of the `bandit`'s own states, from the LP's solution `y` [K, size, A]."""
    present = y[y.any((1, 2))]
    present = present / present.sum((1, 2), keepdims=True)
    parts = space.parts()
    may_act = (parts.since > space.rules.cooldown) & (parts.uses != space.rules.max_uses)
    sentences = []
    for state in [*range(space.n_states), -1]:
        here = (parts.state == state) & may_act
        if present[:, here].sum() < _LEAST_SHARE:
            continue
        who = f"those {'last seen' if space.rules.hidden else 'who are'} {bandit.states[state]}"
        if state < 0:
            who = f"those not seen for over {counted(space.depth, 'step')}"
        clauses = []
        for action in range(1, space.n_actions):
            is_taken = present[:, here, action] > _LEAST_SHARE
            if not is_taken.any():
                continue
            clause = f"{bandit.actions[action]} {who}"
            if not is_taken.any(1).all():
                clause += f" (in {is_taken.any(1).sum():,} of the {len(present):,} types)"
            if space.rules.hidden and state >= 0:
                clause += _after(parts.since[here][is_taken.any(0)], space.depth)
            else:
                theirs = present[is_taken.any(1)][:, here]
                clause += _how_often(theirs[..., action].sum() / theirs.sum())
            clauses.append(clause)
        text = "; ".join(clauses) or f"leave {who} alone"
        sentences.append(f"{text[0].upper()}{text[1:]}.")
    return sentences


def _after(since: Ints, depth: int) -> str:
    first = int(since.min())
    last = int(since.max())
    if last > depth:
        return f" after {counted(min(first, depth + 1), 'step')} or more"
    if first == last:
        return f" after {counted(first, 'step')}"
    return f" after {first:,} {'or' if last == first + 1 else 'to'} {last:,} steps"


def _how_often(share: float) -> str:
    if share > 1 - _LEAST_SHARE:
        return " whenever the rules allow it"
    return f" in {100 * share:.3g}% of the steps in which the rules allow it"
