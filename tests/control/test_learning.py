"""A learner on real arms, and the file that keeps what it has seen."""

import json
import shutil

import numpy as np
import pytest

import jaxrb
from tests.helpers import DATA, cli, fit_case, instance


def counts_in(path):
    """The stored counts [S, 2, S] of the first type."""
    return np.array(json.loads(path.read_text())["learnt"]["counts"])[..., 0]


@pytest.mark.parametrize("name", ["bayes-index", pytest.param("wiql", marks=pytest.mark.slow)])
def test_the_file_counts_the_moves_of_the_arms_that_stay_and_gives_the_same_actions(tmp_path, name):
    bandit, rng, path = instance("three-state"), np.random.default_rng(0), tmp_path / "memory"
    kept = jaxrb.Controller(bandit, name)
    expected, last = np.zeros((3, 2, 3)), {}
    for day in range(4):
        arms = [f"p{number}" for number in rng.permutation(np.arange(day, day + 10))]
        states = rng.integers(3, size=10)
        actions = jaxrb.Controller(bandit, name, memory=path).act(states, arms=arms)
        np.testing.assert_array_equal(kept.act(states, arms=arms), actions)
        for arm, state in zip(arms, states, strict=True):
            if arm in last:
                expected[(*last[arm], state)] += 1
        last = dict(zip(arms, zip(states, actions, strict=True), strict=True))
    assert expected.sum() == 27
    np.testing.assert_array_equal(counts_in(path), expected)


def test_a_memory_of_format_2_goes_on_and_a_damaged_one_is_refused(tmp_path):
    path = shutil.copy(DATA / "memory-format-2.json", tmp_path / "memory")
    stored = json.loads(path.read_text())
    before = counts_in(path)

    def act():
        controller = jaxrb.Controller(instance("three-state"), "bayes-index", memory=path)
        return controller.act([0] * 10, arms=stored["arms"])

    assert act().sum() == 4
    assert (counts_in(path) - before).sum((0, 1)).tolist() == [10, 0, 0]
    for damage in ({"counts": [1, 2]}, {"time": -1}, {"price": "high"}):
        path.write_text(json.dumps(stored | {"learnt": stored["learnt"] | damage}))
        with pytest.raises(jaxrb.InputError, match="memory"):
            act()


@pytest.mark.slow
def test_a_refit_replaces_what_was_learnt_and_says_so(tmp_path):
    first, second = (
        fit_case("death.csv", alpha=0.5, by="all", rewards={"well": 1, "ill": ill, "dead": 0}).bandit
        for ill in (0.5, 0.4)
    )
    path = tmp_path / "memory"
    states = ["well", "ill"]
    jaxrb.Controller(first, "plug-in", memory=path).act(states)
    logged = counts_in(path)
    jaxrb.Controller(first, "plug-in", memory=path).act(states)
    assert counts_in(path).sum() == logged.sum() + 2 > 2
    with pytest.warns(jaxrb.InputWarning, match="starts afresh from the counts of the new model"):
        jaxrb.Controller(second, "plug-in", memory=path, new_model=True).act(states)
    np.testing.assert_array_equal(counts_in(path), logged)


def test_a_learner_that_could_know_nothing_is_refused(tmp_path):
    (tmp_path / "today.csv").write_text("arm,state\na,0\nb,1\nc,2\n")
    ran = cli("act three-state --policy thompson", tmp_path / "today.csv")
    assert (ran.code, "it would know nothing" in ran.err) == (2, True)
