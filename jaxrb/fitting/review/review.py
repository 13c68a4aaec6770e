"""Make all the checks of a log, and find the weights that its fit is to have."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.codes import Code, Note
from jaxrb.fitting.review.covariates import History
from jaxrb.fitting.review.readings import Readings, not_tested
from jaxrb.fitting.review.selection import check_selection
from jaxrb.fitting.review.stability import check_drift, check_history, check_leaving, check_timing
from jaxrb.io.logs.read import Log
from jaxrb.model.evidence import FitCheck


class Review(NamedTuple):
    """Holds the `checks`, what the fit's `assumption` then is, and the `weights` [rows] if it is adjusted.

    `lacks_overlap` [S] marks the states in which the log cannot tell what acting does.
    """

    checks: tuple[FitCheck, ...]
    assumption: str
    weights: Floats | None
    lacks_overlap: Flags

    def for_a_fit_by_arm(self) -> "Review":
        """Excuse the log from the check of history, unless that withholds the claim."""
        excused = not_tested("history", "a fit by arm lets each arm's past count")
        checks = (excused if one.name == "history" and not one.withholds else one for one in self.checks)
        return self._replace(checks=tuple(checks))

    @property
    def warnings(self) -> list[str]:
        """A warning for each check that failed."""

        def code(check: FitCheck) -> Code:
            if check.withholds:
                return Code.EFFECT_IN_DOUBT
            return Code.FIT_ADJUSTED if check.name == "selection" else Code.FIT_IS_APPROXIMATE

        return [Note(code(check), check.text) for check in self.checks if not check.passed]


def review_log(log: Log, rewards: Floats, n_arms: int) -> Review:
    """Check a `log` whose states earn the `rewards` [S], for a model of `n_arms` arms."""
    readings = Readings(log, rewards)
    history = None if log.rows.time is None else History(log)
    checks, lacks_overlap, weights, assumption = check_selection(readings, history)
    checks += [
        check_leaving(readings, weights, n_arms),
        check_drift(readings, weights),
        check_history(readings, history),
        check_timing(readings, history),
    ]
    return Review(
        tuple(checks), assumption, None if weights is None else _as_counts(log, weights), lacks_overlap
    )


def _as_counts(log: Log, weights: Floats) -> Floats:
    """Scale the `weights` [rows] of each state and action, so that they sum to its effective number of rows.

    That is Kish's (Σw)²/Σw². A Dirichlet with those counts is as wide as the weighted estimate is uncertain.
    """
    rows = log.rows
    choice = np.where(
        (rows.state >= 0) & (rows.action >= 0), rows.state * len(log.actions) + rows.action + 1, 0
    )
    return (
        weights * (np.bincount(choice, weights) / np.maximum(np.bincount(choice, weights**2), 1e-300))[choice]
    )
