"""Write the manual's synthetic logs, and the states of a last week. No real person is in it."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import jaxrb
from experiments.programmes import programme

EXAMPLES = Path(__file__).resolve().parent.parent / "jaxrb/examples"
STATES = ("lapsed", "wavering", "engaged")
# [state, action, next state]. A call helps most with those who are wavering.
TYPICAL = np.array(
    [
        [[0.85, 0.10, 0.05], [0.70, 0.20, 0.10]],
        [[0.40, 0.45, 0.15], [0.10, 0.35, 0.55]],
        [[0.05, 0.20, 0.75], [0.03, 0.12, 0.85]],
    ]
)


def scattered_arms(arms: int, rng: np.random.Generator, closeness: float = 8.0) -> jaxrb.Bandit:
    """Arms whose rows scatter around the typical ones, by a Dirichlet of this concentration."""
    weights = rng.gamma(closeness * TYPICAL, size=(arms, *TYPICAL.shape))
    P = weights / weights.sum(3, keepdims=True)
    return jaxrb.Bandit(P=P, R=[0, 0.5, 1], alpha=0.2, states=STATES, layout="state-first", name="scattered")


def simulate_log(
    bandit: jaxrb.Bandit, arms: int, steps: int, rng: np.random.Generator, noise: float = 0.0
) -> dict[str, np.ndarray]:
    """A log's columns, by numbers. Each arm is pulled with the chance α, and rewards have normal `noise`."""
    kind = np.repeat(np.arange(len(bandit.types)), bandit.counts * arms // bandit.counts.sum())
    state = rng.integers(len(bandit.states), size=arms)
    weeks = []
    for step in range(steps):
        action = (rng.random(arms) < bandit.alpha).astype(int)
        reward = bandit.R[kind, state, action] + noise * rng.standard_normal(arms)
        weeks.append([np.arange(arms), np.full(arms, step), kind, state, action, reward])
        state = (rng.random((arms, 1)) > bandit.P[kind, state, action].cumsum(1)[:, :-1]).sum(1)
    names = ("arm", "time", "type", "state", "action", "reward")
    return {
        name: np.concatenate(column) for name, column in zip(names, zip(*weeks, strict=True), strict=True)
    }


def write_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])


def traits_of(bandit: jaxrb.Bandit, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Features for these arms and a newcomer. Calls help the young most, and those with a phone."""
    effect = ((bandit.P1 - bandit.P0) @ bandit.R0[0]).mean(1)
    response = np.append((effect - effect.mean()) / effect.std(), 1.5)
    return {
        "age": (50 - 13 * response + rng.normal(0, 4, len(response))).clip(18, 90).astype(int),
        "own_phone": np.where(response + rng.normal(0, 1, len(response)) > -0.5, "yes", "no"),
        "region": rng.choice(["north", "south"], len(response)),
    }


def main(folder: Path = EXAMPLES) -> None:
    rng = np.random.default_rng(0)
    patients = scattered_arms(100, rng)
    log = simulate_log(patients, 100, 21, rng)
    traits = traits_of(patients, rng)
    names = np.char.add("p", np.char.zfill(log["arm"].astype(str), 3))
    states = np.array(STATES)[log["state"]]
    weeks = (np.datetime64("2025-01-06") + 7 * log["time"]).astype(str)
    past = {
        "patient": names,
        "week": weeks,
        "state": states,
        "action": np.array(["none", "call"])[log["action"]],
    } | {name: column[log["arm"]] for name, column in traits.items()}
    is_past = log["time"] < 20
    write_csv(folder / "synthetic-calls.csv", {name: column[is_past] for name, column in past.items()})
    now = {"arm": np.append(names[~is_past], "p100"), "state": np.append(states[~is_past], "wavering")}
    reachable = np.where(rng.random(len(now["arm"])) < 0.9, "yes", "no")
    write_csv(folder / "synthetic-today.csv", now | traits | {"reachable": reachable})
    programme("column", 0, 200, 20).to_csv(folder / "synthetic-chosen.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
