"""Models that forbid some actions, under every policy and command."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.model.bandit import rebuilt
from tests import oracles
from tests.helpers import assert_agree, cli, instance

POLICIES = ["lp-index", "lp-update", "two-set", "whittle", "myopic", "id", "random", "round-robin"]
WORK = {"seeds": 64, "burn_in": 120, "steps": 240}


def tempting(types=1, actions=2):
    """A model of three states, in which action 1 would earn most in state 0, where it is forbidden."""
    rng = np.random.default_rng(3)
    R = rng.random((types, 3, actions))
    R[..., 1:] += 0.5
    R[:, 0, 1] = 100
    budget = {"alpha": 0.5} if actions == 2 else {"alpha": 0.7, "costs": np.arange(actions)}
    P = rng.dirichlet(np.full(3, 3), (types, 3, actions))
    return jaxrb.Bandit(P=P, R=R, allowed=R < 100, layout="state-first", **budget)


MODELS = {"alike": tempting(), "types": tempting(types=5), "costs": tempting(actions=3)}
PAIRS = [
    (model, policy)
    for model in MODELS
    for policy in POLICIES
    if (model, policy) not in [("types", "two-set"), ("costs", "whittle")]
]


@pytest.mark.parametrize(("model", "policy"), PAIRS)
def test_a_controller_never_lists_a_forbidden_action(model, policy):
    bandit = MODELS[model]
    controller = jaxrb.Controller(bandit, policy, seed=0)
    rng = np.random.default_rng(0)
    types = np.arange(20) % len(bandit.types)
    acted = 0
    for chances in [[1, 0, 0], [0.8, 0.1, 0.1], *[None] * 4]:
        states = rng.choice(3, 20, p=chances)
        actions = np.asarray(controller.act(states, types=types))
        assert bandit.allowed[types, states, actions].all()
        acted += np.count_nonzero(actions)
    assert acted > 0


@pytest.mark.slow
@pytest.mark.parametrize(("model", "policy"), PAIRS)
def test_no_simulated_arm_takes_a_forbidden_action(model, policy):
    """In the long run the engine checks its tally for them. Over a horizon only the rewards can tell."""
    for work in (WORK, {"horizon": 4, "seeds": 1024}):
        result = jaxrb.gap(MODELS[model], policy, 10, **work, method="average")
        assert result.resolved
        assert_agree(result.bound - result.reward, result.reward_se, result.gap, result.gap_se)


@pytest.mark.slow
def test_the_exact_gaps_are_those_of_the_chain_on_single_arms():
    bandit = tempting(types=3)
    best = jaxrb.gap(bandit, "optimal", budget=2)
    assert best.bound - best.gap == pytest.approx(oracles.best_long_run_reward(bandit, [2]), abs=1e-8)

    def in_order(state):
        wanted = [arm for own in (1, 2) for arm in range(3) if state[arm] == own][:2]
        return [np.isin(np.arange(3), wanted).astype(int)]

    listed = jaxrb.gap(bandit, "priority:0,3,6,1,4,7,2,5,8", budget=2, method="exact")
    assert listed.bound - listed.gap == pytest.approx(oracles.long_run_reward(bandit, in_order), abs=1e-8)


@pytest.mark.parametrize("policy", ["ftva", "set-expansion", "random-tiebreak"])
def test_the_policies_that_must_spend_their_budget_are_refused(policy):
    with pytest.raises(jaxrb.InputError, match="some actions are forbidden"):
        jaxrb.gap(MODELS["alike"], policy, 10)


class PullsAnArmInStateZero:
    def init(self, states):
        return ()

    def act(self, memory, states, budget, key):
        return memory, (states == 0) & (jnp.cumsum(states == 0) == 1)


class PullsACountInStateZero:
    def init(self, counts):
        return counts[None]

    def step(self, groups, budget, key):
        return groups, jnp.zeros_like(groups).at[0, 0].set(jnp.minimum(groups[0, 0], 1))


@pytest.mark.parametrize("policy", [PullsAnArmInStateZero(), PullsACountInStateZero()])
def test_an_own_policy_that_takes_a_forbidden_action_is_stopped(policy):
    with pytest.raises(jaxrb.InputError, match="the model forbids"):
        jaxrb.gap(MODELS["alike"], policy, 10, horizon=3, seeds=8)
    with pytest.raises(jaxrb.InputError, match="the model forbids"):
        jaxrb.Controller(MODELS["alike"], policy).act([0, 0, 1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lp-index", "id"])
def test_a_policy_that_is_planned_with_another_model_keeps_the_true_bans(policy):
    bandit = MODELS["alike"]
    believed = jaxrb.Bandit(P=bandit.P, R=bandit.R + 9 * ~bandit.allowed, alpha=0.5, layout="state-first")
    result = jaxrb.gap(bandit, policy, 10, plan_with=believed, **WORK)
    assert_agree(result.bound - result.reward, result.reward_se, result.gap, result.gap_se)


@pytest.mark.slow
def test_the_simulator_and_the_trace_keep_the_bans():
    bandit = rebuilt(MODELS["alike"], start=[1, 0, 0])
    traced = jaxrb.trace(bandit, "random", 10, steps=1, every=1, seeds=2)
    assert traced.reward == pytest.approx(bandit.R[0, 0, 0])
    simulator = jaxrb.simulator(bandit, "random", 10)
    _, step = simulator.step(simulator.init(jax.random.key(0)), jax.random.key(1))
    assert step.reward == pytest.approx(bandit.R[0, 0, 0])


@pytest.mark.slow
def test_two_set_has_the_exponent_that_a_large_penalty_gives():
    dense = instance("dense-8")
    index = jaxrb.check(dense).lp_index
    allowed = np.column_stack([np.full(8, True), index > index.min()])
    banned = rebuilt(dense, allowed=allowed, at_most=True)
    penalised = rebuilt(dense, R=np.where(allowed, dense.R, -10), at_most=True)
    exponent = jaxrb.exponent(penalised, "two-set").exponent
    assert exponent > 0
    assert jaxrb.exponent(banned, "two-set").exponent == pytest.approx(exponent, rel=1e-6)


@pytest.mark.slow
def test_the_commands_take_a_file_with_bans(tmp_path):
    path = tmp_path / "bans.json"
    path.write_text(json.dumps(MODELS["alike"].to_dict()))
    checked = cli("check --json", path).json
    assert (checked["lp_index"][0], checked["whittle_index"][0]) == (None, None)
    assert "forbidden" in cli("check", path).out
    compared = cli("compare --arms 10 --policies lp-index,ftva --max-seconds 2 --json", path).json
    assert ([row["policy"] for row in compared["rows"]], list(compared["skipped"])) == (
        ["lp-index"],
        ["ftva"],
    )

    line = (
        f"sweep --policies lp-index --seeds 32 --steps 60 --burn-in 60 --json --out {tmp_path / 'out'} --arms"
    )
    assert len(cli(line, 10, path).json["rows"]) == 1
    assert len(cli(line, 20, path).json["rows"]) == 2
    free = rebuilt(MODELS["alike"], allowed=None)
    path.write_text(json.dumps(free.to_dict()))
    assert "another instance" in cli(line, 10, path).err

    (tmp_path / "today.csv").write_text("arm,state\na,0\nb,0\nc,0\nd,1\n")
    path.write_text(json.dumps(MODELS["alike"].to_dict()))
    listed = cli("act --policy random --seed 0", path, tmp_path / "today.csv").out
    assert listed.split() == ["arm,action", "a,0", "b,0", "c,0", "d,1"]
