"""No call runs on in silence: it is quick, or it is estimated, or it is refused."""

import itertools
import threading
import weakref
from unittest import mock

import pytest

import jaxrb
from jaxrb.base import progress
from jaxrb.theory.horizon import whole_lp
from jaxrb.theory.meanfield import dynamics
from tests.helpers import case, cli, instance


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock finds that another minute has passed."""
    monkeypatch.setattr(progress, "time", mock.Mock(monotonic=itertools.count(step=60).__next__))


def test_work_of_minutes_is_announced_once_and_other_work_is_not(slow_clock, caplog):
    with progress.phase("quick") as line:
        for done in (0.1, 0.6, 1):
            line.show(done=done)
    with progress.phase("many quick batches") as line:
        for done in (0.02, 0.5, 1, *(0.4, 0.8, 1) * 10):
            line.show(done=done)
    with progress.phase("slow") as line:
        for done in (0.01, 0.02, 0.03):
            line.show(done=done)
    assert caplog.messages == ["slow: this will take about 98 minutes more."]


def test_fixed_work_is_announced_and_done(slow_clock, caplog):
    result = jaxrb.gap(instance("three-state"), "lp-index", 10, seeds=64, steps=500, burn_in=100)
    assert result.steps == 500 and "this will take about" in caplog.text


@pytest.mark.slow
def test_regret_refuses_a_batch_that_would_overrun_its_time_by_far():
    ran = cli("regret three-state --steps 1000000000 --max-seconds 1 --policies plug-in")
    assert ran.code == 2 and "would take about" in ran.err and "fewer steps" in ran.err


def test_a_large_lp_with_a_discount_is_never_solved_from_scratch(monkeypatch):
    """HiGHS takes minutes over it that way, and a few hundred pivots from the search's prices."""
    monkeypatch.setattr(whole_lp, "_from_scratch", lambda *_: 1 / 0)
    monkeypatch.setattr(whole_lp, "_MOST_WORK", 1e8)
    result = jaxrb.check(case("coin-300.npz"), discount=0.8)
    assert (result.bound, result.warnings) == (pytest.approx(0.80162217, abs=1e-8), [])


@pytest.mark.slow
@pytest.mark.parametrize("cooldown", [100, 300, 3000])
def test_a_long_cooldown_needs_no_cubic_work_but_products_and_eigenvalues(cooldown, monkeypatch):
    """An arm that is ready waits for the best state, so it earns that reward about once in a cooldown."""
    monkeypatch.setattr(dynamics, "solve_discrete_lyapunov", lambda *_: 1 / 0)
    bandit = jaxrb.load("three-state", cooldown=cooldown)
    assert 0.9 < jaxrb.check(bandit).bound * (cooldown + 1) / bandit.R.max() <= 1


def test_solvers_run_on_threads_that_never_end_and_that_keep_nothing_alive():
    first = progress.interruptibly(threading.current_thread)
    assert progress.interruptibly(threading.current_thread) is first is not threading.current_thread()
    assert progress.interruptibly(progress.interruptibly, threading.current_thread) is not first
    with pytest.raises(ZeroDivisionError):
        progress.interruptibly(divmod, 1, 0)
    argument = threading.Event()
    alive = weakref.ref(argument)
    assert not progress.interruptibly(argument.is_set)
    del argument
    assert (first.is_alive(), alive()) == (True, None)
