"""Made-up logs of a programme of calls, each with a known truth. No real person is in them.

A patient is lapsed, which earns 0, or engaged, which earns 1. In most kinds of log, staff do not call at
random.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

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


FEATURES = ["age", "own_phone", "noise1", "noise2", "noise3"]


def patients(rng: np.random.Generator, n_arms: int) -> pd.DataFrame:
    """People with the FEATURES, of which only the first two bear on anything."""
    traits = {"age": rng.integers(18, 80, n_arms), "own_phone": rng.integers(2, size=n_arms)}
    return pd.DataFrame(traits | dict(zip(FEATURES[2:], rng.normal(size=(3, n_arms)).round(2), strict=True)))


def true_rows(who: pd.DataFrame) -> np.ndarray:
    """Their P [N, S, A, S], with lapsed first. The young, and those with their own phone, respond most."""
    years = (who.age.to_numpy() - 49) / 18
    at_rest = np.add.outer(0.3 * years, [-1.4, 1.2])
    called = at_rest + (0.3 - 0.5 * years + 0.6 * who.own_phone.to_numpy())[:, None]
    engaged = expit(np.stack([at_rest, called], 2))
    return np.stack([1 - engaged, engaged], 3)


def log_of(who: pd.DataFrame, P: np.ndarray, rng: np.random.Generator, n_weeks: int = 26) -> pd.DataFrame:
    """A log of these people, in which a fifth are called at random each week."""
    arms = np.arange(len(who))
    state = rng.integers(2, size=len(who))
    weeks = []
    for week in range(n_weeks):
        action = (rng.random(len(who)) < 0.2).astype(int)
        weeks.append(who.assign(arm=arms, time=week, state=state, action=action))
        state = (rng.random(len(who)) < P[arms, state, action, 1]).astype(int)
    return pd.concat(weeks, ignore_index=True)
