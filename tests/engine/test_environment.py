"""The environment for reinforcement learning, in JAX and in Gymnasium."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import jaxrb
from jaxrb.theory.problem import make_problem
from tests.engine.test_users_scripts import run_program
from tests.helpers import assert_fits, instance, random_model

KEY = jax.random.key(0)


@pytest.mark.parametrize("wide", [False, True])
def test_arms_start_move_and_earn_as_the_model_says(wide):
    bandit = instance("three-types")
    with jax.enable_x64(wide):
        env, params = jaxrb.environment(bandit, 60_000)
        states, state = env.reset(KEY, params)
        scores = np.random.default_rng(0).random(60_000)
        next_states, _, reward, done, info = env.step(jax.random.key(1), state, scores, params)
    states, next_states, actions = map(np.asarray, (states, next_states, info["actions"]))
    assert (actions.sum(), bool(done)) == (env.budget, False)
    assert scores[actions == 1].min() >= scores[actions == 0].max() - 1e-7
    assert float(reward) == pytest.approx(bandit.R[env.types, states, actions].mean(), rel=1e-5)
    for kind, here, action in np.ndindex(bandit.R.shape):
        assert_fits(
            next_states[(env.types == kind) & (states == here) & (actions == action)],
            bandit.P[kind, here, action],
        )
    assert_fits(states[env.types == 0], bandit.start.reshape(-1, len(bandit.states))[0])


def test_actions_over_the_budget_are_cut_in_order_of_position_and_bad_ones_are_flagged():
    env, params = jaxrb.environment(instance("three-state"), 5)
    _, state = env.reset(KEY, params)
    for asked, taken, flags in [
        ([0, 1, 1, 0, 1], [0, 1, 1, 0, 0], (True, False)),
        ([0, 0, 0, 0, 1], [0, 0, 0, 0, 1], (False, False)),
        ([2, -1, 1, 0, 0], [0, 0, 1, 0, 0], (False, True)),
        ([np.nan, -3.0, -1.0, -2.0, -9.0], [0, 0, 1, 1, 0], (False, True)),
    ]:
        info = env.step(KEY, state, asked, params)[-1]
        assert (info["actions"].tolist(), (info["over_budget"], info["invalid"])) == (taken, flags)
    with pytest.raises(jaxrb.InputError, match=r"one for each arm: \(5,\)"):
        env.step(KEY, state, [0, 1], params)


def test_every_budget_holds_whatever_is_asked_for():
    bandit = instance("two-budgets")
    env, params = jaxrb.environment(bandit, 40)
    states, state = env.reset(KEY, params)
    for key in jax.random.split(KEY, 10):
        asked = env.action_space(params).sample(key)
        next_states, state, *_, info = env.step(key, state, asked, params)
        spent = bandit.costs[:, env.types, states, info["actions"]].sum(1)
        assert (spent <= np.add(env.budget, 1e-9)).all()
        assert info["over_budget"] == (info["actions"] != asked).any()
        np.testing.assert_allclose(info["spent"], spent, rtol=1e-5)
        states = next_states
    with pytest.raises(jaxrb.InputError, match="give whole action numbers"):
        env.step(KEY, state, jnp.zeros(40), params)


def test_an_episode_ends_at_the_horizon_and_the_next_begins():
    swap = [[0, 1], [1, 0]]
    env, params = jaxrb.environment(jaxrb.Bandit(swap, swap, [0, 1], [0, 1], 0.5, start=[1, 0]), 2, horizon=3)

    def step(state, key):
        states, state, reward, done, _ = env.step(key, state, jnp.array([1, 0]), params)
        return state, (states[0], reward, done)

    found = jax.lax.scan(step, env.reset(KEY, params)[1], jax.random.split(KEY, 6))[1]
    assert np.array(found).tolist() == [[1, 0, 0] * 2, [0, 1, 0] * 2, [0, 0, 1] * 2]


def test_stacked_models_give_what_each_gives_alone():
    models = [jaxrb.load(name, alpha=0.4) for name in ("three-state", "random-3-1")]
    models.append(jaxrb.Bandit(np.eye(3), np.eye(3)[::-1], [0, 1, 2], [2, 0, 0], 0.2))
    env, _ = jaxrb.environment(models[0], 20)

    def one_step(params):
        states, state = env.reset(KEY, params)
        return env.step(KEY, state, states / 1, params)[2]

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *map(env.params_for, models))
    alone = [one_step(jaxrb.environment(model, 20)[1]) for model in models]
    np.testing.assert_allclose(jax.vmap(one_step)(stacked), alone, rtol=1e-6)
    with pytest.raises(jaxrb.InputError, match="types, states and actions"):
        env.params_for(random_model(0, 5))


def test_gymnasium_accepts_it_and_a_seed_repeats_an_episode():
    env = jaxrb.gymnasium_env(instance("three-state"), arms=5, horizon=3)
    check_env(env)
    episodes = []
    for seed in (1, 1, 2):
        first, _ = env.reset(seed=seed)
        steps = [env.step(np.ones(5, int)) for _ in range(3)]
        assert [step[2:4] for step in steps] == [(False, False), (False, False), (False, True)]
        episodes.append([first.tolist(), *(step[0].tolist() for step in steps)])
    assert episodes[0] == episodes[1] != episodes[2]


@pytest.mark.parametrize("name", ["three-state", "two-budgets"])
def test_the_loss_is_the_bound_less_the_reward_and_the_change_in_relative_value(name):
    """That holds in every step, whatever the actions, for the mean over the next states."""
    bandit = instance(name)
    env, params = jaxrb.environment(bandit, 50)
    lp = make_problem(bandit, 50).lp
    states, state = env.reset(KEY, params)
    for share in (0, 0.2, 1):
        asked = env.action_space().sample(KEY) * (np.arange(50) < 50 * share)
        _, _, reward, _, info = env.step(KEY, state, asked, params)
        change = bandit.P[0, states, info["actions"]] @ lp.bias - lp.bias[np.asarray(states)]
        assert float(info["loss"]) == pytest.approx(lp.bound - float(reward) - change.mean(), abs=1e-5)


def test_a_model_with_no_long_run_still_runs_and_has_no_loss():
    env, params = jaxrb.environment(jaxrb.load("three-state", max_uses=2), 5)
    *_, reward, _, info = env.step(KEY, env.reset(KEY, params)[1], [1, 0, 0, 0, 0], params)
    assert (np.isfinite(reward), np.isnan(info["loss"])) == (True, True)


def test_gymnax_wraps_it_and_ends_its_episodes():
    wrappers = pytest.importorskip("gymnax.wrappers.purerl")
    swap = [[0, 1], [1, 0]]
    inner, params = jaxrb.gymnax_env(
        jaxrb.Bandit(swap, swap, [0, 1], [0, 1], 0.5, start=[1, 0]), 2, horizon=9
    )
    env = wrappers.LogWrapper(wrappers.FlattenObservationWrapper(inner))
    params = params.replace(max_steps_in_episode=3)

    def step(state, key):
        states, state, _, terminated, truncated, info = env.step(key, state, jnp.array([1, 0]), params)
        ends = info["final_observation"][0], info["returned_episode_returns"]
        return state, (states[0], terminated, truncated, *ends, info["loss"])

    found = jax.lax.scan(step, env.reset(KEY, params)[1], jax.random.split(KEY, 6))[1]
    expected = [[1, 0, 0] * 2, [0] * 6, [0, 0, 1] * 2, [1, 0, 1] * 2, [0, 0, 1, 1, 1, 1], [0] * 6]
    assert np.array(found).tolist() == expected
    assert env.observation_space(params).shape == (2,)
    assert_fits(jax.vmap(env.action_space(params).sample)(jax.random.split(KEY, 500)), np.full(2, 0.5))


VECTOR = """
import gymnasium, jax, jaxrb
{before}
def make():
    return jaxrb.gymnasium_env(jaxrb.load("three-state"), arms=5)
envs = gymnasium.vector.AsyncVectorEnv([make, make], context="fork")
try:
    envs.reset(seed=0)
    print(envs.step(envs.action_space.sample())[-1]["loss"].shape)
except RuntimeError as error:
    print(error)
envs.close(terminate=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")
@pytest.mark.parametrize(("before", "printed"), [("", "(2,)"), ("jax.numpy.ones(2) + 1", '"spawn"')])
def test_gymnasiums_forked_workers_run_or_are_told_to_spawn(before, printed):
    assert printed in run_program(VECTOR.format(before=before))


@pytest.mark.filterwarnings("error::UserWarning")
def test_its_floats_have_the_scripts_width_though_a_simulator_shares_its_lp():
    bandit = instance("three-types")
    sim = jaxrb.simulator(bandit, "lp-index", 60)
    sim.step(sim.init(KEY), KEY)
    env, params = jaxrb.environment(bandit, 60)
    assert {str(leaf.dtype) for leaf in params.prices} == {"float32"}
    assert env.step(KEY, env.reset(KEY, params)[1], np.zeros(60, int), params)[-1]["loss"] > 0
