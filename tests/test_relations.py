"""Relations between the results on two models, which must hold however awkward the models are."""

import pytest
from hypothesis import given, settings, strategies as st

import jaxrb
from experiments import hard_instances as hard, relations

seeds = st.integers(0, 10**6)
MAKERS = [
    pytest.param(hard.growing_costs, marks=pytest.mark.slow),
    pytest.param(hard.with_rules_combined, marks=pytest.mark.slow),
    hard.with_unvisited_states,
    hard.hard_instance,
]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("relation", relations.FOR_ANY_MODEL)
@given(seed=seeds)
@settings(max_examples=8)
def test_the_relation_holds(make, relation, seed):
    bandit, _ = make(seed)
    relation(bandit, hard.terms_for(bandit, seed))


@given(seeds, st.sampled_from(["sensor-30", "age-2-12", "batch-queue-24-3", "maintenance-12"]))
@settings(max_examples=8)
def test_a_longer_age_or_queue_never_earns_more(seed, name):
    bandit = jaxrb.load(name, alpha=(1 + seed % 8) / 10)
    relations.cutting_short_never_lowers_it(bandit, hard.terms_for(bandit, seed))


def test_a_relation_that_fails_is_reported():
    exact = jaxrb.load("conveyor-8", alpha=0.9)
    with pytest.raises(ArithmeticError, match="the other way round"):
        relations.require_at_most(relations.changed(exact, at_most=True), exact, {}, "the other way round")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "seed"),
    [(hard.growing_costs, seed) for seed in (20, 38, 72, 80, 96)] + [(hard.hard_model, 34)],
)
def test_models_on_which_a_solver_once_failed(make, seed, capsys):
    bandit, _ = make(seed)
    hard.hold_relations(bandit, hard.terms_for(bandit, seed))
    assert "tried again" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_bound_that_turns_on_a_probability_below_the_resolution_is_refused_with_advice_that_works(capsys):
    """A resting arm leaves its best state with probability 8e-10, and is absorbed in the end."""
    hard.hold_relations(hard.hard_instance(340)[0], {})
    assert "Round probabilities below 1e-9" in capsys.readouterr().out
