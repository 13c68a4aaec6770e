"""Work out a fitted model's rewards, costs and budget, from the user's arguments or from the log."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.errors import InputError
from jaxrb.base.labels import label_numbers, number_of
from jaxrb.base.text import first_few
from jaxrb.fitting import notes
from jaxrb.fitting.means import Means, with_unseen_guessed
from jaxrb.fitting.plausible import PlausibleModels
from jaxrb.fitting.tally import Tally
from jaxrb.io.logs.read import Log
from jaxrb.io.numbers import read_number, read_pairs
from jaxrb.model.distributions import finite_array
from jaxrb.model.evidence import LONGEST_PATH, NO_ROW, scale_of


def read_rewards(rewards: Mapping[Any, float] | str | None) -> dict[str, Any] | None:
    """Read the option `rewards`, which is a mapping, or text such as "good=1,bad=0"."""
    return None if rewards is None else read_pairs(rewards, "reward", "states", "good=1,bad=0")


def leaving_reward(log: Log) -> float | None:
    """Return what an arm earns once it has left, if the user said."""
    given = log.options.leaving_reward
    if isinstance(given, str):
        return read_number(given.strip(), ".", "leaving_reward")
    if given is not None and (np.ndim(given) or isinstance(given, bool)):
        raise InputError(f"leaving_reward must be one number, not {given!r:.60}")
    return None if given is None else float(finite_array("leaving_reward", given))


def mean_rewards(log: Log, state_rewards: Floats | None) -> Floats:
    """Return the mean reward [S] of the log's rows in each state. One that has none gets the lowest."""
    if state_rewards is not None:
        return state_rewards
    rows = log.rows
    assert rows.reward is not None
    state = np.where(np.isnan(rows.reward), 0, rows.state + 1)
    count, total = (np.bincount(state, one, len(log.states) + 1)[1:] for one in (None, rows.reward))
    if not count.any():
        raise _no_rewards("the column reward is empty")
    means = total / np.maximum(count, 1)
    means[count == 0] = means[count > 0].min()
    if (once_left := leaving_reward(log)) is not None:
        means[-1] = once_left
    return means


def rewards_by_state(log: Log, rewards: dict[str, Any] | None) -> Floats | None:
    """Return the user's reward [S] for each of the log's states, or None if the log has the rewards."""
    if rewards is None:
        if log.rows.reward is None:
            raise _no_rewards("the log has no reward column")
        return None
    known = label_numbers(log.states, or_numbers=False)
    given = {number_of(known, label): value for label, value in rewards.items()}
    if (once_left := leaving_reward(log)) is not None:
        given[len(log.states) - 1] = once_left
    if missing := [label for number, label in enumerate(log.states) if number not in given]:
        raise InputError(
            f"rewards has none for the state {missing[0]!r}; the log has {first_few(log.states, 12)}"
        )
    return finite_array("rewards", [given[number] for number in range(len(log.states))])


def fitted_rewards(
    log: Log, models: PlausibleModels, state_rewards: Floats | None, shape: tuple[int, ...]
) -> tuple[Floats, Floats, list[str]]:
    """Return each type's rewards [K, S, A], the pooled ones [S, A], and warnings of any that are guessed."""
    if state_rewards is not None:
        R = np.broadcast_to(state_rewards[:, None], shape)
        return R, R[0], []
    rows = log.rows
    if models.rewards is None or rows.reward is None:
        raise _no_rewards("the column reward is empty")
    # An arm's last row may have a reward and no action, and may be all that is known of an absorbing state.
    last: Flags = (rows.action < 0) & (rows.state >= 0) & ~np.isnan(rows.reward)
    count = np.bincount(rows.state[last], minlength=shape[1])
    total = np.bincount(rows.state[last], rows.reward[last], shape[1])
    by_state = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    scale = scale_of(log.states, log.edges)
    known = models.rewards.pooled.copy()
    warnings: list[str] = []
    if np.isnan(known[:, 0]).all():
        resting = _resting_reward(log)
        if resting is None:
            warnings.append(notes.guessed_rewards_note())
        else:
            known[:, 0] = resting
    once_left = leaving_reward(log)
    if once_left is not None:
        by_state[-1] = once_left
    if (unknown := np.flatnonzero(np.isnan(known).all(1) & np.isnan(by_state))).size:
        warnings.append(notes.unknown_rewards_note([log.states[state] for state in unknown]))
    pooled = with_unseen_guessed(known, scale, by_state)
    if once_left is not None:
        pooled[-1] = once_left
    return np.where(np.isnan(models.rewards.own), pooled, models.rewards.own), pooled, warnings


def _resting_reward(log: Log) -> float | None:
    """Return what resting earns, if that is the same in every row, as for a channel that is not used."""
    assert log.rows.reward is not None
    earned = log.rows.reward[(log.rows.action == 0) & ~np.isnan(log.rows.reward)]
    return float(earned[0]) if earned.size and not np.ptp(earned) else None


def fitted_costs(tally: Tally, column: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return each type's costs and the pooled ones. One that was never seen is the highest of its action."""
    observations = tally.observations(column)
    if not observations.table.size:
        raise InputError("a cost column is empty")
    means = Means(observations, tally.type_of_group, shape)
    highest_cost = np.nan_to_num(means.own, nan=0).max((0, 1))
    own, pooled = (
        np.where(np.isnan(table), highest_cost, table.clip(0)) for table in (means.own, means.pooled)
    )
    return np.where(means.pooled == 0, 0, own), pooled


def spent_per_arm(log: Log, hints: list[str]) -> float | list[float]:
    """Return what the log spent per arm and step.

    A step between two readings that has no row spent nothing, unless actions are carried on.
    """
    rows = log.rows
    is_known = rows.action >= 0
    n_without_row = np.array([path.count(NO_ROW) for path in log.moves.paths], np.int64)[log.moves.path].sum()
    lasts = log.steps[is_known].clip(1, LONGEST_PATH) if log.options.carry_action else None
    times = np.bincount(rows.action[is_known], lasts, len(log.actions))
    n_steps = times.sum() + n_without_row
    spent = [times[1:].sum() / n_steps]
    if len(rows.cost):
        # A row whose cost is missing spent what its action usually does.
        spent = []
        for cost in rows.cost:
            given = is_known & ~np.isnan(cost)
            total, count = (np.bincount(rows.action[given], one, len(times)) for one in (cost[given], None))
            spent.append(times @ (total / np.maximum(count, 1)) / n_steps)
    if min(spent) == 0 or (spent == [1] and not len(rows.cost)):
        text = f"the log never acts, or always does, so it shows no budget: give one with {option('alpha')}"
        raise InputError(". ".join([text, *hints]))
    return [*map(float, spent)] if len(spent) > 1 else float(spent[0])


def _no_rewards(cause: str) -> InputError:
    return InputError(f"{cause}: give rewards by state, as in {option('rewards', 'good=1,bad=0')}")
