"""Say what each action does in each state of a fitted model."""

from dataclasses import dataclass

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.record import Record
from jaxrb.io.logs.read import Log


@dataclass(frozen=True, repr=False, kw_only=True)
class Effect(Record):
    """Holds what an action adds in a state to the mean reward of the next step, against resting.

    With types it is the mean over the log's arms in that state. The numbers are None if the log cannot show
    it.

    Attributes:
        state, action: the labels.
        crude: as the log stands.
        adjusted: with the fit's weights. It is the same if there are none.
        se: the standard error of that.
    """

    state: str
    action: str
    crude: float | None
    adjusted: float | None
    se: float | None


def changes(P: Floats, rewards: Floats) -> Floats:
    """Return what each action but resting adds [K, S, A − 1] to the next state's `rewards` [S]."""
    later = P @ (rewards - rewards.mean())
    return later[..., 1:] - later[..., :1]


def mean_changes(P: Floats, rewards: Floats, visits: Floats) -> Floats:
    """Return their mean [S, A − 1] over the types, which had these `visits` [K, S] to each state."""
    visits = visits + 1e-9
    return np.einsum("ksa,ks->sa", changes(P, rewards), visits / visits.sum(0))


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
