"""What `compare` gives whoever decides: present practice, the gain at each budget, and the report."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

import jaxrb
from experiments.adjustment import fitted
from experiments.programmes import REWARDS, programme
from tests.helpers import DATA, Z, assert_agree, cli, instance, said

NAME = "<script>alert(1)</script> $x$"


@pytest.fixture(scope="module")
def log():
    """The lapsed are called about four times as often as the engaged."""
    log = programme("fair", 0)
    return log.assign(action=log.action.where((log.state == "lapsed") | (log.arm % 4 == 0), "none"))


def shares_of(log):
    return (log.action == "call")[log.time < 25].groupby(log.state).mean().to_numpy()


@pytest.mark.parametrize("costs", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_as_logged_acts_as_often_as_the_log_did_or_less_alike(log, costs):
    table = log.assign(cost=1.5 * (log.action == "call")) if costs else log
    controller = jaxrb.Controller(
        jaxrb.fit(table, rewards=REWARDS, at_most=True, adjust="none").bandit, "as-logged"
    )
    states = np.repeat(["engaged", "lapsed"], 500)
    wanted = 500 * shares_of(log)
    for budget in (300, 60):
        pulls = np.array([controller.act(states, budget=budget).reshape(2, -1).sum(1) for _ in range(100)])
        affordable = budget / (1.5 if costs else 1)
        assert pulls.sum(1).max() <= affordable
        assert pulls.mean(0) == pytest.approx(wanted * min(affordable / wanted.sum(), 1), abs=Z * 0.05)


@pytest.mark.slow
def test_as_logged_earns_what_its_chain_does_and_spends_an_exact_budget(log):
    bandit = jaxrb.fit(log, rewards=REWARDS, at_most=True, alpha=0.5, adjust="none").bandit
    shares = shares_of(log)[:, None]
    chain = (1 - shares) * bandit.P0 + shares * bandit.P1
    total = sum(bandit.start @ np.linalg.matrix_power(chain, step) for step in range(10)) @ bandit.R0
    result = jaxrb.gap(bandit, "as-logged", horizon=10, seeds=512)
    assert_agree(result.bound - result.gap, result.gap_se, total)
    assert said(jaxrb.gap(bandit.replace(at_most=False), "as-logged", horizon=10, seeds=64), "must be spent")
    by_arm = jaxrb.fit(log[log.arm < 40], rewards=REWARDS, by="arm").bandit
    assert jaxrb.gap(by_arm, "as-logged", horizon=5, seeds=64).gap > 0


def test_what_needs_a_log_is_refused_without_one(log):
    with pytest.raises(jaxrb.InputError, match="as-logged does not apply: it needs a model from fit"):
        jaxrb.gap(instance("three-state"), "as-logged")
    for options in ({"budgets": [1, 2]}, {"report": "report.html"}):
        with pytest.raises(jaxrb.InputError, match="needs draws from a fit's log"):
            jaxrb.compare(instance("three-state"), **options)
    called = 1 * (log.action == "call")
    with pytest.raises(jaxrb.InputError, match="for a model with one budget"):
        jaxrb.compare(
            jaxrb.fit(log.assign(cost_a=called, cost_b=called), rewards=REWARDS).bandit, budgets=[1]
        )
    for options, cause in (
        ({"budgets": "10,401"}, "at most 400"),
        ({"budgets": "5%"}, "not shares"),
        ({"report": "report.txt"}, "must end in .html"),
    ):
        with pytest.raises(jaxrb.InputError, match=cause):
            jaxrb.compare(fitted("fair", 0).bandit, **options)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data} "


@pytest.mark.slow
def test_gains_by_budget_are_those_of_separate_runs_and_the_report_has_them(tmp_path):
    log = programme("fair", 0).replace({"call": NAME, "lapsed": f"{NAME} lapsed"})
    jaxrb.fit(
        log, tmp_path / "m.json", rewards={"engaged": 1, f"{NAME} lapsed": 0}, at_most=True, rest="none"
    )
    line = (
        "compare --policies lp-index --horizon 10 --budget 40 --draws 30 --max-seconds 15 --budgets "
        "80,0,40 --json"
    )
    result = cli(
        line, tmp_path / "m.json", "--report", tmp_path / "r.html", "--plot", tmp_path / "b.svg"
    ).json
    nothing, present, more = result["by_budget"]
    assert [row["budget"] for row in result["by_budget"]] == [0, 40, 80]
    assert abs(nothing["gain"]) < 0.01 and present["gain"] == pytest.approx(result["rows"][0]["gain"])
    alone = jaxrb.compare(
        jaxrb.load(tmp_path / "m.json"), ["lp-index"], budget=80, horizon=10, draws=30, max_seconds=15
    )
    assert (more["gain"], more["step"]) == pytest.approx((alone.rows[0].gain, more["gain"] - present["gain"]))
    # The same draws make a step far surer than the difference of two separate gains.
    assert more["step_high"] - more["step_low"] < 0.7 * (more["gain_high"] - more["gain_low"])
    assert result["acting_helps"] and "To present practice (as-logged) it adds" in result["advice"]
    assert result["over_logged"] == pytest.approx(result["rows"][0]["gain"] - result["rows"][1]["gain"])
    assert "budget in each step" in (tmp_path / "b.svg").read_text()

    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags and NAME in page.text
    assert [address[:15] for address in page.addresses] == ["data:image/png;"]
    assert "Yes. The log shows that acting helps." in page.text and "It failed none." in page.text
    totals = re.search(
        r"(?s)adds about ([\d.]+) to the programme.*from 40 to 80 in each step would add about ([\d.]+)",
        page.text,
    )
    assert [*map(float, totals.groups())] == pytest.approx([400 * present["gain"], 400 * more["step"]], abs=1)


@pytest.mark.slow
def test_a_report_claims_nothing_where_a_check_failed_or_the_plan_never_acts(tmp_path):
    pilot = jaxrb.fit(DATA / "logs/pilot.csv", rewards=REWARDS, at_most=True)
    for fit, words in (
        (fitted("column", 0), "It failed these: columns."),
        (pilot, "the plan from it never acts"),
    ):
        result = jaxrb.compare(
            fit.bandit, ["lp-index"], horizon=10, draws=20, max_seconds=10, report=tmp_path / "r.html"
        )
        text = Page(tmp_path / "r.html").text
        assert words in text and "Yes." not in text and "The plan does better" not in text
        assert ("whole programme" in text) == (fit is pilot)
        assert result.acting_helps is False and len(result.by_budget) == 4
