"""A function of a `Problem` stands wherever a policy does, and keeps no model alive."""

import gc
import pickle
import weakref

import pytest

import jaxrb
from experiments.own_policies import Priority, own_lp_index
from jaxrb.theory.problem import make_problem
from tests.helpers import fit_case
from tests.policies.test_own_numbers import SCORES, THREE, WORK, Plain


def test_a_function_is_called_once_for_each_n_with_the_planning_model(tmp_path):
    seen = []

    def choose(problem):
        seen.append((problem.arms, problem.bound))
        return "lp-index" if problem.arms < 20 else own_lp_index(problem)

    other = jaxrb.load("random-3-1")
    found = jaxrb.sweep(THREE, [choose], [10, 20], tmp_path, plan_with=other, **WORK)
    assert seen == [
        (10, pytest.approx(jaxrb.check(other).bound)),
        (20, pytest.approx(jaxrb.check(other).bound)),
    ]
    assert [(row.policy, row.arms) for row in found.rows] == [("lp-index", 10), ("Priority", 20)]
    assert found.rows[1].gap == jaxrb.gap(THREE, "lp-index", 20, plan_with=other, **WORK).gap
    assert len(jaxrb.sweep(THREE, [choose], [30], tmp_path, plan_with=other, **WORK).rows) == 3
    with pytest.raises(jaxrb.InputError, match="acts otherwise at N = 20"):
        jaxrb.sweep(
            THREE, [lambda problem: Priority(-problem.lp_index)], [40], tmp_path, plan_with=other, **WORK
        )


def test_a_function_stands_wherever_a_policy_does():
    assert (
        jaxrb.trace(THREE, own_lp_index, 20, steps=9).loss.tolist()
        == jaxrb.trace(THREE, "lp-index", 20, steps=9).loss.tolist()
    )
    found = jaxrb.regret(THREE, 9, [lambda problem: "lp-index"], 20, against=own_lp_index, seeds=64)
    assert (found.against, found.rows[0].policy, found.rows[0].regret.any()) == (
        "Priority",
        "lp-index",
        False,
    )
    assert jaxrb.compare(THREE, [own_lp_index, "random"], 20, max_seconds=2).best == ["Priority"]
    assert pickle.loads(pickle.dumps(jaxrb.simulator(THREE, own_lp_index, 20))).policy == "Priority"


def test_a_function_plans_again_for_a_drawn_model():
    bounds = []
    fitted = fit_case("useless-calls.csv").bandit
    jaxrb.compare(fitted, [lambda problem: bounds.append(problem.bound) or "lp-index"], 20, draws=3)
    assert len(set(bounds)) == 4


def test_a_controller_calls_a_function_when_its_arms_change():
    seen = []
    controller = jaxrb.Controller(THREE, lambda problem: seen.append(problem.arms) or own_lp_index(problem))
    for states in ([2, 0, 2, 1, 2], [1, 2, 2, 2, 0], [2, 2, 0]):
        assert controller.act(states).tolist() == [int(state < 2) for state in states]
    assert seen == [5, 3]
    controller = jaxrb.Controller(THREE, lambda problem: "two-set" if problem.arms > 5 else "id")
    assert [controller.act([0, 1, 2] * copies).sum() for copies in (1, 5, 1)] == [1, 6, 1]
    again = pickle.loads(pickle.dumps(jaxrb.Controller(THREE, own_lp_index)))
    assert again.act([2, 2, 0]).tolist() == [0, 0, 1]


def test_bad_policies_are_named():
    with pytest.raises(jaxrb.InputError, match="your function returned 3"):
        jaxrb.gap(THREE, lambda problem: 3)
    with pytest.raises(jaxrb.InputError, match=r"a function of one jaxrb\.Problem"):
        jaxrb.gap(THREE, lambda groups, budget, key: groups)
    with pytest.raises(jaxrb.InputError, match="two policies are called 'Priority'"):
        jaxrb.compare(THREE, [Priority(SCORES), Priority(-SCORES)])
    assert len(jaxrb.sweep(THREE, Priority(SCORES), [20], **WORK).rows) == 1


class HoldsItsModel(Plain):
    def __init__(self, problem):
        self.model, self.scores = problem.model, problem.lp_index


@pytest.mark.parametrize(
    "policy", ["two-set", "lp-update:4", "whittle", lambda problem: HoldsItsModel(problem)]
)
@pytest.mark.parametrize("terms", [{}, {"horizon": 4}])
def test_a_deleted_model_dies(policy, terms):
    model = jaxrb.load("random-3-1")
    jaxrb.Controller(model, policy, **terms).act([0, 1, 2, 1, 0])
    jaxrb.gap(model, policy, 20, **terms, **({"seeds": 64} if terms else WORK))
    jaxrb.check(model, **terms)
    jaxrb.exponent(model, "lp-index")
    references = [weakref.ref(one) for one in (model, make_problem(model, 20).lp)]
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]
