import contextlib
import functools
import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import chi2

import jaxrb
from experiments import common
from jaxrb.cli.app import main
from jaxrb.policies.core.choice import choose

DATA = Path(__file__).parent / "data"
ROOT = common.ROOT
EXAMPLES = ROOT / "jaxrb/examples"
COMMAND = [sys.executable, "-m", "jaxrb"]
# Every statistical test allows this many standard errors, and every chi-square test this p-value.
Z, P_VALUE = 4, 1e-4

instance = functools.cache(common.instance)


def build_policy(policy, problem):
    return choose(policy, problem.model).build(problem)


def case(name, **options):
    """A small model of a kind that people publish."""
    return jaxrb.load(DATA / "cases" / name, **options)


def renumbered(bandit, order):
    """The same model, whose state i is the old state order[i]."""
    content = {
        "P": bandit.P[:, order][..., order],
        "R": bandit.R[:, order],
        "start": bandit.start[..., order],
    }
    return jaxrb.Bandit(**content, alpha=bandit.alpha, at_most=bandit.at_most, layout="state-first")


def random_model(seed, types, sparse=False, counts=True):
    """Two or three states, with an exact budget, an at-most one, or costs.

    Sparse rows make many multichain.
    """
    rng = np.random.default_rng(seed)
    size, kind = rng.integers(2, 4), seed % 3
    actions = rng.integers(2, 4) if kind == 2 else 2
    P = rng.dirichlet(np.ones(size), (types, size, actions))
    if sparse:
        P = np.eye(size)[rng.integers(size, size=(rng.integers(1, 4), types, size, actions))].mean(0)
    budget = {"alpha": rng.choice([0.4, 0.7]), "at_most": kind == 1}
    if kind == 2:
        costs = (
            0.1 * rng.integers(5, size=(rng.integers(1, 4), types, size, actions)) * (np.arange(actions) > 0)
        )
        budget = {"costs": costs, "alpha": rng.choice([0.1, 0.2], len(costs))}
    R, counts = rng.random((types, size, actions)), rng.integers(1, 9, types) if counts else None
    return jaxrb.Bandit(P=P, R=R, layout="state-first", counts=counts, **budget)


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: 1 / 0)


def cli(line, *more):
    """Run the command in this process."""
    out, err = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True), io.StringIO()
    argv = ["jaxrb", *line.split(), *map(str, more)]
    with (
        mock.patch.object(sys, "argv", argv),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return Ran(stop.code or 0, out.buffer.getvalue().decode(), err.getvalue())
    raise AssertionError("the command did not exit")


def launch(line, *more, devices=1, command=COMMAND, **options):
    """Start the command in a process of its own."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, *line.split(), *map(str, more)], env=environment, **pipes, **options)


def finish(process):
    try:
        out, err = process.communicate(timeout=200)
    finally:
        process.kill()
    return Ran(process.returncode, out, err)


def assert_agree(value, error, expected, expected_error=0.0):
    assert abs(value - expected) <= Z * math.hypot(error, expected_error), (
        f"{value} ± {error} against {expected}"
    )


def assert_fits(draws, pmf):
    """Pearson's test of integer draws against pmf[0], pmf[1], ..., with thin cells pooled."""
    seen, expected = np.bincount(np.ravel(draws), minlength=len(pmf)), pmf * np.size(draws)
    assert len(seen) == len(pmf)
    assert not seen[expected < 1e-7].any()
    cell = np.minimum(
        np.cumsum(np.minimum(expected, 20)) // 20, max(np.minimum(expected, 20).sum() // 20 - 1, 0)
    )
    seen, expected = (np.bincount(cell.astype(int), weights) for weights in (seen, expected))
    used = expected > 1e-7
    statistic = ((seen[used] - expected[used]) ** 2 / expected[used]).sum()
    assert statistic <= chi2.isf(P_VALUE, max(used.sum() - 1, 1))


def first_groups(built, n_cells):
    return built.rule.sees.first_groups(built.params, np.zeros(n_cells, np.int32))


def step_on_counts(rule, params, groups, key):
    """The rearranged groups, and their pulls; with more actions, the arms on each [group, cell, action]."""
    _, allocation = rule.act(params, None, groups, key)
    return allocation.sum(1), allocation[:, 1] if allocation.shape[1] == 2 else allocation.swapaxes(1, 2)


def fit_case(name, out=None, **options):
    """Fit one of the small logs. Where it has no rewards, the best state earns 1 and the worst 0."""
    rewards = {"good": 1, "fair": 0.6, "bad": 0, "well": 1, "ill": 0.5, "dead": 0}
    rewards |= {"engaged": 1, "wavering": 0.5, "lapsed": 0}
    has_rewards = name in (
        "replace.csv",
        "letter-case.csv",
        "na-state.csv",
        "year-first.csv",
        "error-cells.xlsx",
    )
    return jaxrb.fit(DATA / "logs" / name, out, **({} if has_rewards else {"rewards": rewards}) | options)


def said(result, text):
    """Whether one of the result's warnings holds this text."""
    return any(text in warning for warning in result.warnings)
