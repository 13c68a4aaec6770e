"""The two-set policy of Hong, Xie, Chen and Wang, on counts. `_act` is the loop of their algorithm.

Group 0 is the local set D^OL, group 1 is D^π̄, and the later groups are the remaining arms. The loop is the
same for any actions and budgets: only its two controls differ.
"""

from functools import cache
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxrb.base.limits import MAX_DENSE_STATES
from jaxrb.device.counting import all_in_last_group, running_total, with_first_row
from jaxrb.device.random_bits import Key
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.coins import Uniforms
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Counts, Rule, Shortcut
from jaxrb.policies.two_set.controls import Controls, build_controls
from jaxrb.policies.two_set.local_set import build_cone
from jaxrb.policies.two_set.tiers import Queue, build_queue, most_tiers, regroup
from jaxrb.theory.meanfield.region import local_region
from jaxrb.theory.problem import Problem


class AnyCone(Protocol):
    """Is a region in which a set of arms can follow Optimal Local Control. It is a pytree of its numbers."""

    def slack(self, counts: Array) -> Array:
        """Return a number that is at least 0 if a set with these `counts` [S] is in the region."""

    def local_set(self, old: Array, everyone: Array) -> Array:
        """Return the new local set, as counts [S], from the `old` one and the counts of `everyone`."""


class _Params(NamedTuple):
    """Holds the policy's numbers. `cone` is None on a degenerate or unstable model, with no local set."""

    controls: Controls
    cone: AnyCone | None
    queue: Queue
    uniforms: Uniforms


# The build grows as the cube of the states, and a step as their square.
_MOST_QUICK_STATES = 300


def obstacle(bandit: Bandit) -> str | None:
    """Return why the policy does not apply to this model, or None if it does."""
    if len(bandit.types) > 1:
        return "it needs identical arms, and here the arms are of several types: use lp-index or lp-update"
    if len(bandit.states) > MAX_DENSE_STATES:
        return f"it takes at most {MAX_DENSE_STATES:,} states: use lp-index"
    return None


def why_slow(bandit: Bandit) -> str | None:
    """Return why even a short run would take minutes, or None if it would not."""
    if obstacle(bandit) or len(bandit.states) <= _MOST_QUICK_STATES:
        return None
    return f"with {len(bandit.states):,} states it could take minutes. Name it to run it"


def build(problem: Problem) -> Policy:
    """Build the policy, with the paper's ellipsoid."""
    region = local_region(problem.lp)
    mu = problem.lp.dynamics.stationary
    return with_cone(problem, None if region is None else build_cone(region, mu, problem.n_arms))


def with_cone(problem: Problem, cone: AnyCone | None) -> Policy:
    """Build the policy whose local set keeps to this `cone`. All arms begin at the back of the queue."""
    params = _Params(build_controls(problem), cone, build_queue(problem), Uniforms())
    return Policy(_rule(most_tiers(problem.n_arms), cone is not None), params, Traits(has_local_set=True))


def _act(params: _Params, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    controls = params.controls
    n_groups = len(groups)
    running = running_total(groups)
    uniforms = params.uniforms.draw(key, 2 * n_groups + 1)

    # Choose D^OL: all arms if they are near enough to μ, and else a maximal set that is.
    local_set = jnp.zeros_like(groups[0])
    if params.cone is not None:
        local_set = params.cone.local_set(groups[0], running[-1])
    # Choose D^π̄: a share β of the other arms, with its old members first.
    groups = regroup(params.queue, running, local_set, uniforms[n_groups:])

    # D^OL follows Optimal Local Control, with its own share of the budget.
    local_wishes = controls.local(local_set, uniforms[0])
    # D^π̄ follows Unconstrained Optimal Control, and so do the remaining arms as far as they can.
    wishes = with_first_row(controls.unconstrained(groups, uniforms[:n_groups, None]), local_wishes)
    # The remaining arms meet the budget.
    return None, controls.allocation(groups, controls.keep_budget(groups, wishes, uniforms[-1]))


def _all_arms_are_local(params: _Params, counts: Array) -> Array:
    """Test for the algorithm's first case, which near μ is nearly always the one: D^OL is all the arms."""
    assert params.cone is not None
    return params.cone.slack(counts) >= 0


def _act_locally(params: _Params, counts: Array, key: Key) -> Array:
    uniform = params.uniforms.draw(key, 1)[0]
    return params.controls.allocation(counts, params.controls.local(counts, uniform))


@cache
def _rule(n_tiers: int, has_cone: bool) -> Rule:
    def first_groups(params: _Params, counts: Array) -> Array:
        return all_in_last_group(1 + n_tiers, counts)

    shortcut = Shortcut(_all_arms_are_local, _act_locally) if has_cone else None
    return Rule(Counts(first_groups, shortcut), _act)


DEFINITION = Definition(
    "two-set", build, PlotStyle("#0072B2", "o", "-"), obstacle, has_memory=True, why_slow=why_slow
)
