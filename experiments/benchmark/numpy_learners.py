"""The learners' baseline: the same steps in plain NumPy, with all seeds in one batch.

It is for arms that are each their own type, with two actions and an exact budget.
"""

import numpy as np
from scipy.special import gammaln

import jaxrb

DISCOUNT = 0.95
STRENGTHS = 2.0 ** np.arange(9)


class NumpyLearner:
    """Runs plug-in, thompson or bayes-index on so many `seeds`.

    `earned` is each one's total reward per arm.
    """

    def __init__(self, bandit: jaxrb.Bandit, name: str, seeds: int, horizon: int) -> None:
        self.name = name
        self.horizon = horizon
        self.R = bandit.R
        self.thresholds = bandit.P.cumsum(-1)[..., :-1]
        n_arms, n_states, _ = self.R.shape
        self.pulls = round(bandit.alpha * n_arms)
        self.rng = np.random.default_rng(0)
        self.states = self.rng.integers(n_states, size=(seeds, n_arms))
        self.counts = np.zeros((seeds, *bandit.P.shape))
        self.prior = np.ones(1)
        self.value = np.zeros((seeds, n_arms, n_states))
        self.price = np.zeros(seeds)
        self.earned = np.zeros(seeds)
        self.time = 0

    def run(self, steps: int) -> None:
        paths, arms = np.indices(self.states.shape, sparse=True)
        for _ in range(steps):
            index = self.indices()[paths, arms, self.states] + 1e-9 * self.rng.random(self.states.shape)
            cut_off = np.partition(index, -self.pulls)[:, -self.pulls]
            actions = (index >= cut_off[:, None]).astype(int)
            self.time += 1
            self.price += (cut_off - self.price) / min(self.time, 10)
            self.earned += self.R[arms, self.states, actions].mean(1)
            uniforms = self.rng.random((*self.states.shape, 1))
            next_states = (uniforms >= self.thresholds[arms, self.states, actions]).sum(-1)
            self.counts[paths, arms, self.states, actions, next_states] += 1
            self.states = next_states

    def indices(self) -> np.ndarray:
        if self.name == "bayes-index" and (self.time < 8 or self.time % 8 == 0):
            self.prior = self.likeliest_prior()
        posterior = self.counts + self.prior
        rows = self.rng.standard_gamma(posterior) if self.name == "thompson" else posterior
        P = rows / rows.sum(-1, keepdims=True)

        def mean_of(value: np.ndarray) -> np.ndarray:
            return np.einsum("pnsat,pnt->pnsa", P, value)

        for _ in range(8 if self.name == "thompson" else 3):
            q = self.R + DISCOUNT * mean_of(self.value)
            best = np.maximum(q[..., 0], q[..., 1] - self.price[:, None, None])
            self.value = best - best[..., :1]
        if self.name == "bayes-index":
            weight = posterior.sum(-1)
            variance = np.maximum(mean_of(self.value**2) - mean_of(self.value) ** 2, 0) / (weight + 1)
            visits_left = max(self.horizon - 1 - self.time, 0) / self.R.shape[1]
            q += 0.55 * np.sqrt(2 * variance * np.log1p(visits_left / weight))
        return q[..., 1] - q[..., 0]

    def likeliest_prior(self) -> np.ndarray:
        """The pooled rows, with the strength under which the counts are likeliest."""
        visits = self.counts.sum(-1, keepdims=True)
        centre = (self.counts / (1 + visits / 4)).sum(1, keepdims=True) + 1 / self.R.shape[1]
        centre /= centre.sum(-1, keepdims=True)

        def log_likelihood(strength: float) -> np.ndarray:
            entries = (gammaln(self.counts + strength * centre) - gammaln(strength * centre)).sum(-1)
            rows = entries + gammaln(strength) - gammaln(strength + visits[..., 0])
            return rows.sum((1, 2, 3)) - np.log2(strength / 8) ** 2 / 8

        return STRENGTHS[np.argmax([*map(log_likelihood, STRENGTHS)], 0), None, None, None, None] * centre
