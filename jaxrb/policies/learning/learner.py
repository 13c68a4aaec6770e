"""What all learners share: what they know, how they count what they see, and how they pull by index.

A learner knows the rewards, the budget and each arm's type. Nothing in this folder reads P.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.base.codes import Code, Note
from jaxrb.base.limits import require_memory
from jaxrb.device.arrays import PyTree, host_array
from jaxrb.device.batching import largest_of_seeds
from jaxrb.device.random_bits import Key
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.model.views import rules_of
from jaxrb.policies.core.coins import policy_bits_per_arm
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Arms, Rule, Transition
from jaxrb.policies.core.rationing import pull_highest
from jaxrb.policies.learning.planner import Payoffs, kind_and_state, of_arms, plan
from jaxrb.theory.budget import Budget
from jaxrb.theory.lp.scale import least_ordinary_reward
from jaxrb.theory.problem import Problem

# What a learner draws random bits for.
_FOR_TIES = 0
FOR_EXPLORING = 1

_USUAL_DISCOUNT = 0.95
# With no horizon, a learner takes it that so many steps are always left.
_USUAL_STEPS_LEFT = 100
# In each step the price moves at least this share of the way to the index at the cut-off.
_LEAST_PRICE_STEP = 0.1
# A learner that starts from a log first plans for so many rounds, of so many sweeps each.
_FIRST_ROUNDS = 40
_FIRST_SWEEPS = 8
# An index this little below 0 is 0, but for rounding.
_ROUNDING = 1e-6
# Scaled penalties are cut off here, so that their squares fit in a float32.
_WORST_REWARD = -1e12
# A step holds about so many bytes for each entry of P.
_BYTES_PER_ENTRY = 40
_LARGEST_FLOAT32_COUNT = 2**24


class Params(NamedTuple):
    """Holds a learner's numbers.

    Attributes:
        first_counts: [S, 2, S, K] the transitions that it has seen before its first step.
        logged_steps: how many steps of all the arms those amount to, or None if there are none.
        arms: [K] the arms of each type.
        last_step: the number of the horizon's last step, which may be infinite.
        most_steps_left: how far ahead it cares what it learns.
    """

    budget: Budget
    payoffs: Payoffs
    first_counts: Array
    logged_steps: Array | None
    arms: Array
    last_step: Array
    most_steps_left: Array


class Knowledge(NamedTuple):
    """Is a learner's memory.

    Attributes:
        counts: [S, 2, S, K] how often each type has gone from a state, by an action, to a next state.
        time: the steps that it has taken.
        value, price: [S, K] and a number, from the planner.
        own: whatever else this learner keeps.
    """

    counts: Array
    time: Array
    value: Array
    price: Array
    own: PyTree = None


def _nothing_else(params: Params, knowledge: Knowledge) -> None:
    return None


def _unchanged(params: Params, knowledge: Knowledge, transition: Transition) -> PyTree:
    return knowledge.own


class Learner(NamedTuple):
    """Holds the functions in which one learner differs from the others.

    Attributes:
        rate_arms: `(params, knowledge, cells, key)` gives the next knowledge, and the advantage of pulling
            each arm [N].
        first_own: `(params, knowledge)` gives the first value of `own`.
        next_own: `(params, knowledge, transition)` gives it after a step that has already been counted.
    """

    rate_arms: Callable[[Params, Knowledge, Array, Key], tuple[Knowledge, Array]]
    first_own: Callable[[Params, Knowledge], PyTree] = _nothing_else
    next_own: Callable[[Params, Knowledge, Transition], PyTree] = _unchanged


def define(name: str, style: PlotStyle, learner: Learner) -> Definition:
    """Define the policy that counts transitions, and pulls the arms that `learner` rates highest."""
    rule = Rule(Arms(), partial(_act, learner), partial(_init, learner), partial(_observe, learner))
    return Definition(name, partial(_build, name, rule), style, _obstacle)


def flat_posterior(knowledge: Knowledge) -> Array:
    """Return the Dirichlet parameters [S, 2, S, K] of P's rows, under a uniform prior."""
    return knowledge.counts.astype(jnp.float32) + 1


def plan_with(params: Params, knowledge: Knowledge, rows: Array, sweeps: int) -> tuple[Knowledge, Array]:
    """Return the knowledge with its values improved for these `rows`, and the advantage [S, K] of a pull."""
    value, advantage = plan(params.payoffs, rows, knowledge.value, knowledge.price, sweeps)
    return knowledge._replace(value=value), advantage


def steps_seen(params: Params, knowledge: Knowledge) -> Array:
    """Return for how many steps the learner has watched the arms, its log included."""
    steps = knowledge.time.astype(jnp.float32)
    return steps if params.logged_steps is None else steps + params.logged_steps


def renewed_if(is_due: Array, renew: Callable[[], Array], old: Array) -> Array:
    """Return `renew()` if it `is_due`, and else the `old` array.

    It is not computed unless some seed needs it.
    """
    any_is_due = largest_of_seeds(is_due.astype(jnp.int32)) > 0
    return lax.cond(any_is_due, lambda: jnp.where(is_due, renew(), old), lambda: old)


def _obstacle(bandit: Bandit) -> str | None:
    if rules := rules_of(source_of(bandit)).given():
        return f"it learns only models that have no rules, and this one has {' and '.join(rules)}"
    if len(bandit.actions) != 2:
        return f"it learns only models with two actions, and this one has {len(bandit.actions)}"
    if len(bandit.costs) != 1:
        return f"it learns only models with one budget, and this one has {len(bandit.costs)}"
    return None


def _build(name: str, rule: Rule, problem: Problem) -> Policy:
    model = problem.model
    n_types, n_states, _ = model.R.shape
    require_memory(
        _BYTES_PER_ENTRY * model.R.size * n_states,
        f"{name} counts every possible transition of every type, so use fewer states or types",
    )
    discount = problem.criterion.discount or 1.0
    is_discounted = discount < 1
    stated = problem.criterion.stated
    most_steps_left = 1 / (1 - discount) if is_discounted else stated or _USUAL_STEPS_LEFT

    counts = np.zeros((n_types, n_states, 2, n_states))
    logged_steps = None
    warnings = []
    if logged := problem.read_log and problem.read_log():
        counts[: len(logged.counts)] = logged.counts
        logged_steps = host_array(logged.n_transitions / problem.n_arms, np.float32)
        if logged.n_multi_step:
            text = (
                f"{name} starts from the log's {logged.n_transitions:,} one-step transitions. It does not "
                f"use the {logged.n_multi_step:,} pairs of readings that are several steps apart."
            )
            warnings.append(Note(Code.SEVERAL_STEPS_APART, text))
    is_small = stated and counts.max() + problem.counts.max() * stated < _LARGEST_FLOAT32_COUNT
    params = Params(
        budget=problem.budget,
        payoffs=_payoffs(model, discount if is_discounted else _USUAL_DISCOUNT),
        first_counts=_types_last(counts, np.float32 if is_small else np.float64),
        logged_steps=logged_steps,
        arms=host_array(problem.counts, np.float32),
        last_step=host_array(stated - 1 if stated else np.inf, np.float32),
        most_steps_left=host_array(most_steps_left, np.float32),
    )
    return Policy(rule, params, Traits(learns=True), warnings=tuple(warnings))


def _payoffs(model: Bandit, discount: float) -> Payoffs:
    least = least_ordinary_reward(model.R)
    reward = np.maximum((model.R - least) / (model.R.max() - least or 1), _WORST_REWARD)
    spend = model.costs[0, ..., 1]
    return Payoffs(
        reward=_types_last(reward, np.float32),
        spend=_types_last(spend / (spend.max() or 1), np.float32),
        may_pull=_types_last(model.allowed[..., 1], bool),
        discount=host_array(discount, np.float32),
    )


def _types_last(table: np.ndarray, dtype: type) -> Array:
    return host_array(np.ascontiguousarray(np.moveaxis(table, 0, -1)), dtype)


def _init(learner: Learner, params: Params, cells: Array, key: Key) -> Knowledge:
    knowledge = Knowledge(
        jnp.asarray(params.first_counts), jnp.int32(0), jnp.zeros_like(params.payoffs.spend), jnp.float32(0)
    )

    def one_round(number: Array, knowledge: Knowledge) -> Knowledge:
        knowledge, advantage = plan_with(params, knowledge, flat_posterior(knowledge), _FIRST_SWEEPS)
        return _pull(params, knowledge, cells, of_arms(advantage, cells), key, number // 4)[0]

    if params.logged_steps is not None:
        knowledge = lax.fori_loop(0, _FIRST_ROUNDS, one_round, knowledge)
    return knowledge._replace(own=learner.first_own(params, knowledge))


def _act(
    learner: Learner, params: Params, knowledge: Knowledge, cells: Array, key: Key
) -> tuple[Knowledge, Array]:
    knowledge, advantage = learner.rate_arms(params, knowledge, cells, key)
    knowledge, actions = _pull(params, knowledge, cells, advantage, key, steps_seen(params, knowledge))
    return knowledge._replace(time=knowledge.time + 1), actions


def _pull(
    params: Params, knowledge: Knowledge, cells: Array, advantage: Array, key: Key, n_earlier: Array
) -> tuple[Knowledge, Array]:
    """Pull by index, and move the price towards the index of the best arm that is left out.

    The price is the mean of the `n_earlier` such indices and this one, or a moving average if they are many.
    """
    budget = params.budget
    index = advantage
    if not budget.counts_pulls:
        index = advantage / jnp.maximum(of_arms(params.payoffs.spend, cells), _ROUNDING)
    if budget.at_most:
        # A pull that seems to do nothing is made, or a learner that knows nothing would never make one.
        is_worth_it = (advantage > -_ROUNDING) & of_arms(params.payoffs.may_pull, cells)
        index = jnp.where(is_worth_it, index, -jnp.inf)
    actions = pull_highest(budget, cells, index, policy_bits_per_arm(key, _FOR_TIES, len(cells)))
    left_out = jnp.where(actions == 0, index, -jnp.inf).max()
    target = jnp.maximum(left_out, 0) if budget.at_most else jnp.where(left_out > -jnp.inf, left_out, 0)
    share = jnp.maximum(1 / (1 + n_earlier.astype(jnp.float32)), _LEAST_PRICE_STEP)
    return knowledge._replace(price=knowledge.price + share * (target - knowledge.price)), actions


def _observe(
    learner: Learner, params: Params, knowledge: Knowledge, transition: Transition, key: Key
) -> Knowledge:
    knowledge = knowledge._replace(counts=add_transitions(knowledge.counts, transition))
    return knowledge._replace(own=learner.next_own(params, knowledge, transition))


def add_transitions(counts: Array, transition: Transition) -> Array:
    """Add each arm's move to the `counts` [S, 2, S, K]."""
    n_states, _, _, n_types = counts.shape
    kind, state = kind_and_state(transition.state, n_states)
    next_state = transition.next_state - kind * n_states
    places = ((state * 2 + transition.actions) * n_states + next_state) * n_types + kind
    flat = counts.ravel().at[places].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(counts.shape)
