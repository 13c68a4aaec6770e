"""Does the 90% interval of `gain` cover the truth? Logs are simulated, fitted by arm, and compared."""

import sys
from typing import NamedTuple

import numpy as np

import jaxrb
from experiments.synthetic_log import scattered_arms, simulate_log

ARMS = 100
STEPS = 20
HORIZON = 20
# The concentration of the Dirichlet that the arms' rows scatter by, and whether a pull does anything.
TRUTHS = {
    "arms alike": (1e6, True),
    "mildly unlike": (10.0, True),
    "very unlike": (2.0, True),
    "pulls do nothing": (3.0, False),
}


class Repeat(NamedTuple):
    claimed: float
    drawn: float
    true: float
    is_covered: bool
    drawn_cost: float
    true_cost: float


def repeat(truth_name: str, seed: int, draws: int = 100) -> Repeat:
    closeness, pulls_matter = TRUTHS[truth_name]
    rng = np.random.default_rng([seed, list(TRUTHS).index(truth_name)])
    arms = scattered_arms(ARMS, rng, closeness)
    P = arms.P if pulls_matter else arms.P[:, :, [0, 0]]
    terms = {"P": P, "R": arms.R, "alpha": 0.2, "layout": "state-first"}
    log = simulate_log(jaxrb.Bandit(**terms), ARMS, STEPS, rng)
    fitted = jaxrb.fit(log, by="arm", alpha=0.2).bandit
    result = jaxrb.compare(fitted, ["lp-index"], horizon=HORIZON, draws=draws, seed=seed, max_seconds=1000)
    (row,) = result.rows

    # The true arms go on from where the log left them.
    truth = jaxrb.Bandit(**terms, start=fitted.start)
    planned, informed = (
        jaxrb.compare(truth, ["lp-index"], horizon=HORIZON, plan_with=plan) for plan in (fitted, None)
    )
    true, best = (one.bound - one.rows[0].gap - one.idle_reward for one in (planned, informed))
    claimed = result.bound - (row.gap or 0) - result.idle_reward
    return Repeat(
        claimed,
        row.gain,
        true,
        row.gain_low <= true <= row.gain_high,
        result.cost_of_not_knowing,
        best - true,
    )


def main(repeats: int = 50) -> None:
    print(
        "| truth | the fit claims | mean `gain` | true gain | intervals that cover it "
        "| cost of not knowing: drawn, true |"
    )
    for name in TRUTHS:
        mean = Repeat(*np.mean([repeat(name, seed) for seed in range(repeats)], 0))
        gains = f"{mean.claimed:.2f} | {mean.drawn:.2f} | {mean.true:.2f}"
        print(
            f"| {name} | {gains} | {mean.is_covered:.0%} | {mean.drawn_cost:.2f}, {mean.true_cost:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
