"""A bandit at one N: the whole budget, and the LP that belongs to that budget."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxrb.model.bandit import Bandit, kernel, require_bandit, whole_budget
from jaxrb.model.errors import whole_number
from jaxrb.model.limits import MAX_COUNT_ARMS
from jaxrb.theory.relaxation import Relaxation, relax


@dataclass(frozen=True, eq=False)
class Problem:
    bandit: Bandit
    arms: int
    budget: int
    lp: Relaxation

    @property
    def size(self) -> int:
        return len(self.bandit.states)

    @property
    def warnings(self) -> list[str]:
        notes, wanted = list(self.bandit.warnings), self.bandit.alpha * self.arms
        if abs(wanted - self.budget) > 1e-11 * wanted:
            notes.append(
                f"αN = {wanted:.12g} is not whole, so the budget is {self.budget} "
                f"and the bound is that of α = {self.lp.alpha:.6g}."
            )
        return notes

    def is_lossless(self) -> bool:
        """True if no policy can lose: every action that an arm could take for ever is free of cost."""
        edges = kernel(self.bandit) > 0
        edges[1] &= self.budget > 0
        with_source = np.zeros((self.size + 1, self.size + 1), bool)
        with_source[:-1, :-1], with_source[-1, :-1] = edges.any(0), self.bandit.start > 0
        reached = breadth_first_order(with_source, self.size, return_predecessors=False)
        lasting = edges.any(2) & np.isin(np.arange(self.size), reached)
        while True:
            _, part = connected_components((edges & lasting[..., None]).any(0), connection="strong")
            leaving = lasting & (edges & (part[:, None] != part)).any(2)
            if not leaving.any():
                return not self.lp.cost[lasting].any()
            lasting &= ~leaving


def pose(bandit: Bandit, arms: object, budget: object = None) -> Problem:
    """The problem with `arms` arms. The budget is ⌊αN⌋ unless one is given."""
    require_bandit(bandit)
    count = whole_number("arms", arms, 1, MAX_COUNT_ARMS)
    pulls = whole_budget(bandit.alpha, count) if budget is None else whole_number("budget", budget, 0, count)
    return Problem(bandit, count, pulls, relax(bandit, pulls / count))


def pose_limit(bandit: Bandit) -> Problem:
    """The problem for very many arms, where the budget's share is α itself."""
    return Problem(
        bandit, MAX_COUNT_ARMS, math.ceil(bandit.alpha * MAX_COUNT_ARMS), relax(bandit, bandit.alpha)
    )
