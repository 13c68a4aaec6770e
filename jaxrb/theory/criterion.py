"""What a policy is judged by: its long-run mean reward, or its total reward over a horizon."""

import math
from dataclasses import dataclass

import numpy as np

from jaxrb.base.arguments import option, positive_number, whole_number
from jaxrb.base.arrays import Floats
from jaxrb.base.errors import InputError
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.model.views import transitions
from jaxrb.theory.lp.numbering import canonical_form

MAX_HORIZON = 10_000
# A discount alone stands for the horizon at which a step weighs this little.
_NEGLIGIBLE_WEIGHT = 1e-9
# It goes on until even the largest reward would add only this share of what the heaviest step can.
_NEGLIGIBLE_STEP = 1e-6
# The most that a horizon's steps times the non-zeros of P may be.
_MOST_WORK = 5 * 10**7


@dataclass(frozen=True)
class LongRun:
    """Judges by the mean reward per arm and step. It has one step, which goes on for ever."""

    stated: None = None
    discount: None = None
    steps = math.inf
    weights = np.ones(1)
    draws_start = False
    unit = "per arm and per step"


class FirstSteps(LongRun):
    """Judges the first steps of many paths by the costs of the long run, as `regret` does."""

    draws_start = True


@dataclass(frozen=True)
class Horizon:
    """Judges by the total reward per arm over so many `steps`, with step t weighted by `discount`**t.

    `stated` is the horizon that the user gave, which is None for a discount alone. The start matters here, so
    each path draws its own.
    """

    steps: int
    discount: float
    stated: int | None
    draws_start = True
    unit = "per arm in total"

    @property
    def weights(self) -> Floats:
        """The weight of each step [T]."""
        return np.power(self.discount, np.arange(self.steps), dtype=float)

    @property
    def tail(self) -> float:
        """The weight of all the steps that are left out."""
        return 0.0 if self.stated else self.discount**self.steps / (1 - self.discount)


Criterion = LongRun | Horizon


def read_criterion(model: Bandit, horizon: object, discount: object) -> Criterion:
    """Check the user's `horizon` and `discount`. With neither, the criterion is the long run."""
    if horizon is None and discount is None:
        if source_of(model).max_uses:
            raise InputError(
                "with max_uses arms run out of uses in the long run, "
                f"so give a {option('horizon')} or a {option('discount')}"
            )
        return LongRun()
    rate = 1.0 if discount is None else positive_number("discount", discount)
    if rate > 1 or (rate == 1 and horizon is None):
        raise InputError(f"discount must be below 1, or at most 1 with a horizon, not {discount}")
    stated = None if horizon is None else whole_number("horizon", horizon, 1, MAX_HORIZON)
    steps = stated or math.ceil(math.log(_NEGLIGIBLE_WEIGHT) / math.log(rate))
    longest = min(_MOST_WORK // transitions(model).n_nonzeros, MAX_HORIZON)
    if steps > longest:
        asked = (
            f"a horizon of {steps:,} steps"
            if stated
            else f"a discount of {rate:g} needs {steps:,} steps, which"
        )
        raise InputError(f"{asked} is too large an LP: this model can have a horizon of at most {longest:,}")
    return Horizon(stated or _with_late_costs(model, rate, steps, longest), rate, stated)


def _with_late_costs(model: Bandit, discount: float, steps: int, longest: int) -> int:
    """Return the `steps`, or more if a reward that takes long to reach could still count after them."""
    size = np.abs(model.R - canonical_form(model).origin).max(2)
    shares = model.counts[:, None] / model.counts.sum() * model.start.reshape(size.shape)
    worst = size
    heaviest_step = 0.0
    for time in range(longest):
        heaviest_step = max(heaviest_step, discount**time * float((shares * worst).sum()))
        is_covered = discount ** max(time, steps) * size.max() <= _NEGLIGIBLE_STEP * heaviest_step
        if is_covered or (time >= max(steps, size.shape[1]) and not heaviest_step):
            return max(time, steps) if is_covered else steps
        worst = transitions(model).expected(worst).max(2)
    return longest
