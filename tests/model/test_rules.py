"""Hidden states, cooldowns and limited uses, against plain simulations and closed forms."""

import itertools
import json
import pickle
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxrb
from experiments.synthetic_log import STATES, TYPICAL
from jaxrb.model.views import transitions
from tests.helpers import DATA, assert_agree, case, cli, random_model, said


def cohort(**rules):
    return jaxrb.load(DATA / "cases/cohort-20.json", **rules)


def patients(**rules):
    terms = {"states": STATES, "actions": ["rest", "call"], "layout": "state-first"}
    return jaxrb.Bandit(**{"P": TYPICAL, "R": [0, 0.5, 1], "alpha": 0.2} | terms | rules)


def with_rules(bandit, **rules):
    content = {key: value for key, value in bandit.to_dict().items() if key != "format_version"}
    return jaxrb.Bandit(**content | rules)


def channels(p01, p11):
    good = np.stack([p01, p11], -1)
    P = np.stack([1 - good, good], -1)
    return jaxrb.Bandit(P, P, 0 * good, 0 * good + [0, 1], 0.3, hidden=True)


def true_rewards(bandit, act, arms, paths, steps, rng):
    """Move the true states, and show `act` only what the rules let it see. Returns [steps, paths]."""
    kind = np.repeat(np.arange(len(bandit.types)), bandit.counts * arms // bandit.counts.sum())

    def draw(rows):
        return (rng.random((paths, arms, 1)) > rows.cumsum(-1)[..., :-1]).sum(-1)

    seen = draw(bandit.start.reshape(len(bandit.types), -1)[kind])
    state = draw(bandit.P[kind, seen, 1]) if bandit.hidden else seen
    since, uses, last = np.full(seen.shape, 1 if bandit.hidden else np.nan), 0 * seen, 1 + 0 * seen
    rewards = []
    for step in range(steps):
        action = act(seen if bandit.hidden else state, since, uses, last, step)
        acts = action > 0
        assert not (acts & ((since <= bandit.cooldown) | (uses == bandit.max_uses))).any()
        rewards.append(bandit.R[kind, state, action].mean(1))
        seen, since, last = (
            np.where(acts, state, seen),
            np.where(acts, 1, since + 1),
            np.where(acts, action, last),
        )
        uses, state = uses + acts, draw(bandit.P[kind, state, action])
    return np.array(rewards)


@pytest.mark.parametrize(
    ("rules", "horizon", "bound"),
    [
        ({"hidden": True}, None, 0.496572788),
        ({"cooldown": 2}, None, 0.484108798),
        ({"max_uses": 1}, 10, 4.354967999),
    ],
)
def test_the_reference_bounds_and_what_each_rule_costs(rules, horizon, bound):
    result, without = jaxrb.check(cohort(**rules), horizon=horizon), jaxrb.check(cohort(), horizon=horizon)
    assert result.bound == pytest.approx(bound, abs=2e-9)
    assert result.rule_costs == pytest.approx(dict.fromkeys(rules, without.bound - bound), abs=1e-8)
    assert (without.rule_costs, without.summary) == (None, None) and not said(result, "Mixing is slow")


def test_the_reward_with_hidden_states_is_that_of_a_plain_simulation_of_the_true_ones():
    bandit = cohort(hidden=True)
    report = jaxrb.check(bandit)
    place = {label: at for at, label in enumerate(report.states)}
    names = [[f"{state}, seen {d} step{'s' * (d > 1)} ago" for d in range(1, 100)] for state in bandit.states]
    index = report.lp_index[:, [[place.get(name, -1) for name in row] for row in names]]

    def act(seen, since, *_):
        score = index[np.arange(20), seen, np.minimum(since, 99).astype(int) - 1]
        return (np.argsort(np.argsort(-score, 1), 1) < 4).astype(int)

    plain = true_rewards(bandit, act, 20, 400, 1100, np.random.default_rng(0))[100:].mean(0)
    result = jaxrb.gap(bandit, "lp-index")
    assert result.resolved
    assert_agree(result.bound - result.gap, result.gap_se, plain.mean(), plain.std() / 20)
    assert_agree(result.bound - result.gap, result.gap_se, 0.49627, 0.00011)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [True, False])
def test_the_rules_combine_with_types_costs_and_a_horizon_in_gap_and_in_act(hidden):
    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.full(2, 0.6), (2, 2, 3)), rng.random((2, 2, 1)) + np.array([0, 0.2, 0.4])
    rules = {"hidden": hidden, "cooldown": 1, "max_uses": 2}
    bandit = jaxrb.Bandit(
        P=P, R=R, costs=[0, 1, 2], alpha=0.4, counts=[20, 20], layout="state-first", **rules
    )
    controller = jaxrb.Controller(bandit, "lp-index", horizon=6)

    def act(states, since, uses, last, step):
        more = [{"last_action": one} if hidden else {} for one in last]
        days = zip(states, since, uses, more, strict=True)
        return np.array([controller.act(s, since=d, uses=u, step=step, **m) for s, d, u, m in days])

    plain = true_rewards(bandit, act, 40, 150, 6, rng).sum(0)
    result = jaxrb.gap(bandit, "lp-index", horizon=6, seeds=1024)
    assert_agree(result.bound - result.gap, result.gap_se, plain.mean(), plain.std() / np.sqrt(150))


@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 2), st.sampled_from([None, 1, 2]))
def test_any_sequence_of_actions_earns_the_same_in_the_expanded_model(seed, hidden, cooldown, max_uses):
    base = random_model(seed, 2, sparse=seed % 2)
    model = with_rules(base, hidden=hidden, cooldown=cooldown, max_uses=max_uses).expanded
    own, shares = base.start, model.start
    own = np.einsum("ks,kst->kt", own, base.P[:, :, 1]) if hidden else own
    since, uses = 1 if hidden else np.inf, 0
    for action in np.random.default_rng(seed).integers(len(base.actions), size=7):
        may_act = since > cooldown and uses != max_uses
        assert (model.allowed[..., 1][shares > 0] == may_act).all()
        action *= may_act
        np.testing.assert_allclose(
            (shares * model.R[..., action]).sum(1), (own * base.R[..., action]).sum(1), atol=1e-5
        )
        own = np.einsum("ks,kst->kt", own, base.P[:, :, action])
        shares = transitions(model).arrivals(shares[..., None] * np.eye(len(base.actions))[action])
        since, uses = (1, uses + 1) if action else (since + 1, uses)


def test_the_whittle_index_of_gilbert_elliott_channels_is_liu_and_zhaos():
    p01, p11 = np.array(
        [pair for pair in itertools.product([0.05, 0.2, 0.4, 0.7, 0.9], repeat=2) if pair[0] <= pair[1]]
    ).T
    for bandit, low, high in (
        (channels(p01, p11), p01[:, None], p11[:, None]),
        (channels(0.1, 0.97), 0.1, 0.97),
    ):
        index, belief = jaxrb.check(bandit).whittle_index, bandit.expanded.R1
        between = belief >= low / (1 - high + low) - 1e-12
        assert np.isfinite(index).all() and between.mean() > 0.4
        np.testing.assert_allclose(index[between], (belief / (1 - high + belief))[between], atol=1e-7)
        at_an_end = np.isclose(belief, low, 0, 1e-12) | np.isclose(belief, high, 0, 1e-12)
        np.testing.assert_allclose(index[at_an_end], belief[at_an_end], atol=1e-7)


@pytest.mark.parametrize(("p01", "p11"), [(0.8, 0.3), (0.6, 0.1), (0.85, 0.15)])
def test_channels_that_tend_to_flip_are_indexable_too(p01, p11):
    bandit = channels(p01, p11)
    index, belief = jaxrb.check(bandit).whittle_index, bandit.expanded.R1
    assert np.isfinite(index).all()
    np.testing.assert_allclose(index[[belief.argmin(), belief.argmax()]], [p11, p01], atol=1e-6)


def test_check_speaks_in_the_users_own_states(tmp_path):
    result = jaxrb.check(patients(hidden=True, cooldown=1))
    assert "engaged, seen 3 steps ago" in result.states
    y = dict(zip(result.states, result.occupancy[:, 1], strict=True))
    first = min(d for d in range(2, 20) if y[f"wavering, seen {d} steps ago"] > 0)
    assert any(line.startswith(f"Call those last seen wavering after {first} ") for line in result.summary)
    (tmp_path / "m.json").write_text(json.dumps(patients().to_dict()))
    ran = cli("check --hidden --cooldown 1", tmp_path / "m.json")
    assert result.summary[0] in ran.out and "The cooldown costs" in ran.out and "Not seeing" in ran.out


def test_beliefs_that_are_cut_short_say_what_that_may_cost():
    assert not jaxrb.check(channels(0.2, 0.8)).warnings
    flips = jaxrb.Bandit([[0, 1], [1, 0]], [[0, 1], [1, 0]], [0, 1], [0, 1], 0.3, hidden=True)
    assert said(flips.expanded, "misjudged by up to 0.5 a step")


def test_absorbing_states_keep_their_own_limits_when_hidden():
    P = [[0.8, 0.1, 0.1], [0, 1, 0], [0, 0, 1]]
    model = jaxrb.Bandit(
        P, P, [0, 1, 0], [0, 1, 0], 0.3, states=["ill", "cured", "dead"], hidden=True
    ).expanded
    assert [label.split(",")[0] for label in model.states[-3:]] == ["ill", "cured", "dead"]
    np.testing.assert_allclose(model.R0[-3:], [0.5, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"cooldown": 10**8}, "300,000,003 states.*a shorter cooldown"),
        ({"max_uses": 10**6, "hidden": True}, "a lower max_uses"),
        ({"cooldown": -1}, "cooldown must be at least 0"),
        ({"max_uses": 0}, "max_uses must be at least 1"),
        ({"hidden": "yes"}, "hidden must be true or false"),
    ],
)
def test_an_expansion_that_is_too_large_is_refused_before_anything_is_allocated(rules, cause):
    tracemalloc.start()
    with pytest.raises(jaxrb.InputError, match=cause):
        patients(**rules)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**6


def test_limited_uses_need_a_horizon_everywhere():
    bandit = patients(max_uses=1)
    for call in (jaxrb.check, jaxrb.gap, jaxrb.compare, jaxrb.simulator, jaxrb.Controller, jaxrb.exponent):
        with pytest.raises(jaxrb.InputError, match="max_uses"):
            call(bandit)
    with pytest.raises(jaxrb.InputError, match="max_uses"):
        jaxrb.sweep(bandit, ["lp-index"], [10])


def test_the_rules_are_kept_in_a_file_a_pickle_and_a_sweep(tmp_path):
    bandit = patients(cooldown=2)
    (tmp_path / "m.json").write_text(json.dumps(bandit.to_dict()))
    np.savez(tmp_path / "m.npz", P=TYPICAL, R=bandit.R[0], alpha=0.2, cooldown=2, layout="state-first")
    for again in (
        jaxrb.load(tmp_path / "m.json"),
        jaxrb.load(tmp_path / "m.npz"),
        pickle.loads(pickle.dumps(bandit)),
    ):
        assert (again.cooldown, again.at_most, again.P.shape, len(again.expanded.states)) == (
            2,
            True,
            (1, 3, 2, 3),
            9,
        )
    line = f"sweep --policies lp-index --arms 50 --seeds 32 --steps 60 --burn-in 60 --json --out {tmp_path}/s"
    assert cli(line, tmp_path / "m.json").json["rows"][0]["bound"] == pytest.approx(jaxrb.check(bandit).bound)
    assert "another" in cli(line, tmp_path / "m.json", "--cooldown", 3).err


@pytest.mark.slow
def test_every_policy_that_applies_runs_under_the_rules_and_a_plan_may_come_from_another_model():
    bandit = patients(hidden=True, cooldown=1)
    result = jaxrb.compare(
        bandit, ["lp-index", "whittle", "random", "round-robin", "id"], 100, max_seconds=10
    )
    assert all(row.resolved for row in result.rows) and result.rows[0].policy in ("lp-index", "whittle")
    slower = patients(P=(TYPICAL + np.eye(3)[:, None]) / 2)
    planned = jaxrb.gap(bandit, "lp-index", 100, plan_with=slower)
    assert planned.bound == pytest.approx(result.bound, abs=1e-6) and planned.gap > result.rows[0].gap
    with pytest.raises(jaxrb.InputError, match="has cooldown=1"):
        jaxrb.gap(slower, plan_with=bandit)


@pytest.mark.parametrize(
    "bandit",
    [pytest.param(patients(max_uses=1), marks=pytest.mark.slow), cohort(max_uses=1, cooldown=1)],
    ids=["alike", "unlike"],
)
def test_the_simulator_follows_a_horizon_and_counts_the_uses(bandit):
    sim = jaxrb.simulator(bandit, "lp-index", 20, horizon=8)

    def path(key):
        return jax.lax.scan(sim.step, sim.init(key), jax.random.split(key, 8))[1]

    info = jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), 1000))
    assert np.asarray(info.occupancy[..., 1]).reshape(1000, -1).sum(1).max() <= 20
    total = np.asarray(info.reward + info.loss).sum(1)
    assert_agree(total.mean(), total.std() / np.sqrt(1000), sim.bound)


@pytest.mark.parametrize(
    "policy", ["lp-index", "myopic", "whittle:0.9", "random", "round-robin", "id", "lp-update"]
)
def test_act_never_lists_an_arm_that_a_rule_forbids(policy):
    controller = jaxrb.Controller(patients(cooldown=2, max_uses=2), policy, horizon=5)
    since, uses = [1, 2, 3, 3, None, 900], [1, 1, 1, 2, 0, 2]
    actions = controller.act(["wavering"] * 6, since=since, uses=uses, budget=6)
    assert not actions[[0, 1, 3, 5]].any() and (actions.any() or policy == "myopic")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("", ""), None),
        (("since", "days"), "since is missing for the arm 'ann'"),
        (("3,1", "0,1"), "line 3, the arm 'bo': since is 0"),
        (("3,1", "2.5,1"), "the arm 'bo': since is 2.5"),
        (("3,1", "soon,1"), "the arm 'bo', since: 'soon' is not"),
        (("3,1", ",1"), "the arm 'bo': since is empty, but that means never"),
        (("3,1", "3,"), "the arm 'bo': uses is empty"),
        (("3,1", "3,3"), "the arm 'bo': uses is 3, but must be a whole number from 0 to 2"),
        (("bo,wavering", "bo,"), "line 3: unknown state ''"),
    ],
)
def test_act_reads_since_and_uses_and_names_the_arm_that_has_a_wrong_one(tmp_path, change, cause):
    (tmp_path / "m.json").write_text(json.dumps(patients().to_dict()))
    text = "arm,state,since,uses\nann,wavering,1,1\nbo,wavering,3,1\ncy,,,0\n"
    (tmp_path / "arms.csv").write_text(text.replace(*change))
    line = "act --hidden --cooldown 1 --max-uses 2 --horizon 4 --step 0 --budget 3 --json"
    ran = cli(line, tmp_path / "m.json", tmp_path / "arms.csv")
    assert cause in ran.err if cause else ran.json["actions"] == [0, 1, 1]


def test_identical_arms_with_hidden_states_get_a_resolved_gap_by_default():
    result = jaxrb.gap(patients(hidden=True), arms=200)
    assert (result.policy, result.resolved, result.warnings) == ("lp-index", True, [])


def test_hidden_states_cost_what_they_do_from_the_same_true_start():
    assert jaxrb.check(case("calls.json", hidden=True), horizon=5).rule_costs == {
        "hidden": pytest.approx(0.383, abs=5e-4)
    }
