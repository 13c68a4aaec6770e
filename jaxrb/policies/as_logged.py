"""The policy of a fit's own log: in each state it acts as often as the log did, on arms drawn at random."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arguments import option
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import policy_not_applicable
from jaxrb.device.arrays import host_array
from jaxrb.device.random_bits import Key
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_action, space_of
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

# Parts of an arm are counted in integers, so that their sums are exact.
_BITS = 30
# An exact budget that is over so many times what the log spent is no longer present practice.
_ABOUT_THE_SAME = 1.1


class _Params(NamedTuple):
    """Holds the budget, and the `shares` [A − 1, cells] of the arms that get each action but resting."""

    budget: Budget
    shares: Array


def obstacle(bandit: Bandit) -> str | None:
    """Return why the policy does not apply to this model, or None if it does."""
    return "it acts on the state alone, and this model has rules" if space_of(bandit) else None


def build(problem: Problem) -> Policy:
    """Build the policy, from the log of the model that it is planned with."""
    logged = problem.read_log and problem.read_log()
    if not logged:
        raise policy_not_applicable("as-logged", "it needs a model from fit, with the counts of its log")
    shares = by_action(logged.shares * problem.model.allowed)[1:]
    warnings: tuple[str, ...] = ()
    if not problem.budget.at_most:
        usual = (shares @ problem.mean_start.ravel())[0]
        if problem.budget.pulls > _ABOUT_THE_SAME * usual + np.sqrt(problem.n_arms):
            text = (
                f"The budget must be spent, so as-logged acts on {problem.budget.pulls:,} arms, where the "
                f"log would on about {usual:,.0f}. To let it spend less, give {option('at_most', True)}."
            )
            warnings = (Note(Code.BUDGET_MUST_BE_SPENT, text),)
    return Policy(_RULE, _Params(problem.budget, host_array(shares)), warnings=warnings)


def _act(params: _Params, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    """Scale the log's shares alike to fit the budget, and round them to whole arms by systematic sampling."""
    budget = params.budget
    counts = groups[0]
    spend = jnp.asarray(budget.spend)[:, 1:]
    wanted = params.shares * counts
    wanted *= jnp.minimum(budget.limits / jnp.maximum((spend * wanted).sum((1, 2)), 1e-300), 1).min()
    if not budget.at_most:
        room = counts - wanted
        wanted += room * jnp.clip((budget.limits[0] - wanted.sum()) / jnp.maximum(room.sum(), 1e-300), 0, 1)

    parts = jnp.cumsum((wanted.T.ravel() * 2**_BITS).astype(jnp.int64))
    offset = (key.uniform(0) * 2**_BITS).astype(jnp.int64)
    if budget.counts_pulls:  # what rounding has lost must not change the number of pulls
        short = (most_pulls(budget).astype(jnp.int64) << _BITS) - parts[-1]
        offset = jnp.minimum(offset if budget.at_most else jnp.maximum(offset, short), short + 2**_BITS - 1)
    taken = jnp.diff(((parts + offset) >> _BITS).clip(0), prepend=0)
    if not budget.counts_pulls:  # arms that were rounded up may cost too much, and then the last of them rest
        costs = spend.transpose(0, 2, 1).reshape(len(spend), -1)
        left = budget.capacity[:, None] - jnp.cumsum(costs * taken, 1) + costs * taken
        affordable = jnp.where(costs > 0, left / jnp.maximum(costs, 1e-300), jnp.inf).min(0)
        taken = jnp.clip(jnp.floor(affordable), 0, taken)
    acting = taken.astype(jnp.int32).reshape(len(counts), -1).T
    return None, jnp.concatenate([counts - acting.sum(0, dtype=jnp.int32, keepdims=True), acting])[None]


_RULE = Rule(Counts(), _act)

DEFINITION = Definition("as-logged", build, PlotStyle("#8C564B", "2", ":"), obstacle)
