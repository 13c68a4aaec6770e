"""The weights of method rare: their tail, and the mixture that a pilot adapts."""

import numpy as np
import pytest
from scipy.stats import binom

import jaxrb
from jaxrb.estimate.rare import sampler
from jaxrb.estimate.rare.cumulant import LocalModel
from jaxrb.estimate.rare.mixture import Mixture
from jaxrb.estimate.rare.tails import Tail
from tests.estimate.test_rare import FRESH
from tests.helpers import Z, assert_agree


def pareto_k(log_values):
    tail = Tail()
    for part in np.array_split(log_values, 7):
        tail.add(np.append(part, -np.inf))
    return tail.pareto_k()


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_shape_of_a_pareto_sample_is_found_at_any_scale(shape):
    log_values = np.random.default_rng(0).exponential(shape, 40_000) - 2000
    assert abs(pareto_k(log_values) - shape) <= Z * (1 + shape) / np.sqrt(3 * 200)


def test_light_tails_and_ties_are_not_called_heavy():
    rng = np.random.default_rng(0)
    assert pareto_k(np.log(rng.random(40_000))) < 0
    assert pareto_k(np.log(1 - np.random.default_rng(1).random(40_000) ** 2)) == -1  # its true shape is −2
    assert pareto_k(np.log(rng.integers(1, 6, 40_000))) is None
    assert pareto_k(rng.random(50)) is None


def test_a_run_with_a_heavy_tail_says_that_it_cannot_tell(monkeypatch):
    def run():
        return jaxrb.gap(FRESH, "lp-index", 100, method="rare", seeds=256, steps=400, burn_in=10)

    assert (run().resolved, run().warnings) == (True, [])
    rng = np.random.default_rng(1)
    monkeypatch.setattr(Mixture, "log_ratios", lambda _, moves: -rng.exponential(1.2, len(moves)))
    monkeypatch.setattr(sampler, "_ENOUGH_SAMPLES", 1)
    result = run()
    assert (result.resolved, result.pareto_k > 0.7, "heavy tail" in result.warnings[0]) == (False, True, True)


def test_a_pilot_moves_the_mixture_toward_the_branches_that_count():
    """200 fair coins. What counts is 130 heads or more, and the mixture overshoots it on both sides."""
    model = LocalModel(np.full((4, 2), 0.5), np.vstack([np.eye(2), np.zeros((2, 2))]), np.full(2, 0.5))
    tilts = np.array([[0, 0.9], [0, -0.9]])
    mixture, rng = (
        Mixture(model, 1, model.P, np.full(2, True), tilts, np.log([0.5, 0.5])),
        np.random.default_rng(0),
    )

    def sample(mixture, count):
        way = rng.choice(2, count, p=np.exp(mixture.log_weight))
        heads = rng.binomial(200, 1 / (1 + np.exp(-mixture.final[way, 1])))
        moves = np.column_stack([200 - heads, heads, np.tile([200, 0, 0, 0], (count, 1))]).astype(float)
        return moves, (heads >= 130) * np.exp(-mixture.log_ratios(moves))

    moves, before = sample(mixture, 20_000)
    adapted = mixture.adapted(moves[before > 0], np.log(before[before > 0]))
    assert np.exp(adapted.log_weight) == pytest.approx([0.75, 0.25])
    assert adapted.final[0, 1] == pytest.approx(np.log(131 / 69), abs=0.05)
    after = sample(adapted, 20_000)[1]
    assert after.std() < before.std() / 2
    assert_agree(after.mean(), after.std() / np.sqrt(20_000), binom.sf(129, 200, 0.5))
