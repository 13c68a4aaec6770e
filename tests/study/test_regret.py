"""Regret against exact values and plain sums of rewards, and learners in the other studies."""

import csv
import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, kstest

import jaxrb
from experiments.benchmark.numpy_learners import NumpyLearner
from jaxrb.study.advice import advise
from jaxrb.study.draws import Gains
from jaxrb.theory.problem import make_problem
from tests.helpers import (
    EXAMPLES,
    P_VALUE,
    assert_agree,
    case,
    cli,
    fit_case,
    instance,
    random_model,
    said,
)

# Regret per arm after 300 steps, from an independent implementation in NumPy.
REFERENCE = {
    "cohort-100": {"random": 24.56, "wiql": 16.6, "plug-in": 7.8, "thompson": 7.34, "bayes-index": 5.7},
    "scatter-100": {"random": 36.57, "wiql": 25.6, "plug-in": 11.6, "thompson": 11.66, "bayes-index": 6.7},
}


def exact_rewards(bandit, chance_of_first, steps):
    """The total reward per arm of two identical arms, of which one is pulled, by each step."""
    P, R = bandit.P[0], bandit.R[0]
    shares = np.zeros((len(P), len(P)))
    shares[tuple(np.repeat(np.arange(len(P)), make_problem(bandit, 2).start))] = 1
    rewards = []
    for _ in range(steps):
        reward, following = 0.0, np.zeros_like(shares)
        for one, other, pulled in itertools.product(range(len(P)), range(len(P)), (0, 1)):
            chance = chance_of_first(one, other)
            weight = shares[one, other] * (chance if pulled else 1 - chance)
            reward += weight * (R[one, pulled] + R[other, 1 - pulled]) / 2
            following += weight * np.outer(P[one, pulled], P[other, 1 - pulled])
        shares = following
        rewards.append(reward)
    return np.cumsum(rewards)


def two_arm_regret(bandit, **options):
    """The regret of random choice against the lower state first, as measured and as it is."""
    order = ",".join(map(str, range(len(bandit.states))))
    found = jaxrb.regret(bandit, 12, ["random"], 2, budget=1, against=f"priority:{order}", **options)
    informed = exact_rewards(bandit, lambda one, other: float(one <= other), 12)
    return found.rows[0], informed - exact_rewards(bandit, lambda one, other: 0.5, 12)


def with_death():
    P = np.array([[[0.7, 0.25, 0.05], [0.9, 0.1, 0]], [[0.1, 0.6, 0.3], [0.5, 0.45, 0.05]], [[0, 0, 1]] * 2])
    return jaxrb.Bandit(
        P=P, R=[[1, 1], [0.5, 0.5], [0, 0]], alpha=0.5, start=[0.5, 0.5, 0], layout="state-first"
    )


def random_from_two_states():
    bandit = instance("random-3-1")
    return jaxrb.Bandit(P=bandit.P, R=bandit.R, alpha=0.5, start=[0.5, 0.5, 0], layout="state-first")


@pytest.mark.parametrize("bandit", [random_from_two_states(), with_death()], ids=["random", "absorbing"])
def test_the_whole_curve_is_the_exact_one(bandit):
    row, exact = two_arm_regret(bandit, seeds=20_000)
    for value, error, expected in zip(row.regret, row.regret_se, exact, strict=True):
        assert_agree(value, error, expected)
    assert row.regret_se[-1] < 0.02


@pytest.mark.slow
def test_the_bands_cover_when_the_run_chooses_its_own_work():
    runs = [two_arm_regret(random_from_two_states(), seed=seed, rtol=0.3) for seed in range(100)]
    misses = np.sum([np.abs(row.regret - exact) > 1.96 * row.regret_se for row, exact in runs], 0)
    scores = [(row.regret[-1] - exact[-1]) / row.regret_se[-1] for row, exact in runs]
    assert kstest(scores, "norm").pvalue > P_VALUE
    assert misses.max() <= binom.isf(P_VALUE, 100, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_the_learners_have_the_regret_of_the_reference(name):
    found = jaxrb.regret(instance(name), 300, REFERENCE[name], seeds=64)
    final = {row.policy: row.regret[-1] for row in found.rows}
    assert final == pytest.approx(REFERENCE[name], rel=0.15)
    assert final["bayes-index"] <= 0.8 * final["thompson"]
    assert (list(final.values()), found.times[-1], found.warnings) == (sorted(final.values()), 300, [])


def plain_total(bandit, policy, steps, seeds):
    """The total rewards per arm [seeds] in the environment, which shares no estimator with regret."""
    env, params = jaxrb.environment(bandit, horizon=steps)

    def path(key):
        def step(carry, key):
            memory, state = carry
            cells = env.types * len(env.states) + state.states
            first, second = jax.random.split(key)
            memory, actions = policy.act(memory, cells, env.budget, first)
            _, state, reward, _, info = env.step_env(second, state, actions, params)
            next_cells = env.types * len(env.states) + state.states
            return (policy.observe(memory, cells, actions, info["rewards"], next_cells), state), reward

        first, rest = jax.random.split(key)
        states, state = env.reset(first, params)
        return jax.lax.scan(step, (policy.init(states), state), jax.random.split(rest, steps))[1].sum()

    return np.asarray(jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), seeds)), float)


class GainOfAPull:
    """Learns, for each arm, how much more often a pull than a rest leads to the last state."""

    def __init__(self, n_states, learns=True):
        self.n_states = n_states
        self.learns = learns

    def init(self, states):
        return jnp.ones((len(states), 2, 2))

    def act(self, seen, states, budget, key):
        chance = seen[..., 1] / seen.sum(2)
        score = chance[:, 1] - chance[:, 0] + 0.01 * jax.random.uniform(key, states.shape)
        return seen, jnp.argsort(jnp.argsort(-score)) < budget

    def observe(self, seen, states, actions, rewards, next_states):
        is_last = (next_states % self.n_states == self.n_states - 1).astype(int)
        return seen.at[jnp.arange(len(states)), actions.astype(int), is_last].add(int(self.learns))


@pytest.mark.slow
def test_a_users_learner_has_the_regret_of_a_plain_difference_of_rewards_with_less_noise():
    bandit = case("cohort-20.json")
    learner, blind = (GainOfAPull(len(bandit.states), learns) for learns in (True, False))
    (row,) = jaxrb.regret(bandit, 60, [blind], against=learner, seeds=512).rows
    totals = [plain_total(bandit, policy, 60, 512) for policy in (learner, blind)]
    plain_error = np.hypot(*(total.std() for total in totals)) / np.sqrt(512)
    assert_agree(row.regret[-1], row.regret_se[-1], totals[0].mean() - totals[1].mean(), plain_error)
    assert 10 * row.regret_se[-1] < row.regret[-1]
    assert row.regret_se[-1] < plain_error


@pytest.mark.slow
def test_a_built_in_learners_regret_is_the_plain_difference_of_rewards_in_numpy():
    bandit = instance("cohort-100")
    (row,) = jaxrb.regret(bandit, 60, ["thompson"], against="random", seeds=256).rows
    learner = NumpyLearner(bandit, "thompson", 256, 60)
    learner.run(60)
    blind = plain_total(bandit, GainOfAPull(2, learns=False), 60, 256)
    plain_error = np.hypot(learner.earned.std(), blind.std()) / 16
    assert_agree(row.regret[-1], row.regret_se[-1], blind.mean() - learner.earned.mean(), plain_error)


def test_observe_is_told_the_true_rewards_and_one_of_another_shape_is_named():
    class Remembers(GainOfAPull):
        def observe(self, seen, states, actions, rewards, next_states):
            is_right = jnp.abs(rewards - jnp.asarray(bandit.R[0])[states, actions]).max() < 1e-6
            return jnp.where(is_right, seen, jnp.nan)

        def act(self, seen, states, budget, key):
            return seen, jnp.arange(len(states)) < budget + jnp.isnan(seen).any()

    class Unrelated(GainOfAPull):
        def observe(self, note):
            raise AssertionError(note)

    bandit = instance("three-state")
    assert jaxrb.regret(bandit, 3, [Remembers(3)], 10, seeds=32).rows[0].seeds == 32
    controller = jaxrb.Controller(bandit, Remembers(3))
    assert [controller.act(states).sum() for states in ([0, 1, 2, 2, 1], [2, 0, 1, 1, 1])] == [2, 2]
    with pytest.warns(jaxrb.InputWarning, match="observe of the policy 'Unrelated' is never called"):
        jaxrb.Controller(bandit, Unrelated(3)).act([0, 1, 2, 2, 1])


def with_costs_and_forbidden_pulls():
    bandit = random_model(1, 4)
    costs = np.random.default_rng(0).integers(1, 4, bandit.R.shape) * np.arange(2)
    allowed = np.ones(bandit.R.shape, bool)
    allowed[:, 0, 1] = False
    return jaxrb.Bandit(P=bandit.P, R=bandit.R, costs=costs, allowed=allowed, alpha=0.5, layout="state-first")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bandit", "name"),
    [
        (with_costs_and_forbidden_pulls(), "bayes-index"),
        (with_death(), "thompson"),
        (case("deadline.json"), "plug-in"),
        (jaxrb.load("random-3-1", at_most=True), "ucwhittle"),
    ],
    ids=["costs", "absorbing", "deadline", "at-most"],
)
def test_arms_that_share_their_counts_soon_do_far_better_than_random_choice(bandit, name):
    rows = jaxrb.regret(bandit, 100, [name, "random"], 400, seeds=32).rows
    assert rows[0].policy == name
    assert rows[0].regret[-1] < rows[1].regret[-1] / 2


def test_a_run_that_cannot_tell_says_so():
    bandit = instance("random-3-1")
    options = {"budget": 1, "against": "priority:0,1,2"}
    assert said(jaxrb.regret(bandit, 12, ["random"], 2, seeds=1, **options), "no error bar")
    assert said(
        jaxrb.regret(bandit, 12, ["random"], 2, rtol=1e-6, max_seconds=0.05, **options), "short of rtol"
    )
    with pytest.raises(jaxrb.InputError, match="nothing to learn"):
        jaxrb.regret(bandit, 12, arms=2, budget=0)


def test_the_command_gives_the_same_curves_as_a_table_json_and_csv(tmp_path):
    line = "regret random-3-1 --steps 12 --arms 2 --budget 1 --policies random --against priority:0,1,2"
    line += " --seeds 64"
    (row,) = cli(line, "--json").json["rows"]
    ran = cli(line, "--out", tmp_path / "r.csv", "--plot", tmp_path / "r.svg")
    written = list(csv.DictReader((tmp_path / "r.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [float(line["regret"]) for line in written] == row["regret"]
    assert [int(line["time"]) for line in written] == list(range(1, 13))
    assert "by step 12" in ran.out
    assert "<svg" in (tmp_path / "r.svg").read_text()
    assert cli(line, "--plot", tmp_path / "r.txt").code == 2


@pytest.mark.slow
def test_compare_says_what_exploring_would_gain_on_a_fit_over_a_horizon():
    reading = {"columns": "arm=patient,time=week", "rewards": "lapsed=0,wavering=0.5,engaged=1"}
    fitted = jaxrb.fit(EXAMPLES / "synthetic-calls.csv", by="arm", **reading).bandit
    found = jaxrb.compare(fitted, ["lp-index", "bayes-index"], horizon=20, draws=8, max_seconds=120)
    assert all(row.gain is not None for row in found.rows)
    assert "Exploring" in found.advice


@pytest.mark.parametrize(
    ("best", "lead", "advised", "said"),
    [
        (["bayes-index", "lp-index"], 0.0, "lp-index", "makes no clear difference"),
        (["bayes-index", "lp-index"], 0.05, "lp-index", "run it instead"),
        (["bayes-index", "lp-index"], 0.5, "bayes-index", "Exploring would pay"),
        (["bayes-index"], 0.5, "bayes-index", "Exploring would pay"),
    ],
)
def test_a_learner_is_advised_only_if_it_does_better(best, lead, advised, said):
    """The learner is first on the fitted model. In the draws it is ahead by `lead`, give or take 0.1."""
    problem = make_problem(instance("three-state"), 10, horizon=5)
    measured = jaxrb.gap(problem.model, "lp-index", 3, method="exact")
    rows = [replace(measured, policy=name) for name in ("bayes-index", "lp-index")]
    trusting = np.linspace(1, 2, 100)
    by_policy = {"lp-index": trusting, "bayes-index": trusting + lead + np.tile([-0.1, 0.1], 50)}
    advice = advise(problem, rows, best, Gains(100, by_policy, None, []))
    assert f"Run {advised}." in advice and said in advice
    assert ("instead" in advice) == ("instead" in said)


@pytest.mark.slow
def test_evidence_gives_a_head_start():
    fitted = fit_case("useless-calls.csv", alpha=0.3, by="all").bandit
    labels = {"states": fitted.states, "actions": fitted.actions, "layout": "state-first"}
    truth = jaxrb.Bandit(P=fitted.P, R=fitted.R, alpha=0.3, **labels)
    fresh, started = (
        jaxrb.regret(truth, 20, ["plug-in"], 10, plan_with=evidence, seeds=256).rows[0]
        for evidence in (None, fitted)
    )
    assert started.regret[-1] < fresh.regret[-1] / 2
