"""Keeping a `Budget` on the device, for one seed.

While arms are served in turn, the *room* is what is left of the budget. If the budget counts pulls, that is
how many more arms may rest and how many more may be pulled. Otherwise it is the B amounts that are left.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxrb.device.counting import front, running_total, total
from jaxrb.device.indexing import lookup
from jaxrb.device.selection import cutoff, highest
from jaxrb.theory.budget import Budget

register_dataclass(Budget, ["limits", "spend", "allowed"], ["at_most", "counts_pulls", "is_listed"])


def most_pulls(budget: Budget) -> Array:
    """Return the int32 number of pulls that a step may make, if the budget counts pulls."""
    return jnp.asarray(budget.limits[0], jnp.int32)


def fewest_pulls(budget: Budget) -> Array:
    """Return the int32 number of pulls that a step must make, if the budget counts pulls."""
    return jnp.int32(0) if budget.at_most else most_pulls(budget)


def costs_of_arms(budget: Budget, cells: Array, actions: Array) -> Array:
    """Return what each arm spends [N, B], from its cell and its action [N]."""
    n_budgets, _, n_cells = budget.spend.shape
    return lookup(jnp.asarray(budget.spend).reshape(n_budgets, -1).T, actions * n_cells + cells)


def is_allowed(budget: Budget, cells: Array, actions: Array | int) -> Array:
    """Return whether each arm may take its action [N], in a model that forbids some."""
    return lookup(jnp.asarray(budget.allowed).ravel(), actions * budget.spend.shape[2] + cells)


def spent_by_arms(budget: Budget, cells: Array, actions: Array) -> Array:
    """Return what all arms spend together [B], from each one's cell and action [N]."""
    if budget.counts_pulls:
        return total(actions)[None]
    return costs_of_arms(budget, cells, actions).sum(0)


def full_room(budget: Budget, n_arms: Array) -> Array:
    """Return the room before any of `n_arms` arms has been served."""
    if budget.counts_pulls:
        return jnp.stack([n_arms - fewest_pulls(budget), most_pulls(budget)])
    return jnp.asarray(budget.capacity)


def room_taken(budget: Budget, cells: Array, actions: Array, is_real: Array) -> Array:
    """Return the room that these arms [n] take up. Only those that `is_real` marks count."""
    spent = spent_by_arms(budget, cells, actions * is_real)
    if budget.counts_pulls:
        return jnp.stack([is_real.sum(dtype=jnp.int32) - spent[0], spent[0]])
    return spent


def ration(budget: Budget, room: Array, cells: Array, wishes: Array) -> Array:
    """Serve arms in turn, and return their actions [n].

    Each arm gets the action in `wishes` [n] while there is room for it. After that it rests, or is pulled
    if too many arms have rested already.
    """
    if budget.counts_pulls:
        return _ration_pulls(room, wishes)

    def serve(room: Array, cost: Array) -> tuple[Array, Array]:
        fits = (cost <= room).all()
        return jnp.where(fits, room - cost, room), fits

    _, is_served = lax.scan(serve, room, costs_of_arms(budget, cells, wishes))
    return jnp.where(is_served, wishes, 0)


def _ration_pulls(room: Array, wishes: Array) -> Array:
    """Find by bisection how many arms get their wish. That equals flipping actions from the last arm back."""
    n_arms = len(wishes)
    position = jnp.arange(n_arms, dtype=jnp.int32)

    def try_more(state: tuple[Array, Array], stride: Array) -> tuple[tuple[Array, Array], None]:
        granted, pulls = state
        more_granted = jnp.minimum(granted + stride, n_arms)
        more_pulls = total(jnp.where(position < more_granted, wishes, 0))
        fits = (more_pulls <= room[1]) & (more_granted - more_pulls <= room[0])
        return (jnp.where(fits, more_granted, granted), jnp.where(fits, more_pulls, pulls)), None

    strides = 1 << jnp.arange(n_arms.bit_length(), dtype=jnp.int32)[::-1]
    (granted, pulls), _ = lax.scan(try_more, (jnp.int32(0), jnp.int32(0)), strides)
    return jnp.where(position < granted, wishes, pulls < room[1])


def meet_budget(groups: Array, pulls: Array, n_pulls: Array, uniform: Array) -> Array:
    """Flip as few actions as it takes to pull exactly `n_pulls` arms, and return the new pulls [G, S].

    `groups` [G, S] are the arms and `pulls` [G, S] those of them that wish to be pulled. The last group is
    flipped first, in proportion across its states. `uniform` decides the rounding.
    """
    excess = total(total(pulls)) - n_pulls
    candidates = jnp.where(excess > 0, pulls, groups - pulls)
    from_the_back = running_total(candidates[::-1])
    flipped = front(from_the_back, jnp.zeros_like(pulls[0]), jnp.abs(excess), uniform)
    behind = from_the_back[::-1] - candidates
    return pulls - jnp.sign(excess) * jnp.clip(flipped - behind, 0, candidates)


def pull_lowest(budget: Budget, cells: Array, scores: Array, top: int, halvings: int) -> Array:
    """Return the actions [N] that pull the arms with the lowest `scores` [N]. Ties go to the first arms.

    `top` and `halvings` are as for `cutoff`.
    """
    n_arms = jnp.int32(len(scores))

    def count_below(limit: Array) -> Array:
        return (scores < limit).sum(dtype=jnp.int32)

    limit = cutoff(count_below, n_arms, most_pulls(budget), top, halvings)
    return ration(budget, full_room(budget, n_arms), cells, (scores < limit).astype(jnp.int32))


def pull_highest(budget: Budget, cells: Array, scores: Array, random_bits: Array | None = None) -> Array:
    """Return the actions [N] that pull the arms with the highest float32 `scores` [N], as far as they fit.

    If the budget need not be spent, an arm with a score of −∞ rests. Ties go as for `highest`.
    """
    is_wanted = scores > -jnp.inf if budget.at_most else True
    if budget.counts_pulls:
        return (highest(scores, most_pulls(budget), random_bits) & is_wanted).astype(jnp.int32)
    order = jnp.lexsort([-scores] if random_bits is None else [random_bits, -scores])
    wishes = jnp.broadcast_to(is_wanted, cells.shape).astype(jnp.int32)[order]
    actions = ration(budget, full_room(budget, jnp.int32(len(cells))), cells[order], wishes)
    return jnp.zeros_like(cells).at[order].set(actions)
