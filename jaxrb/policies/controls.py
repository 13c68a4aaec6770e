"""The paper's two subroutines, and the flips that make a queue of groups meet the budget."""

import jax.numpy as jnp
from jax import Array

from jaxrb.sampling.counting import front, round_at_random, running_total, total


def unconstrained_control(pull_chance: Array, counts: Array, uniform: Array) -> Array:
    """Unconstrained Optimal Control: pull the share π(s) of each state's arms, with no budget."""
    return round_at_random(pull_chance * counts, uniform)


def local_control(pull_chance: Array, neutral: Array, counts: Array, budget: Array, uniform: Array) -> Array:
    """Optimal Local Control: follow π, but let the neutral state (a mask [S]) take up the budget."""
    others = jnp.where(neutral, 0, unconstrained_control(pull_chance, counts, uniform))
    return jnp.where(neutral, jnp.clip(budget - total(others), 0, counts), others)


def meet_budget(groups: Array, pulls: Array, budget: Array, uniform: Array) -> Array:
    """Flip as few of `pulls` [G, S] as it takes: in the last group first, in proportion across states."""
    excess = total(total(pulls)) - budget
    candidates = jnp.where(excess > 0, pulls, groups - pulls)
    from_the_back = running_total(candidates[::-1])
    flipped = front(from_the_back, jnp.zeros_like(pulls[0]), jnp.abs(excess), uniform)
    behind = from_the_back[::-1] - candidates
    return pulls - jnp.sign(excess) * jnp.clip(flipped - behind, 0, candidates)
