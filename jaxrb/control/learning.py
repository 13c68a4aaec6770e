"""Take one step of a learner on real arms. What it knows is about types, so arms may join and leave."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.base.errors import InputError
from jaxrb.control.decisions import Decision, todays_randomness
from jaxrb.control.memory import Learnt, Memory
from jaxrb.control.observations import Observed
from jaxrb.control.steps import checked_act, settings_for
from jaxrb.device.arrays import host_array
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.faults import require_no_faults
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Rule, Transition
from jaxrb.policies.learning.learner import Knowledge, Params
from jaxrb.theory.problem import Problem


def learn_and_decide(
    problem: Problem, policy: Policy, memory: Memory, cells: Ints, places: Ints, step: int, seen: Observed
) -> tuple[Decision, Learnt]:
    """Count how the arms have moved since the last call, and choose their actions for this `step`.

    An arm's place is 2·cell + action from the last call, or −1 if it was not there. One that is not
    available rests, and is learnt from like any other if its state is known.
    """
    rule = policy.rule
    key = Key(*todays_randomness(memory)[1])
    today = host_array(cells[seen.available], np.int32)
    with settings_for(policy):
        if memory.learnt is None:
            knowledge = _first_knowledge(rule, policy.params, today, Key(key.second, key.first))
        else:
            knowledge = _restored(memory.learnt, jax.eval_shape(rule.init, policy.params, today, key))
            last_cells, last_actions = np.divmod(places, 2)
            # An arm whose type has changed has made no transition of either type.
            stayed = (
                (places >= 0) & seen.has_state & (last_cells // problem.n_states == cells // problem.n_states)
            )
            moves = (host_array(part[stayed], np.int32) for part in (last_cells, last_actions, cells))
            knowledge = _observed(rule, policy.params, knowledge, Transition(*moves), key)
        # The learner counts its own steps, which need not have begun with the horizon.
        params = policy.params._replace(last_step=policy.params.last_step + (int(knowledge.time) - step))
        chosen = np.zeros(len(cells), np.int64)
        if len(today):
            knowledge, actions, faults = checked_act(rule)(params, problem.budget, knowledge, today, key)
            require_no_faults(problem, policy.name, np.asarray(faults))
            chosen[seen.available] = actions
        learnt = {name: np.asarray(part) for name, part in knowledge._asdict().items() if part is not None}
    return Decision(chosen, np.where(seen.has_state, 2 * cells + chosen, -1)), learnt


@partial(jax.jit, static_argnames="rule")
def _first_knowledge(rule: Rule, params: Params, cells: Array, key: Key) -> Knowledge:
    return rule.init(params, cells, key)


@partial(jax.jit, static_argnames="rule")
def _observed(
    rule: Rule, params: Params, knowledge: Knowledge, transition: Transition, key: Key
) -> Knowledge:
    return rule.observe(params, knowledge, transition, key)


def _restored(learnt: Learnt, shapes: Knowledge) -> Knowledge:
    parts = {name: like for name, like in shapes._asdict().items() if like is not None}
    if {name: part.shape for name, part in learnt.items()} != {
        name: like.shape for name, like in parts.items()
    }:
        raise InputError("the memory is damaged: what it has learnt does not have the shapes of this model")
    return Knowledge(**{name: jnp.asarray(learnt[name], like.dtype) for name, like in parts.items()})
