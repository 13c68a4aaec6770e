"""Put the model in an order of its own, so that no result depends on how the user numbered the states.

Solvers break ties by position. So the states are first sorted by a signature that renumbering
leaves alone, and identical types are merged. Every solver works on that form, and `restore` takes
its answer back to the user's numbering.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit
from jaxrb.model.transitions import DenseTransitions, Transitions
from jaxrb.model.views import transitions
from jaxrb.theory.lp.scale import least_ordinary_reward, spans_many_orders

Hashes = NDArray[np.uint64]

# Numbers count as equal if they fall in one cell of these grids. The odd factor keeps short
# decimals away from the cells' edges, where the last bit would decide.
_COARSE = 2**30 * np.e / 3
_FINE = 2**44 * np.e / 3
# Two rewards in one cell still differ, if they are this many cells apart on a grid of their own size.
_DISTINCT = 1e3


class ScaledTypes(NamedTuple):
    """Holds types of arm for a solver: `P`, `reward` and `allowed` [K, S, A], and `spend` [K, S, A, B].

    Ordinary rewards and costs are scaled to [0, 1], so that no tolerance depends on their units. A penalty
    lies far below 0.
    """

    P: Transitions
    reward: Floats
    spend: Floats
    allowed: Flags

    def only(self, types: np.ndarray | slice) -> "ScaledTypes":
        """Return these `types` alone."""
        return ScaledTypes(self.P.only(types), self.reward[types], self.spend[types], self.allowed[types])


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """Holds a model in its own order.

    Attributes:
        arms: each distinct type once.
        kind: [K] the distinct type that each of the user's types is.
        place: [K, S] where each of the user's states stands in it.
        rewards: the rewards of `arms`, in the user's units.
        least_reward, reward_range: the lowest ordinary reward, and the highest less that. They were taken
            to 0 and 1.
        cost_range: [B] what each budget's costs were divided by.
    """

    arms: ScaledTypes
    kind: Ints
    place: Ints
    rewards: Floats
    least_reward: float
    reward_range: float
    cost_range: Floats

    def restore(self, table: np.ndarray) -> np.ndarray:
        """Rearrange `table` [distinct types, places, ...] as the user's [K, S, ...]."""
        return table[self.kind[:, None], self.place]

    @property
    def origin(self) -> float:
        """The ordinary reward that is nearest to 0, or 0 itself. Subtracting it costs no reward a digit."""
        return float(np.clip(0, self.least_reward, self.rewards.max()))

    @cached_property
    def from_origin(self) -> ScaledTypes:
        """The `arms`, with rewards that count from the `origin`."""
        return self.arms._replace(reward=(self.rewards - self.origin) / self.reward_range)

    @cached_property
    def is_wide(self) -> Flags:
        """Which distinct types have rewards that are many orders of magnitude below the range."""
        return spans_many_orders(self.from_origin.reward)

    @property
    def cell_rank(self) -> Ints:
        """The rank [cells] that settles the last ties between cells. Only identical ones share a rank."""
        return (self.kind[:, None] * self.place.shape[1] + self.place).ravel()


@kept_with_owner(1)
@phase("ordering the states")
def canonical_form(bandit: Bandit) -> CanonicalForm:
    """Sort the states of each type by their signatures, and merge the types that are then equal."""
    least_reward = least_ordinary_reward(bandit.R)
    reward_range = float(bandit.R.max() - least_reward) or 1.0
    cost_range = bandit.costs.max((1, 2, 3))
    cost_range = np.where(cost_range > 0, cost_range, 1.0)
    spend = np.moveaxis(bandit.costs, 0, -1) / cost_range
    given = ScaledTypes(transitions(bandit), (bandit.R - least_reward) / reward_range, spend, bandit.allowed)
    types, n_states, _ = given.reward.shape
    colours = _local_hashes(given, bandit.R, _COARSE)
    order = np.argsort(_signatures(colours, given.P, bandit.start.reshape(types, n_states)), 1, "stable")
    rows = np.arange(types)[:, None], order
    arms = ScaledTypes(given.P.renumbered(order), given.reward[rows], spend[rows], bandit.allowed[rows])
    local = _local_hashes(arms, bandit.R[rows], _FINE)
    digest = _digest_of_moves(_chance_hashes(arms.P, _FINE)) + _digest(local)
    _, first, kind = np.unique(digest, return_index=True, return_inverse=True)
    place = np.argsort(order, axis=1)
    rewards = bandit.R[rows][first]
    return CanonicalForm(arms.only(first), kind, place, rewards, least_reward, reward_range, cost_range)


def _signatures(colours: Hashes, P: Transitions, start: Floats) -> Hashes:
    """Return a different number [K, S] for each state of a type, by colour refinement.

    A state's colour begins as a hash of its rewards and costs, and takes in the colours of the states
    that it leads to and comes from until no more can be told apart. Twins are then split by their
    share of the start, and last of all by singling one out, which also splits those that it leads to.
    """
    links = _chance_hashes(P, _COARSE)
    colours = _refined(colours, links)
    colours = _refined(colours + _hashes(start, _COARSE) * _twins(colours), links)
    while (twins := _twins(colours)).any():
        types = np.flatnonzero(twins.any(1))
        chosen = np.where(twins[types], colours[types], np.iinfo(np.uint64).max).argmin(1)
        colours[types, chosen] += np.uint64(1)
        colours = _refined(colours, links)
    return colours


def _refined(colours: Hashes, links: Transitions) -> Hashes:
    types = np.flatnonzero(_twins(colours).any(1))
    while types.size:
        before = _mixed(colours[types])
        moves = links if types.size == len(colours) else links.only(types)
        leads_to = moves.expected(before)
        each_action = np.eye(moves.shape[2], dtype=np.uint64)
        comes_from = np.stack([moves.arrivals(before[..., None] * action) for action in each_action], 2)
        after = before + _digest(np.concatenate([leads_to, comes_from], 2), keep=2)
        colours[types] = after
        types = types[(_distinct(after) > _distinct(before)) & _twins(after).any(1)]
    return colours


def _distinct(colours: Hashes) -> Ints:
    return np.count_nonzero(np.diff(np.sort(colours, 1), axis=1), axis=1)


def _twins(colours: Hashes) -> NDArray[np.bool_]:
    """Return which states [K, S] share their colour with another of their type."""
    order = np.argsort(colours, axis=1)
    is_repeated = np.pad(np.diff(np.take_along_axis(colours, order, 1), axis=1) == 0, ((0, 0), (1, 1)))
    twins = np.empty(colours.shape, bool)
    np.put_along_axis(twins, order, is_repeated[:, :-1] | is_repeated[:, 1:], 1)
    return twins


def _local_hashes(arms: ScaledTypes, R: Floats, grid: float) -> Hashes:
    """Hash each state's rewards and costs [K, S]. `R` [K, S, A] holds the rewards before they were scaled."""
    # A penalty goes by its logarithm, and a forbidden action spends what no other can.
    reward = np.where(arms.reward < -1, -1 - np.log(np.maximum(-arms.reward, 1)), arms.reward)
    spend = np.where(arms.allowed[..., None], arms.spend, -1)
    hashes = _hashes(np.concatenate([reward[..., None], spend], 3), grid)
    hashes[..., 0] += _mixed(_ranks_in_cells(R, hashes[..., 0], grid))
    return _digest(hashes, keep=2)


def _ranks_in_cells(R: Floats, cell: Hashes, grid: float) -> Hashes:
    """Number from 0 the different rewards `R` [K, S, A] that share a `cell` [K, S, A] of the `grid`.

    If the rewards span many orders of magnitude, all the small ones fall in one cell.
    """
    order = np.argsort(R, axis=None)
    rewards = R.ravel()[order]
    is_different = np.diff(rewards, prepend=rewards[0]) > _DISTINCT / grid * np.abs(rewards)
    count = np.cumsum(is_different, dtype=np.uint64)
    begins_cell = np.diff(cell.ravel()[order], prepend=np.uint64(0)) != 0
    ranks = np.empty(R.size, np.uint64)
    ranks[order] = count - np.maximum.accumulate(count * begins_cell)
    return ranks.reshape(R.shape)


def _chance_hashes(P: Transitions, grid: float) -> Transitions:
    """Hash P on a logarithmic grid, since a leak of 1e-8 differs from one of 1e-12. 0 hashes to 0."""
    return P.mapped(
        lambda chances: _hashes(np.log(chances, out=np.ones_like(chances), where=chances > 0) - 1, grid / 64)
    )


def _digest_of_moves(hashes: Transitions) -> Hashes:
    """Return the `_digest` [K] of each type's hashes [S, A, S], to which the zeros add nothing."""
    if isinstance(hashes, DenseTransitions):
        return _digest(hashes.array().view(np.uint64))
    _, n_states, n_actions = hashes.shape
    entries = hashes.rows.tocoo()
    position = entries.row.astype(np.int64) % (n_states * n_actions) * n_states + entries.col
    weighted = entries.data * _weights(position.astype(np.uint64))
    return _mixed(np.add.reduceat(weighted, hashes.rows.indptr[: -1 : n_states * n_actions]))


def _hashes(numbers: Floats, grid: float) -> Hashes:
    return _mixed(np.rint(numbers * grid).astype(np.int64).view(np.uint64))


def _digest(hashes: Hashes, keep: int = 1) -> Hashes:
    """Combine all but the first `keep` axes into one hash, in which every position counts differently."""
    flat = hashes.reshape(*hashes.shape[:keep], -1)
    return _mixed(flat @ _weights(np.arange(flat.shape[-1], dtype=np.uint64)))


def _weights(positions: Hashes) -> Hashes:
    return _mixed(positions + np.uint64(1)) | np.uint64(1)


def _mixed(numbers: Hashes) -> Hashes:
    """Scramble the bits of each number, by SplitMix64's finaliser."""
    numbers = (numbers ^ numbers >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ numbers >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return numbers ^ numbers >> np.uint64(31)
