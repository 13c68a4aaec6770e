"""How results are shown, in a notebook and on a terminal."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest

import jaxrb
from jaxrb.base.codes import Code, Note
from jaxrb.study import compare
from jaxrb.study.comparison import summarise
from jaxrb.theory.problem import make_problem
from tests.helpers import cli, instance

THREE = instance("three-state")
MARKUP = "<script>alert('$x$')</script> & co"


def shown(result):
    """The text of each paragraph, and of each row's cells."""
    page = ElementTree.fromstring(result._repr_html_())
    assert {node.tag for node in page.iter()} <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    rows = [[cell.text for cell in row] for row in page.iter("tr")]
    return [line.text for line in page.iter("p")], rows


def test_a_result_is_a_table_of_its_fields_and_then_its_warnings():
    result = jaxrb.gap(THREE, "lp-index", 7, method="exact")
    lines, rows = shown(result)
    assert (dict(rows)["gap"], dict(rows)["policy"]) == (f"{result.gap:.6g}", "lp-index")
    assert "pareto_k" not in dict(rows)
    assert lines == [f"Warning: {result.warnings[0]}"]
    assert dict(shown(jaxrb.check(THREE))[1])["locally_stable"] == "False"


def test_sweeps_comparisons_and_regrets_have_a_row_each_and_keep_names_as_text():
    named = jaxrb.Bandit(THREE.P0, THREE.P1, THREE.R0, THREE.R1, 0.4, name=MARKUP)
    for result in (
        jaxrb.sweep(named, ["lp-index"], [5, 10], method="exact"),
        jaxrb.compare(named, ["optimal"], 5),
        jaxrb.regret(named, 20, ["random", "lp-index"], arms=100, seeds=64),
    ):
        lines, (headings, *rows) = shown(result)
        assert lines[0].startswith(MARKUP)
        assert [row[headings.index("policy")] for row in rows] == [row.policy for row in result.rows]


@pytest.fixture
def unresolved(monkeypatch):
    """A comparison in which three policies stay unresolved, each in its own way."""
    known = jaxrb.gap(THREE, "lp-index", 10, method="exact")
    drifts, is_slow, is_scarce, other = (
        Note(code, f"A long sentence about {code.name}.")
        for code in (Code.NOT_SETTLED, Code.SLOW_MIXING, Code.TOO_FEW_EVENTS, Code.TOO_FEW_SEEDS)
    )
    unknown = replace(known, resolved=False, gap=None, total_ratio=None)
    rows = [
        known,
        replace(known, policy="id", resolved=False, gap=0.0213, total_ratio=1.7, warnings=[is_slow, drifts]),
        replace(unknown, policy="two-set", gap_upper=known.bound / 100, warnings=[is_scarce, other]),
        replace(unknown, policy="ftva", reward=0.11, warnings=[is_scarce, drifts]),
    ]
    result = summarise(make_problem(THREE, 10), rows, {}, [])
    monkeypatch.setattr(compare, "run_comparison", lambda *_: result)
    return result


def test_an_unresolved_policy_shows_what_is_known_but_no_error_bar(unresolved):
    cells = {row[1]: row[2:4] for row in shown(unresolved)[1]}
    assert cells["id"] == ["unresolved, 0.021 so far", "1.7 so far"]
    assert cells["two-set"] == ["below 0.0012", "below 0.1"]
    assert cells["ftva"] == ["unresolved, reward 0.11 so far", "-"]


def test_the_command_gives_a_policys_warnings_in_a_line_and_json_gives_them_whole(unresolved):
    assert cli("compare three-state").err.splitlines() == [
        "warning: two-set: A long sentence about TOO_FEW_SEEDS.",
        "warning: two-set: it loses too seldom to measure. Give more --max-seconds.",
        "warning: ftva: its run had not settled. Give more --max-seconds.",
        "warning: id: its run had not settled. Give more --max-seconds. (--json says more.)",
    ]
    assert cli("compare three-state --json").json["warnings"] == unresolved.warnings
