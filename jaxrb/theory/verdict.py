"""Put what theory promises for a model into a sentence or two."""

import math

import numpy as np

from jaxrb.theory.horizon.schedule import Schedule
from jaxrb.theory.lp.relaxation import Relaxation, rounding_period
from jaxrb.theory.meanfield.gap_constant import gap_constant
from jaxrb.theory.meanfield.region import onset_of_exponential_gap

_MANY_ARMS = 10_000
_SQUARE_ROOT_LAW = "that halves when the number of arms N grows fourfold"


def horizon_verdict(schedule: Schedule) -> str:
    """Return how the gap is promised to fall with N over a horizon, and which policies keep that promise."""
    promise = (
        "O(1/√N) gap: over a horizon, or with a discount, some policy comes that near the bound whether or "
        "not arms mix."
    )
    steps = np.flatnonzero(schedule.splits_several)
    if not steps.size:
        return f"{promise} lp-index, which takes each step's own index, usually does: measure it."
    others = f", and several in {len(steps) - 1:,} more" if len(steps) > 1 else ""
    return (
        f"{promise} The LP's plan splits {schedule.is_split[steps[0]].sum()} states between actions in step "
        f"{steps[0]}{others}, so a fixed order of the states may lose a constant. lp-index and lp-update "
        "follow the plan there."
    )


def verdict(lp: Relaxation) -> str:
    """Return how the gap is promised to fall with N in the long run, and why."""
    dynamics = lp.dynamics
    if not dynamics.aperiodic_unichain:
        return (
            f"No promise: {dynamics.obstacle}, so the gap to the bound may stay however many arms there are."
        )
    on_lp_index = ""
    if np.count_nonzero(lp.price) > 1:
        on_lp_index = (
            " With several tight budgets, lp-index leaves a constant gap, however many arms there are."
        )
    if not dynamics.is_identical:
        return (
            f"O(1/√N) gap: {dynamics.obstacle}, so the paper's exponential rate is not promised. "
            "Each arm mixes under the LP's policy, so id, which follows it, has a gap to the bound "
            f"{_SQUARE_ROOT_LAW}."
        ) + (on_lp_index or " lp-index usually loses far less, with no promise: measure it.")
    if not dynamics.can_be_linearised:
        return (
            f"O(1/√N) gap or better: {dynamics.obstacle}. Each arm mixes under the LP's policy, so id, which "
            f"follows it, has a gap to the bound {_SQUARE_ROOT_LAW}. lp-index may lose far less: measure it."
        )
    if dynamics.obstacle:
        promise = f"two-set is only promised a gap to the bound {_SQUARE_ROOT_LAW}"
        return f"O(1/√N) gap: {dynamics.obstacle}, so {promise}.{_on_the_best_gap(lp)}{on_lp_index}"
    return _with_all_assumptions(lp) + on_lp_index


def _on_the_best_gap(lp: Relaxation) -> str:
    """Say how much of the gap no policy avoids, if the model is unstable."""
    if lp.dynamics.locally_stable is not False:
        return ""
    constant, reason = gap_constant(lp)
    if constant is None:
        return f" How much of it no policy avoids is not known: {reason}."
    return (
        f" As N grows, the best policy's gap approaches {constant:.3g}/√N, and sddp is made to come near "
        "that. It is a limit, and not a bound at any one N."
    )


def _with_all_assumptions(lp: Relaxation) -> str:
    period = rounding_period(lp)
    order, law = ("Exponential", "exp(−C·N)") if period else ("O(1/N)", "1/N")
    promise = (
        "all three assumptions hold (aperiodic unichain, non-degenerate, locally stable), "
        f"so two-set's gap to the bound falls like {law} with the number of arms N."
    )
    if period is None:
        promise += " What is left comes from rounding the LP's plan to whole arms."
    elif period > 1:
        promise += f" That is for multiples of {period}: at other N, rounding to whole arms leaves O(1/N)."
    arms = onset_of_exponential_gap(lp)
    if arms < _MANY_ARMS:
        return f"{order} gap: {promise}"
    rounded = round(arms, 1 - math.floor(math.log10(arms)))
    is_near = lp.dynamics.nearly_degenerate
    cause = "the LP is nearly degenerate" if is_near else "arms lose nothing only very near the LP's solution"
    return (
        f"{order} gap, but only from about {rounded:{',.0f' if arms < 1e10 else '.1e'}} arms: {promise} "
        f"But {cause}, and with fewer arms the gap falls like 1/√N."
    )
