"""Two ways to make single arms meet the budget, neither of which sorts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrb.policies.counting import running_total

LABEL_BITS = 28
# A score is one of four ranks, then a label.
TOP_SCORE = 4 << LABEL_BITS


def ration(wants: Array, rests: Array, pulls: Array) -> Array:
    """The actions of arms in order of ID: what each wants, until the `rests` or `pulls` run out.

    Over all arms, this is the same as flipping from the highest ID down.
    """
    pulls_wanted = running_total(wants)
    rests_wanted = jnp.arange(1, len(wants) + 1, dtype=jnp.int32) - pulls_wanted
    return jnp.where(wants == 1, pulls_wanted <= pulls, rests_wanted > rests).astype(jnp.int32)


def cutoff(count_below: Callable[[Array], Array], arms: Array, budget: Array) -> Array:
    """A score with `budget` arms below it, or a few more if their scores tie.

    Two halvings find the rank. Labels are uniform within it, so interpolation ends the search soon.
    """

    def narrow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, low, below_low, high, below_high = state
        share = jnp.where(turn < 2, 0.5, (budget - below_low + 0.5) / (below_high - below_low + 1.0))
        probe = jnp.clip(low + (share * (high - low)).astype(jnp.int32), low + 1, high - 1)
        below = count_below(probe)
        enough = below >= budget
        bounds = jnp.where(
            enough, jnp.stack([low, below_low, probe, below]), jnp.stack([probe, below, high, below_high])
        )
        return turn + 1, *bounds

    zero = jnp.int32(0)
    start = zero, zero, zero, jnp.where(budget > 0, jnp.int32(TOP_SCORE), 0), arms
    return lax.while_loop(lambda s: (s[4] > budget) & (s[3] > s[1] + 1), narrow, start)[3]
