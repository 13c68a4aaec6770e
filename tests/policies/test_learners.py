"""The learners' own steps: what they may know, what they count, and the parts that they are built from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats

import jaxrb
from jaxrb.device.random_bits import Key
from jaxrb.device.selection import highest
from jaxrb.policies.core.protocol import Transition
from jaxrb.policies.learning.bayes_index import learnt_prior
from jaxrb.policies.learning.planner import Payoffs, plan
from jaxrb.policies.learning.ucwhittle import most_favourable, radius
from jaxrb.policies.registry import POLICIES
from jaxrb.sampling.gamma import gamma
from jaxrb.theory.problem import make_problem
from tests.helpers import build_policy, fit_case, instance
from tests.policies.test_custom import LowArmsFirst

LEARNERS = [entry.name for entry in POLICIES if entry.learns]


def with_other_moves(bandit):
    P = np.random.default_rng(5).dirichlet(np.ones(len(bandit.states)), bandit.P.shape[:-1])
    return jaxrb.Bandit(P=P, R=bandit.R, alpha=bandit.alpha, counts=bandit.counts, layout="state-first")


def shown(bandit, name, history):
    """A learner's last memory and its actions, if the arms go through this history [steps, N] of cells."""
    policy = build_policy(name, make_problem(bandit, history.shape[1], horizon=len(history)))
    return replay(policy.rule, policy.params, history)


@jax.jit(static_argnums=0)
def replay(rule, params, history):
    def step(memory, time):
        key = Key(jnp.uint32(1), time.astype(jnp.uint32))
        memory, actions = rule.act(params, memory, history[time], key)
        return rule.observe(
            params, memory, Transition(history[time], actions, history[time + 1]), key
        ), actions

    first = rule.init(params, history[0], Key(jnp.uint32(0), jnp.uint32(0)))
    return jax.lax.scan(step, first, jnp.arange(len(history) - 1))


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_counts_what_it_sees_and_acts_the_same_under_another_true_model(name):
    bandit = instance("three-types")
    n_types, n_states, _ = bandit.R.shape
    kind = np.repeat(np.arange(n_types), make_problem(bandit, 30).counts)
    states = np.random.default_rng(0).integers(n_states, size=(45, 30))
    history = (kind * n_states + states).astype(np.int32)
    with jax.enable_x64(True):
        memory, actions = shown(bandit, name, history)
        np.testing.assert_array_equal(shown(with_other_moves(bandit), name, history)[1], actions)
    assert set(actions.sum(1).tolist()) == {int(30 * bandit.alpha)}
    counts = np.zeros((n_states, 2, n_states, n_types))
    np.add.at(counts, (states[:-1], np.asarray(actions), states[1:], kind), 1)
    np.testing.assert_array_equal(memory.counts, counts)


def calls_the_host(policy):
    sim = jaxrb.simulator(instance("three-types"), policy, 30)
    return "callback" in jax.jit(lambda key: sim.step(sim.init(key), key)).lower(jax.random.key(0)).as_text()


@pytest.mark.parametrize("name", LEARNERS)
def test_a_step_never_calls_the_host(name):
    assert not calls_the_host(name)


def test_a_step_that_does_call_the_host_is_seen():
    assert calls_the_host(LowArmsFirst(lambda actions: (jax.debug.print("{}", actions), actions)[1]))


@pytest.mark.parametrize(
    ("bandit", "cause"),
    [
        (instance("two-budgets"), "with two actions|with one budget"),
        (jaxrb.load("three-state", cooldown=2), "no rules, and this one has cooldown"),
    ],
)
def test_other_models_are_refused_with_the_reason(bandit, cause):
    with pytest.raises(jaxrb.InputError, match=f"thompson does not apply: it learns only models .*({cause})"):
        jaxrb.regret(bandit, 5, ["thompson"], 10)


def test_the_long_run_is_refused():
    with pytest.raises(jaxrb.InputError, match="give a `horizon`, or use regret"):
        jaxrb.gap(instance("three-state"), "plug-in")


def test_counts_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("jaxrb.base.limits.usable_memory", lambda: 10**5)
    problem = make_problem(instance("random-40-0"), 10)
    with pytest.raises(jaxrb.InputError, match="wiql counts every possible transition"):
        build_policy("wiql", problem)


def test_a_learner_starts_from_the_counts_of_the_log(tmp_path):
    rows = ["a,0,good,0", "a,1,bad,1", "a,2,good,0", "b,0,bad,1", "b,1,good,1", "b,2,good,0", "b,3,bad,0"]
    (tmp_path / "log.csv").write_text("\n".join(["arm,time,state,action", *rows]))
    fitted = fit_case(tmp_path / "log.csv", alpha=0.5, by="all").bandit
    counts = build_policy("plug-in", make_problem(fitted, 2, horizon=3)).params.first_counts[..., 0]
    good, bad = (fitted.states.index(state) for state in ("good", "bad"))
    assert (counts[good, 0, bad], counts[bad, 1, good], counts[good, 1, good], counts.sum()) == (2, 2, 1, 5)


def test_the_planner_finds_the_advantages_of_the_discounted_lp():
    bandit = instance("random-3-1")
    P, R, price = bandit.P[0], bandit.R[0], 0.1
    net = R - price * np.arange(2)
    rows = 0.9 * P - np.eye(3)[:, None]
    value = optimize.linprog(np.ones(3), rows.reshape(6, 3), -net.ravel(), bounds=(None, None)).x
    payoffs = Payoffs(jnp.float32(R[..., None]), jnp.ones((3, 1)), jnp.ones((3, 1), bool), jnp.float32(0.9))
    _, advantage = plan(payoffs, jnp.float32(7 * P[..., None]), jnp.zeros((3, 1)), price, 60)
    np.testing.assert_allclose(advantage[:, 0], np.diff(R + 0.9 * P @ value)[:, 0], atol=1e-5)


def test_ucwhittles_rows_are_the_best_within_the_radius_of_its_paper():
    rng = np.random.default_rng(0)
    seen = np.moveaxis(rng.dirichlet(np.ones(4), (4, 2, 3)), 3, 2)
    distance, value = rng.uniform(0, 2.5, (4, 2, 3)), rng.random((4, 3))
    rows = np.asarray(jax.jit(most_favourable)(seen, distance, value))
    for state, action, kind in np.ndindex(4, 2, 3):
        # The variables are what each next state gains, and what it gives up.
        row, worth = seen[state, action, :, kind], value[:, kind]
        bounds = [(0, None)] * 4 + [(0, share) for share in row]
        limits = np.ones((1, 8)), [distance[state, action, kind]], [[1] * 4 + [-1] * 4], [0]
        moved = optimize.linprog(np.append(-worth, worth), *limits, bounds).x
        np.testing.assert_allclose(rows[state, action, :, kind], row + moved[:4] - moved[4:], atol=1e-6)
    expected = np.sqrt(2 * 4 * np.log(2 * 4 * 2 * 50 * 3**4 / 0.001) / 9)
    np.testing.assert_allclose(radius(jnp.full((4, 2, 1), 9.0), 50.0, 3.0), expected, rtol=1e-6)


@pytest.mark.parametrize("strength", [2, 30])
def test_the_learnt_prior_is_the_one_that_the_types_were_drawn_from(strength):
    rng = np.random.default_rng(0)
    centre = np.array([0.5, 0.3, 0.2])
    counts = rng.multinomial(40, rng.dirichlet(strength * centre, (3, 2, 2000)))
    prior = np.asarray(jax.jit(learnt_prior)(np.moveaxis(counts, 3, 2).astype(np.float32))).mean((0, 1, 3))
    assert prior == pytest.approx(strength * centre, rel=0.1)


def test_gamma_variables_have_scipys_quantiles():
    shapes = np.array([1, 1.3, 2, 5, 40, 1e3, 1e6], np.float32)[:, None]
    bits = np.append(np.arange(0, 2**32, 2**19), 2**32 - 1).astype(np.uint32)
    drawn = np.asarray(jax.jit(gamma)(shapes, bits), float)
    assert drawn.min() > 0
    assert np.abs(stats.gamma.cdf(drawn, shapes.astype(float)) - bits / 2**32).max() < 1e-4


SCORES = st.one_of(st.sampled_from([0.0, -0.0, 1.0, -np.inf, np.inf]), st.floats(allow_nan=False, width=32))
compiled_highest = jax.jit(highest)


@given(st.lists(SCORES, min_size=12, max_size=12), st.integers(0, 12), st.integers(0, 1000))
def test_the_highest_scores_are_those_of_a_sort(scores, wanted, seed):
    scores = np.array(scores, np.float32)
    order = np.argsort(-scores, kind="stable")
    assert np.flatnonzero(compiled_highest(scores, wanted)).tolist() == sorted(order[:wanted])
    bits = np.random.default_rng(seed).integers(2**32, size=12, dtype=np.uint32)
    assert sorted(scores[np.asarray(compiled_highest(scores, wanted, bits))]) == sorted(
        scores[order[:wanted]]
    )
