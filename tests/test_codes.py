"""Warnings and refusals carry a code, and users see nothing but text."""

import copy
import pickle

import pytest

import jaxrb
from jaxrb.base.codes import Code, code_of
from tests.helpers import case, instance


def test_every_warning_of_a_result_has_a_code():
    results = [
        jaxrb.check(case("two-blocks.json")),
        jaxrb.check(case("costly-service.csv", alpha=0.3), arms=7),
        jaxrb.gap(instance("three-state"), "lp-index", 2, method="exact"),
        jaxrb.compare(instance("three-state"), ["optimal"], 7),
    ]
    assert [[code_of(warning) for warning in result.warnings] for result in results] == [
        [Code.BOUND_OUT_OF_REACH],
        [Code.BUDGET_ROUNDED, Code.NEGATIVE_PRICE],
        [Code.NO_BUDGET, Code.GAP_IS_ZERO],
        [Code.BUDGET_ROUNDED],
    ]


def test_what_is_stored_is_plain_text():
    result = jaxrb.check(instance("three-state"), arms=7)
    for warnings in (
        result.to_dict()["warnings"],
        pickle.loads(pickle.dumps(result)).warnings,
        copy.deepcopy(result).warnings,
    ):
        assert (warnings, type(warnings[0])) == (result.warnings, str)


def test_a_refusal_keeps_its_code_and_its_reason_between_processes():
    with pytest.raises(jaxrb.InputError) as refused:
        jaxrb.gap(instance("three-types"), "ftva")
    again = pickle.loads(pickle.dumps(refused.value))
    assert (again.code, str(again)) == (Code.POLICY_NOT_APPLICABLE, str(refused.value))
    assert jaxrb.compare(instance("three-types"), ["ftva"]).skipped == {"ftva": again.reason}
