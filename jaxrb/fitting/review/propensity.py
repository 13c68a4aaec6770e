"""Model who was acted on, by a multinomial logit in each state, and weight the rows to undo that."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxrb.base.arrays import Floats, Ints
from jaxrb.fitting.pooled import normalised
from jaxrb.fitting.review.covariates import Covariate
from jaxrb.fitting.review.readings import Readings
from jaxrb.fitting.review.regression import Regression

MOST_WEIGHT = 20
# A state has a regression of its own if so many of its rows lack its commonest action. The rest share one.
_OWN_REGRESSION_FROM = 100


class Propensity(NamedTuple):
    """Holds the outcome of the regressions.

    Attributes:
        p_value: of the likelihood-ratio test that the state alone explains the actions.
        explained: the share that the covariates explain of what the state does not (McFadden's R²).
        names: the covariates that explain most of that.
        ratios: [A, rows] each action's chance, over its chance given the state alone.
    """

    p_value: float
    explained: float
    names: list[str]
    ratios: np.ndarray

    def trimming(self) -> Floats:
        """Return how much [rows] each row counts: fully, unless some action was all but impossible in it.

        Capping the weights themselves would bias an effect, since only one of its two sides would be cut.
        This cuts rows under every action alike, and so keeps them comparable.
        """
        return np.square(np.minimum(MOST_WEIGHT * self.ratios.min(0), 1))

    def weights(self, action: Ints) -> Floats:
        """Return the weights [rows]: P(action | state)/P(action | all), trimmed to at most MOST_WEIGHT."""
        own = np.take_along_axis(self.ratios, action.clip(0)[None], 0)[0]
        return np.where(action < 0, 1.0, np.maximum(self.trimming() / own.clip(1e-30), 1e-9).astype(float))


class Choices:
    """Holds the rows in which an action was chosen, by *stratum*: their type and their state.

    A row with no reading goes by the `last_state` [rows] that was read, if that is known.

    Attributes:
        stratum: [rows].
        shares: [strata, A] how often each action was taken in each.
    """

    def __init__(self, readings: Readings, last_state: Ints | None) -> None:
        rows = readings.log.rows
        n_states = len(readings.log.states)
        n_actions = len(readings.log.actions)
        width = 2 * n_states + 1
        self._action = rows.action
        place = np.where(
            rows.state >= 0, rows.state, n_states + 1 + (-1 if last_state is None else last_state)
        )
        self.stratum = readings.kind.astype(np.int32) * width + place
        keys = np.where(readings.is_choice, self.stratum * n_actions + rows.action + 1, 0)
        counts = np.bincount(keys, minlength=readings.n_types * width * n_actions + 1)[1:].reshape(
            -1, n_actions
        )
        self.shares = normalised(counts.astype(float))

        minority = (counts.sum(1) - counts.max(1)).reshape(-1, width)
        of_place = np.where(minority.sum(0) >= _OWN_REGRESSION_FROM, np.arange(width), width)
        of_place[n_states:] = width + 1
        of_stratum = np.where(minority > 0, of_place, -1).astype(np.int16).ravel()
        regression = np.where(readings.is_choice, of_stratum[self.stratum], np.int16(-1))
        order = np.argsort(regression, kind="stable").astype(np.int32)
        parts = np.split(order, np.bincount(regression + 1, minlength=width + 3).cumsum()[:-1])[1:]
        # An action hints at a state that was not read, and so does the history. That is no sign of selection.
        self._parts = [(part, number <= width) for number, part in enumerate(parts) if len(part)]

    def regress(self, covariates: Sequence[Covariate]) -> Propensity:
        """Regress the action on the `covariates`."""
        ratios = np.ones((self.shares.shape[1], len(self._action)), np.float32)
        totals = np.zeros(3)
        importance: Counter[str] = Counter()
        for rows, is_tested in self._parts:
            regression = Regression(self.shares, self.stratum, self._action, covariates, rows)
            ratios[:, rows] = regression.ratios
            if is_tested:
                totals += regression.gain, regression.freedom, regression.surprise
                importance.update(regression.importance)
        gain, freedom, surprise = totals
        most = max(importance.values(), default=0)
        return Propensity(
            p_value=float(chdtrc(max(freedom, 1), 2 * max(gain, 0))),
            explained=gain / surprise if surprise else 0.0,
            names=[name for name, amount in importance.most_common() if amount >= min(most / 4, most)],
            ratios=ratios,
        )
