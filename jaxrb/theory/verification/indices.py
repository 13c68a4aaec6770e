"""Check Whittle indices against their definition, and an index policy's list against the LP."""

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.model.transitions import DenseTransitions
from jaxrb.model.views import transitions
from jaxrb.theory.lp.chains import relative_values
from jaxrb.theory.lp.graphs import distances, links_under, possible_moves
from jaxrb.theory.lp.numbering import ScaledTypes
from jaxrb.theory.problem import Problem

# The shares of a state's terms by which its actions may fail to tie, and by which the worse may be taken.
_TIE = 1e-6
_ORDER = 1e-3
_SAME_PRICE = 2e-7
# With a longer way to its fullest state a chain all but splits, and float64 cannot evaluate it.
_LONGEST_WAY = 1e7
# Each price costs S³ operations and some overhead. So many are spent in all, but every type gets one price.
_MOST_WORK = 1e6
_OVERHEAD = 12**3
_FEWEST_PRICES = 3
_LEAST_GAIN = 1e-7


def refuted_types(arms: ScaledTypes, index: Floats, discount: float, resolution: Floats) -> Flags:
    """Return the types [K] whose `index` [K, S] is shown to be wrong.

    At the price of a state's index, the policy that pulls in the states with no lower index is evaluated
    afresh. The two actions must tie in that state, and the policy must be best in all the others. A price
    counts as at least a type's `resolution` [K]. In a large model the prices are a sample.
    """
    kind, state = _sample(index)
    if not kind.size:
        return np.zeros(len(index), bool)
    arms = arms._replace(P=DenseTransitions(arms.P.array()))
    price = index[kind, state]
    size = np.abs(price) + resolution[kind]

    def advantages(rows: Flags | slice, side: int) -> tuple[Floats, Flags]:
        pulls = index[kind[rows]] > (price + side * _SAME_PRICE * size)[rows, None]
        shares = _advantages(arms.only(kind[rows]), pulls, price[rows], size[rows], discount)
        own = np.take_along_axis(shares, state[rows, None], 1)[:, 0]
        return own, np.asarray((np.where(pulls, -shares, shares) > _ORDER).any(1))

    own, is_wrong = advantages(slice(None), side=-1)
    is_wrong |= own < -_TIE
    # Where two classes of states earn the same, the advantage can jump past 0 with no tie.
    if (jumps := own > _TIE).any():
        own, is_not_best = advantages(jumps, side=1)
        is_wrong[jumps] |= is_not_best | (own > _TIE)
    return np.bincount(kind, is_wrong, len(index)) > 0


def _advantages(
    arms: ScaledTypes, pulls: Flags, price: Floats, price_size: Floats, discount: float
) -> Floats:
    """Return what a pull gains [n, S] under the policies `pulls` [n, S], as a share of its terms' sizes.

    It is 0 where a pull is forbidden, and where float64 cannot tell.
    """
    P = arms.P.array()
    payoff = np.stack([arms.reward, arms.spend[..., 0]], 3)
    chains, earned = (np.where(pulls[..., None], part[:, :, 1], part[:, :, 0]) for part in (P, payoff))
    values, way = relative_values(chains, earned, discount)
    change = discount * (P[:, :, 1] - P[:, :, 0])
    at_once = payoff[:, :, 1] - payoff[:, :, 0]
    reward, spend = np.moveaxis(at_once + change @ values, 2, 0)
    reward_terms, spend_terms = np.moveaxis(np.abs(at_once) + np.abs(change) @ np.abs(values), 2, 0)
    terms = reward_terms + price_size[:, None] * spend_terms
    is_known = arms.allowed[..., 1] & (way < _LONGEST_WAY)[:, None]
    return np.divide(reward - price[:, None] * spend, terms, out=np.zeros(terms.shape), where=is_known)


def never_acts(problem: Problem, cells: Ints) -> bool:
    """Return whether a policy that acts only in these `cells` [n] never does, though the LP gains by it."""
    is_start = problem.mean_start > 0
    if not problem.budget.at_most or is_start.ravel()[cells].any():
        return False
    resting = transitions(problem.model).of_actions(np.zeros(1, int))
    steps = distances(links_under(possible_moves(resting, 0)), is_start).ravel()
    if (steps[cells] < problem.criterion.steps).any():
        return False
    occupancy = problem.schedule.occupancy[..., np.repeat(problem.counts, problem.n_states) > 0]
    gain = problem.bound - problem.idle_reward
    return bool(occupancy[:, 1:].any() and gain > _LEAST_GAIN * (problem.reward_range + abs(problem.bound)))


def _sample(index: Floats) -> tuple[Ints, Ints]:
    """Return the types and the states [n] to check: those with a finite index, or a spread by size."""
    n_types, n_states = index.shape
    affordable = int(_MOST_WORK / (n_types * (n_states**3 + _OVERHEAD)))
    n_prices = min(max(affordable, -(-_FEWEST_PRICES // n_types)), n_states)
    is_finite = np.isfinite(index)
    by_size = np.argsort(np.where(is_finite, np.abs(index), np.inf), axis=1)
    last = np.maximum(is_finite.sum(1, keepdims=True) - 1, 0)
    places = np.rint(np.linspace(0, 1, n_prices) * last).astype(int)
    is_chosen = np.zeros(index.shape, bool)
    np.put_along_axis(is_chosen, np.take_along_axis(by_size, places, 1), True, 1)
    kind, state = np.nonzero(is_chosen & is_finite)
    return kind, state
