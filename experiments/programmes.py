"""Made-up logs of a programme of calls, each with a known truth. No real person is in them.

A patient is lapsed, which earns 0, or engaged, which earns 1. In most kinds of log, staff do not call at
random.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

REWARDS = {"lapsed": 0, "engaged": 1}


class Kind(NamedTuple):
    """Says what a call `adds` to the chance of being engaged, and whom staff prefer.

    They call half of those who are `favoured`, and 7% of the others. The favoured do better anyway, or with a
    `sign` of −1 worse. The log says who they are only if it has a `column`.
    """

    story: str
    adds: float = 0.0
    favoured: str | None = None
    column: str | None = None
    sign: int = 1


KINDS = {
    "fair": Kind("calls are random, and help", 0.1),
    "null": Kind("calls are random, and do nothing"),
    "spell": Kind("calls go to the newly lapsed, who often return by themselves", favoured="newly lapsed"),
    "season": Kind("calls are made in the good season", favoured="middle third"),
    "column": Kind("calls go to those who opened the app that week", favoured="weekly", column="opened_app"),
    "trait": Kind("calls go to those who have a carer", favoured="lasting", column="has_carer"),
    "sickest": Kind("calls help, but go to those at high risk", 0.1, "weekly", "high_risk", sign=-1),
    "fading": Kind("calls help in the first half of the log alone", 0.2),
    "quitting": Kind("calls help, but a tenth of those who are called never come back", 0.1),
}


def programme(name: str, seed: int, n_arms: int = 400, n_weeks: int = 26) -> pd.DataFrame:
    kind = KINDS[name]
    rng = np.random.default_rng([seed, list(KINDS).index(name)])
    engaged = rng.random(n_arms) < 0.5
    has_trait = rng.random(n_arms) < 0.4
    changed_in = np.zeros(n_arms)
    stays = np.full(n_arms, True)
    weeks = []
    for week in range(n_weeks):
        favoured = {
            "newly lapsed": ~engaged & (week - changed_in < 2),
            "middle third": np.full(n_arms, n_weeks <= 3 * week < 2 * n_weeks),
            "lasting": has_trait,
        }.get(kind.favoured, rng.random(n_arms) < 0.3)
        called = rng.random(n_arms) < (np.where(favoured, 0.5, 0.07) if kind.favoured else 0.2)
        rows = pd.DataFrame(
            {
                "arm": np.arange(n_arms),
                "time": week,
                "state": np.array(list(REWARDS))[engaged.astype(int)],
                "action": np.array(["none", "call"])[called.astype(int)],
            }
        )
        if kind.column:
            rows[kind.column] = favoured.astype(int)
        weeks.append(rows[stays])

        chance = 0.2 + (0.6 if kind.sign > 0 else 0.55) * engaged
        if kind.favoured:
            chance += kind.sign * np.where(favoured, 0.17, -0.1)
        if name != "fading" or 2 * week < n_weeks:
            chance += kind.adds * called
        if name == "quitting":
            stays &= rng.random(n_arms) > np.where(called, 0.1, 0.005)
        after = rng.random(n_arms) < chance
        changed_in[after != engaged] = week + 1
        engaged = after
    return pd.concat(weeks, ignore_index=True)
