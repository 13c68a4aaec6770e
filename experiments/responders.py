"""What do features gain, on newcomers and on long logs, and do the intervals of such a fit cover?"""

import sys

import numpy as np
from scipy.special import expit, logit

import jaxrb
from experiments.programmes import FEATURES, log_of, patients, true_rows
from jaxrb.model.views import fit_of

HORIZON = 20
BUDGETS = [40, 80]
TERMS = {"alpha": 0.2, "at_most": True}


def model(P: np.ndarray, start: np.ndarray | None = None) -> jaxrb.Bandit:
    return jaxrb.Bandit(
        P=P, R=np.broadcast_to([[0, 0], [1, 1]], P.shape[:3]), start=start, layout="state-first", **TERMS
    )


def fitted(log: object, **options: object) -> jaxrb.Bandit:
    return jaxrb.fit(log, rewards={0: 0, 1: 1}, **TERMS, **options).bandit


def true_gain(truth: jaxrb.Bandit, plan: jaxrb.Bandit, budget: int | None = None) -> float:
    result = jaxrb.gap(truth, "lp-index", plan_with=plan, budget=budget, horizon=HORIZON, seeds=256)
    resting = truth.start
    idle = 0.0
    for _ in range(HORIZON):
        idle += resting[:, 1].mean()
        resting = np.einsum("ks,kst->kt", resting, truth.P0)
    return result.bound - result.gap - idle


def on_newcomers(seed: int) -> list[float]:
    """What 200 people with no log gain by the pooled fit, the noise alone, all features, and the truth."""
    rng = np.random.default_rng(seed)
    who, new = patients(rng, 400), patients(rng, 200)
    log = log_of(who, true_rows(who), rng)
    truth = model(true_rows(new))
    plans = []
    for names in (None, FEATURES[2:], FEATURES):
        bandit = fitted(log, features=names)
        features = fit_of(bandit).features
        plans.append(model(features.rows(new[names].to_numpy(float).T)) if features else bandit)
    return [true_gain(truth, plan) for plan in (*plans, truth)]


def on_long_logs(seed: int) -> list[float]:
    """What a fit by arm and one with features gain, where people also differ in ways that no column shows."""
    rng = np.random.default_rng(seed)
    who = patients(rng, 200)
    engaged = expit(logit(true_rows(who)[..., 1]) + rng.normal(0, 0.5, (200, 1, 2)))
    P = np.stack([1 - engaged, engaged], 3)
    log = log_of(who, P, rng, n_weeks=400)
    return [
        true_gain(model(P), fitted(log, **options)) for options in ({"by": "arm"}, {"features": FEATURES})
    ]


def intervals(seed: int, draws: int = 100) -> np.ndarray:
    """The mean, the interval and the truth [2, 4], for the gain at a budget and for the step to it."""
    rng = np.random.default_rng(seed)
    who = patients(rng, 400)
    bandit = fitted(log_of(who, true_rows(who), rng), features=FEATURES)
    result = jaxrb.compare(bandit, ["lp-index"], horizon=HORIZON, budgets=BUDGETS, draws=draws, seed=seed)
    row = result.by_budget[1]
    truth = model(true_rows(who), bandit.start)
    less, more = (true_gain(truth, bandit, budget) for budget in BUDGETS)
    return np.array(
        [[row.gain, row.gain_low, row.gain_high, more], [row.step, row.step_low, row.step_high, more - less]]
    )


def main(n_logs: int = 20, n_intervals: int = 50) -> None:
    for what, gains in (("newcomers", on_newcomers), ("long logs", on_long_logs)):
        print(f"{what}: {np.mean([gains(seed) for seed in range(n_logs)], 0).round(3)}", flush=True)
    found = np.array([intervals(seed) for seed in range(n_intervals)])
    for what, (mean, low, high, true) in zip(("gain", "step"), found.transpose(1, 2, 0), strict=True):
        width = (high - low).mean() / (2 * 1.645 * (mean - true).std(ddof=1))
        print(
            f"{what}: {mean.mean():.3f} against a true {true.mean():.3f}; "
            f"{np.mean((low <= true) & (true <= high)):.0%} of the intervals cover it, and they are "
            f"{width:.2f} times as wide as the errors call for"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
