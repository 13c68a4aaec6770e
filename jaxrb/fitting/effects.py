"""Say what each action does in each state of a fitted model."""

from dataclasses import dataclass

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.record import Record
from jaxrb.io.logs.read import Log


@dataclass(frozen=True, kw_only=True)
class Effect(Record):
    """Holds what an action adds in a state to the mean reward of the next step, against resting.

    The numbers are None if the log cannot show
    it.

    Attributes:
        state, action: the labels.
        crude: as the log stands, with all arms pooled.
        adjusted: with the fit's weights, and within its types. It is the same if the fit has neither.
        se: the standard error of that.
    """

    state: str
    action: str
    crude: float | None
    adjusted: float | None
    se: float | None


def effect_records(log: Log, crude: Floats, adjusted: Floats, se: Floats) -> list[Effect]:
    """Return a record for each entry of the arrays [S, A − 1], in which NaN is what the log cannot show."""
    tables = {"crude": crude, "adjusted": adjusted, "se": np.where(np.isnan(adjusted), np.nan, se)}
    return [
        Effect(
            state=log.states[state],
            action=log.actions[action + 1],
            **{
                name: None if np.isnan(one[state, action]) else float(one[state, action])
                for name, one in tables.items()
            },
        )
        for state, action in np.ndindex(crude.shape)
    ]
