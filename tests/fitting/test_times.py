"""Times in the spellings that people use, and steps that are not evenly spaced."""

import datetime

import numpy as np
import pytest

import jaxrb
from jaxrb.io.logs.grid import read_every
from jaxrb.io.logs.read import LogOptions, read_log
from tests.fitting.test_fit import SMALL, fit_text
from tests.helpers import fit_case, said


def steps_between(times, arms=None, **options):
    """The step that the reader chooses, and how many steps it finds between an arm's successive rows."""
    log = {"arm": arms or ["a"] * len(times), "time": times, "state": np.arange(len(times))}
    read = read_log(log | {"action": [0] * len(times)}, LogOptions(**options))
    steps = np.where(read.moves.next_state >= 0, 1, 0)
    steps[read.moves.origin] = [len(read.moves.paths[path]) for path in read.moves.path]
    assert (np.diff(read.rows.state) == 1).all()
    return str(read.step), steps[steps > 0].tolist()


@pytest.mark.parametrize(
    "times",
    [
        ["1", "2", "3", "4"],
        ["0.1", "0.2", "0.3", "0.4"],
        ["2023-12-30", "2023-12-31", "2024-01-01", "2024-01-02"],
        ["20231230", "20231231", "20240101", "20240102"],
        ["30/12/2023", "31/12/2023", "1/1/2024", "2/1/2024"],
        ["12/30/23", "12/31/23", "1/1/24", "1/2/24"],
        ["30.12.2023 09:15", "31.12.2023 17:00", "01.01.2024 08:00", "02.01.2024 12:30"],
        ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"],
        ["Jan 2024", "Feb 2024", "Mar 2024", "Apr 2024"],
        ["30 Dec 2023", "31-Dec-2023", "1 January 2024", "Jan 2 2024"],
        ["2023年12月30日", "2023年12月31日", "2024年1月1日", "2024年1月2日"],
        ["2023-W51", "2023-W52", "2024-W01", "2024-W02"],
        [
            "2024-03-31T00:00+01:00",
            "2024-03-31T01:00+01:00",
            "2024-03-31T03:00+02:00",
            "2024-03-31T04:00+02:00",
        ],
    ],
)
def test_times_in_the_usual_spellings_and_a_pair_further_apart_is_used(tmp_path, times):
    head, *rows = (row.split(",") for row in SMALL.split())
    text = "\n".join(
        ",".join(row) for row in [head, *([arm, times[int(at) - 1], *rest] for arm, at, *rest in rows)]
    )
    result = fit_text(tmp_path, text)
    assert (result.seen.tolist(), result.left_out, result.multi_step) == ([[1, 0], [1, 1]], 1, 1)
    assert "1 pair of rows that were not one step apart" in result.warnings[0]


@pytest.mark.parametrize(
    ("step", "times"),
    [
        ("1 month", "Nov-24|Dec-24|Jan-25|Feb-25"),
        ("1 month", "24-Nov|24-Dec|25-Jan|25-Feb"),
        ("1 month", "11/2024|12/2024|01/2025|02/2025"),
        ("1 month", "2024M11|2024M12|2025M01|2025M02"),
        ("3 months", "Q3 2024|Q4 2024|Q1 2025|Q2 2025"),
        ("1 day", "24/12/30|24/12/31|25/01/01|25/01/02"),
        ("1 day", "30/12/24|31/12/24|01/01/25|02/01/25"),
        ("1 day", "24-Dec-30|24-Dec-31|25-Jan-01|25-Jan-02"),
        ("1 day", "30-Dec-24|31-Dec-24|01-Jan-25|02-Jan-25"),
        ("1 week", "Week 8|week 9|Week 10|Week 11"),
        ("1 week", "W8|W9|W10|W11"),
        ("1 week", "202451|202452|202501|202502"),
        ("1 week", "Week 52, 2024|Week 1, 2025|Week 2, 2025|Week 3, 2025"),
        ("1", "Visit 9|Visit 10|Visit 11|Visit 12"),
        ("1 week", "2024-12-30/2025-01-05|2025-01-06/2025-01-12|2025-01-13/2025-01-19"),
        ("1 week", "30/12/2024 - 05/01/2025|06/01/2025 - 12/01/2025|13/01/2025 - 19/01/2025"),
        ("1 week", "30.12.2024-05.01.2025|06.01.2025-12.01.2025|13.01.2025-19.01.2025"),
        ("1 week", "Dec 30 – Jan 5, 2025|Jan 6 – 12, 2025|Jan 13 – 19, 2025"),
        ("1 week", "2024-12-30 to 2025-01-05|2025-01-06 to 2025-01-12|2025-01-13 to 2025-01-19"),
        # The clocks change between the second time and the third.
        ("1 hour", "2024-03-31 00:00 GMT+0100|2024-03-31 01:00 GMT+0100|2024-03-31 03:00 GMT+0200"),
        ("1 hour", "2024-03-10 00:00 UTC-5|2024-03-10 01:00 UTC-5|2024-03-10 03:00 UTC-4"),
        ("1 hour", "2024-10-27 01:00 CEST|2024-10-27 02:00 CEST|2024-10-27 02:00 CET"),
        ("1 hour", "Nov 3 2024 12:00 AM EDT|Nov 3 2024 1:00 AM EDT|Nov 3 2024 1:00 AM EST"),
        ("1 hour", "Sun Nov 3 00:00:00 PDT 2024|Sun Nov 3 01:00:00 PDT 2024|Sun Nov 3 01:00:00 PST 2024"),
        ("1 hour", "|".join(f"2024-03-31 0{hour}:00 Europe/Berlin" for hour in (0, 1, 3))),
        (
            "1 hour",
            "Sun Mar 31 2024 01:00:00 GMT+0100 (Central European Standard Time)|"
            "Sun Mar 31 2024 03:00:00 GMT+0200 (Central European Summer Time)",
        ),
    ],
)
def test_each_time_is_one_step_after_the_one_before(step, times):
    assert steps_between(times.split("|")) == (step, [1] * times.count("|"))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ("Jan-06|Jan-13|Jan-20|Jan-27|Feb-03", "may be days with no year"),
        ("2024-03-31 00:00 IST|2024-03-31 01:00 GMT", "the time zone 'IST' is not known"),
        ("01/01/24|01/02/24|01/03/24|01/01/25", "dayfirst=True or monthfirst=True"),
    ],
)
def test_times_that_could_mean_two_things_get_a_question(times, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        steps_between(times.split("|"))


def test_day_and_month_are_asked_for_only_where_they_matter(tmp_path):
    text = "arm,time,state,action\na,01/02/2024,x,0\na,02/01/2024,y,1\n"
    with pytest.raises(jaxrb.InputError, match="dayfirst=True or monthfirst=True"):
        fit_text(tmp_path, text)
    assert fit_text(tmp_path, text, dayfirst=True).seen.tolist() == [[0, 0], [0, 1]]
    assert fit_text(tmp_path, text, monthfirst=True).seen.tolist() == [[1, 0], [0, 0]]
    assert fit_text(tmp_path, text.replace("02/01", "01/03")).transitions == 1


@pytest.mark.parametrize(
    ("name", "transitions", "step"),
    [("year-first.csv", 207, "1 day"), ("week-ranges.csv", 2, "1 week"), ("excel-months.csv", 10, "1 month")],
)
def test_dates_that_were_once_scrambled_or_refused(name, transitions, step):
    result = fit_case(name)
    assert (result.transitions, result.left_out, result.step) == (transitions, 0, step)
    assert said(result, "year first") == (name == "year-first.csv")


def test_weekly_visits_on_any_weekday_lose_nothing_and_a_chosen_step_is_reported():
    chosen, given = fit_case("any-weekday.csv"), fit_case("any-weekday.csv", every="1w")
    assert (chosen.transitions, given.transitions, chosen.step) == (18, 18, "1 week")
    assert (said(chosen, "taken to be 1 week"), said(given, "taken to be")) == (True, False)


@pytest.mark.parametrize("most_apart", [1, 4])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%y/%m/%d", "%d.%m.%y %H:%M"])
@pytest.mark.parametrize("jitter", ["none", "weekdays", "from sunday", "own day"])
def test_the_weeks_between_visits_are_recovered(jitter, spelling, most_apart):
    rng = np.random.default_rng(0)
    apart = rng.integers(1, most_apart + 1, (30, 20))
    offset = {
        "none": 0,
        "weekdays": rng.integers(5, size=apart.shape),
        "from sunday": rng.integers(-1, 6, apart.shape),
        "own day": rng.integers(7, size=(30, 1)) + rng.integers(-1, 2, apart.shape),
    }[jitter]
    days = (7 * apart.cumsum(1) + offset).ravel().tolist()
    times = [(datetime.datetime(2024, 1, 1, 9) + datetime.timedelta(day)).strftime(spelling) for day in days]
    arms = np.repeat(np.arange(30), 20).tolist()
    assert steps_between(times, arms) == ("1 week", apart[:, 1:].ravel().tolist())


@pytest.mark.parametrize(
    ("times", "every", "steps"),
    [
        ([0, 2, 5, 9, 11, 14], None, [2, 3, 4, 2, 3]),
        ([0, 1.02, 1.99, 4.01, 5.0, 7.1], None, [1, 1, 2, 1, 2]),
        (["Nov-24", "Jan-25", "Feb-25", "Jun-25", "Jan-26"], None, [2, 1, 4, 7]),
        ([0, 3, 6], 1, [3, 3]),
        (["2024-01-30", "2024-03-02", "2024-03-29", "2024-06-01"], "1m", [1, 1, 2]),
        (["2020-03-01", "2021-02-20", "2023-03-09"], "1y", [1, 2]),
        (["2024-01-01 00:05", "2024-01-01 05:58", "2024-01-01 18:10"], "6h", [1, 2]),
    ],
)
def test_uneven_times_are_rounded_to_whole_steps(times, every, steps):
    assert steps_between(times, every=read_every(every))[1] == steps


def test_of_the_rows_in_one_step_the_one_that_acts_is_kept_and_a_death_is_never_lost():
    days = ["01", "03", "08", "15", "17"]
    log = {"arm": ["a"] * 5, "time": [f"2024-01-{day}" for day in days], "action": [0, 1, 0, 0, 0]}
    log["state"] = ["well", "ill", "well", "ill", "dead"]
    result = jaxrb.fit(log, every="1w", rewards="well=1,ill=0.5,dead=0")
    assert (result.states, result.seen.tolist()) == (("dead", "ill", "well"), [[0, 0], [1, 1], [1, 0]])
    assert result.unused == {"same_step": 1} and said(result, "same step")
