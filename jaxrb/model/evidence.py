"""What a fitted model keeps of its log, so that other models that could have made the log can be drawn."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import BEARING_ON_RESULTS, Code, code_of, with_codes
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.record import Record
from jaxrb.model.distributions import finite_array
from jaxrb.model.features import FeatureModel, read_feature_model
from jaxrb.model.transitions import Transitions

# Two readings that are more steps apart than this are not used.
LONGEST_PATH = 100
# Stands in a path for a step that the log has no row for, in which the arm is taken to have rested.
NO_ROW = -1
# The label of the last state, if that is of the arms that have left the log. The first that is free is taken.
LEFT = ("left", "left the log")
ASSUMPTION = "The fit assumes that actions were chosen on the logged state alone."


class Evidence(NamedTuple):
    """Holds a log's counts, by *group*: one arm, or several arms of one type that are resampled together.

    In an adjusted fit a count is a sum of weights, scaled to the number of plain rows that are as precise.

    Attributes:
        type_of_group: [G].
        one_step: [5, n] the group, state, action, next state and count of the transitions.
        multi_step: [5, m] the same for readings that are several steps apart, with the number of a path in
            place of the action.
        paths: the actions taken in each of those steps.
        rewards: [5, r] the group, state, action, count and mean of the logged rewards. It is empty if the
            rewards were given by state.
        reward_variance: [S, A] how much one step's reward varies about its type's mean.
        absorbing: the numbers of the states that are never left.
    """

    type_of_group: Ints
    one_step: Ints | Floats
    multi_step: Ints | Floats
    paths: list[list[int]]
    rewards: Floats
    reward_variance: Floats
    absorbing: Ints


@dataclass(frozen=True, kw_only=True)
class FitCheck(Record):
    """Holds the outcome of one of the checks that a fit makes of its own log.

    Attributes:
        name: selection, columns, overlap, leaving, drift, history or timing.
        passed: whether it found nothing wrong.
        withholds: whether it keeps `compare` from saying that the log shows that acting helps.
        text: what was seen, and if it failed what that does to the answer and what to do.
        tested: False if this log does not allow the check, which then counts as passed.
    """

    name: str
    passed: bool
    withholds: bool
    text: str
    tested: bool = True


class FitRecord(NamedTuple):
    """Holds all that a fit adds to a model. A file may lack any part. Pickles rest on the fields' order.

    Attributes:
        evidence: the log's counts.
        warnings: each after the name of its kind.
        pooled: the `Bandit` for all the arms together.
        bins: [S + 1] the edges of the bins that the states stand for. A state of having left has no bin.
        checks: those of the log. A fit from before they were made has none.
        assumption: a sentence about what no check can show.
        shares: [S, A] how often the log took each action in each state.
        features: what gives the P of an arm that the log does not have.
    """

    evidence: Evidence | None = None
    warnings: tuple[tuple[str, str], ...] = ()
    pooled: Any = None
    bins: Floats | None = None
    checks: tuple[FitCheck, ...] = ()
    assumption: str = ASSUMPTION
    shares: Floats | None = None
    features: FeatureModel | None = None

    @property
    def withholding(self) -> list[FitCheck]:
        """The checks that withhold the claim that acting helps."""
        return [check for check in self.checks if check.withholds]

    @property
    def bearing_on_results(self) -> list[str]:
        """The warnings that every result on the model repeats."""
        notes = with_codes(
            [f"From the fit: {text}" for _, text in self.warnings], [kind for kind, _ in self.warnings]
        )
        return [note for note in notes if code_of(note) in {*BEARING_ON_RESULTS, Code.UNKNOWN}]


_TABLES = ("one_step", "multi_step", "rewards")
NO_FIT = FitRecord()
EDITED_SINCE_FIT = "P has been edited since the fit, so the fit's evidence was ignored."


def scale_of(states: Sequence[str], edges: Floats | None) -> Ints | None:
    """Return each state's place [S] in order of size, or None if the states are not numbers or bins."""
    if edges is not None:
        return np.arange(len(states))
    numbers = [label for label in states if label != LEFT[0]]
    if not all(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", label) for label in numbers):
        return None
    sizes = [float(label.replace(",", ".")) if label != LEFT[0] else np.inf for label in states]
    return np.argsort(np.argsort(sizes))


def checksum(P: Transitions) -> float:
    """Return a number that changes if P is edited, and not if it is only written out and read back."""
    values = np.sqrt(np.arange(np.prod(P.shape[:2])) + 2.0).reshape(P.shape[:2]) % 1
    return float(P.expected(values).ravel() @ (np.sqrt(np.arange(np.prod(P.shape)) + 3.0) % 1))


def record_content(fit: FitRecord, P: Transitions) -> dict[str, Any]:
    """Return the keys of the file of a model that was fitted as `P`, which has evidence."""
    assert fit.evidence
    content: dict[str, Any] = {"paths": fit.evidence.paths}
    for key, value in fit.evidence._asdict().items():
        if key in _TABLES:
            content[key] = [(row if (row % 1).any() else row.astype(np.int64)).tolist() for row in value]
        elif key != "paths":
            content[key] = value.tolist()
    content |= {"checksum": checksum(P), "warning_kinds": [kind for kind, _ in fit.warnings]}
    keys = {"format_version": 4, "evidence": content, "warnings": [text for _, text in fit.warnings]}
    if fit.checks:
        checks = [check.to_dict() for check in fit.checks]
        keys |= {"format_version": 5, "checks": checks, "assumption": fit.assumption}
    if fit.shares is not None:
        keys |= {"format_version": 5, "action_shares": fit.shares.tolist()}
    if fit.features is not None:
        keys |= {"format_version": 5, "feature_model": fit.features.content()}
    return keys


def read_record(content: Any, warnings: Any, P: Transitions) -> FitRecord:
    """Check what `record_content` wrote. Return an empty record if it is about another P than this one."""
    keys = [*Evidence._fields, "checksum", "warning_kinds"]
    if not isinstance(content, dict) or not set(keys) <= content.keys():
        raise InputError(f"it must be as fit wrote it, with {', '.join(keys)}")
    if not np.allclose(finite_array("checksum", content["checksum"]), checksum(P), rtol=0, atol=1e-6):
        return NO_FIT
    n_types, n_states, n_actions = P.shape
    type_of_group = _numbers("type_of_group", content["type_of_group"], n_types)
    if not isinstance(content["paths"], list):
        raise InputError("paths must be a list")
    paths = [_numbers("a path", path, n_actions, least=NO_ROW).tolist() for path in content["paths"]]
    if not all(2 <= len(path) <= LONGEST_PATH and path[0] != NO_ROW for path in paths):
        raise InputError(f"a path must begin with an action, and have 2 to {LONGEST_PATH} steps")

    def table(key: str, *limits: float) -> Floats:
        rows = finite_array(key, content[key])
        if rows.ndim != 2 or len(rows) != 5:
            raise InputError(f"{key} must be five lists of one length")
        for row, limit in zip(rows, limits, strict=False):
            _numbers(key, row, limit)
        if ((rows[len(limits)] < 0) | (rows[len(limits)] > 2**53)).any():
            raise InputError(f"{key} has a count below 0, or above 2**53")
        return rows

    variance = finite_array("reward_variance", content["reward_variance"])
    if variance.shape != (n_states, n_actions) or (variance < 0).any():
        raise InputError("reward_variance must have a number from 0 for each state and action")
    places = len(type_of_group), n_states
    evidence = Evidence(
        type_of_group=type_of_group,
        one_step=table("one_step", *places, n_actions, n_states),
        multi_step=table("multi_step", *places, len(paths), n_states),
        paths=paths,
        rewards=table("rewards", *places, n_actions),
        reward_variance=variance,
        absorbing=_numbers("absorbing", content["absorbing"], n_states),
    )
    kinds = content["warning_kinds"]
    if not all(
        isinstance(one, list) and all(isinstance(text, str) for text in one) for one in (kinds, warnings)
    ):
        raise InputError("warnings and warning_kinds must be lists of text")
    # A user may have deleted or added a warning, and then it is not known which is of which kind.
    kinds = kinds if len(kinds) == len(warnings) else [""] * len(warnings)
    return FitRecord(evidence, tuple(zip(kinds, warnings, strict=True)))


def with_later_keys(fit: FitRecord, keys: dict[str, Any], shape: tuple[int, ...]) -> FitRecord:
    """Add what format 5 has among the `keys` of a file, for a model with the `shape` (K, S, A)."""
    checks = keys.get("checks", [])
    kinds = {field.name: field.type for field in fields(FitCheck)}
    if not isinstance(checks, list) or not all(
        isinstance(one, dict) and {key: type(value) for key, value in one.items()} == kinds for one in checks
    ):
        raise InputError(f"checks must be a list as fit wrote it, each with {', '.join(kinds)}")
    fit = fit._replace(
        checks=tuple(FitCheck(**one) for one in checks), assumption=keys.get("assumption", ASSUMPTION)
    )
    if not isinstance(fit.assumption, str):
        raise InputError("assumption must be text")
    if "action_shares" in keys:
        shares = finite_array("action_shares", keys["action_shares"])
        if shares.shape != shape[1:] or (shares < 0).any() or (shares.sum(1) > 1 + 1e-9).any():
            raise InputError("action_shares must have, for each state, the share of each action")
        fit = fit._replace(shares=shares)
    if "feature_model" in keys:
        with naming_source("feature_model"):
            fit = fit._replace(features=read_feature_model(keys["feature_model"], shape))
    return fit


def _numbers(name: str, given: object, below: float, least: int = 0) -> Ints:
    numbers = finite_array(name, given)
    if numbers.ndim != 1 or ((numbers < least) | (numbers >= below) | (numbers % 1 > 0)).any():
        raise InputError(f"{name} must hold whole numbers from {least} to {below - 1:,.0f}")
    return numbers.astype(np.int64)
