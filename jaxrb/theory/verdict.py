"""What theory promises for a model, in a sentence or two."""

import math

import numpy as np

from jaxrb.model.bandit import Bandit, departure
from jaxrb.theory.region import first_arms
from jaxrb.theory.relaxation import Relaxation

_MANY_ARMS = 10_000
_HALVES = "that halves when the number of arms N grows fourfold"
HORIZON_VERDICT = (
    "O(1/√N) gap: over a horizon, or with a discount, some policy comes that near the bound whether or not "
    "arms mix. lp-index, which takes each step's own index, usually does: measure it."
)


def verdict(bandit: Bandit, lp: Relaxation) -> str:
    dynamics, why_not_two_set = lp.dynamics, departure(bandit)
    if not dynamics.aperiodic_unichain:
        return (
            f"No promise: {dynamics.obstacle}, so the gap to the bound may stay however many arms there are."
        )
    if why_not_two_set:
        index_policy = "lp-index usually loses far less, with no promise: measure it"
        if np.count_nonzero(lp.price) > 1:
            index_policy = (
                "With several tight budgets, lp-index leaves a constant gap, however many arms there are"
            )
        return (
            f"O(1/√N) gap: {why_not_two_set}, so the paper's exponential rate is not promised. "
            "Each arm mixes under the LP's policy, so id, which follows it, has a gap to the bound "
            f"{_HALVES}. {index_policy}."
        )
    if dynamics.obstacle:
        return f"O(1/√N) gap: {dynamics.obstacle}, so two-set is only promised a gap to the bound {_HALVES}."

    promise = (
        "all three assumptions hold (aperiodic unichain, non-degenerate, locally stable), "
        "so two-set's gap to the bound falls like exp(−C·N) with the number of arms N."
    )
    arms = first_arms(lp)
    if arms < _MANY_ARMS:
        return f"Exponential gap: {promise}"
    rounded = round(arms, 1 - math.floor(math.log10(arms)))
    cause = "the LP is nearly degenerate" if dynamics.nearly_degenerate else "the region of no loss is small"
    return (
        f"Exponential gap, but only from about {rounded:{',.0f' if arms < 1e10 else '.1e'}} arms: {promise} "
        f"But {cause}, and with fewer arms the gap falls like 1/√N."
    )
