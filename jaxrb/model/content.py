"""Turn a model into the content of an instance file, as plain lists and dictionaries."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.base.limits import MAX_DENSE_STATES, MAX_ENTRIES
from jaxrb.model import validation
from jaxrb.model.evidence import record_content
from jaxrb.model.rules import Rules

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit

# The newest format of instance files. Each is written in the oldest that holds it.
INSTANCE_FORMAT = 4


def oldest_content(bandit: "Bandit") -> dict[str, Any]:
    """Return the content in the oldest format that holds the model."""
    content = file_header(bandit)
    unlabelled = (bandit.types, bandit.actions) == (("0",), validation.TWO_ACTIONS)
    is_plain = isinstance(bandit.alpha, float) and not (bandit.at_most or bandit._has_counts)
    has_later_keys = content["format_version"] > 2 or bandit._fit is not None or bandit._bins is not None
    if unlabelled and is_plain and not has_later_keys and fits_older_formats(bandit):
        arrays = {key: getattr(bandit, key).tolist() for key in ("P0", "P1", "R0", "R1", "start")}
        return {"format_version": 1} | {key: content[key] for key in ("name", "alpha", "states")} | arrays
    return file_content(bandit)


def file_content(bandit: "Bandit") -> dict[str, Any]:
    """Return the content of an instance file of format 2, or of a later one if the model needs that."""
    types = slice(None) if len(bandit.types) > 1 else 0
    content = file_header(bandit) | {"layout": "state-first"} | _arrays_as_lists(bandit, types)
    if bandit._pooled is not None:
        content["pooled"] = _arrays_as_lists(bandit._pooled, 0)
    if not bandit._own_states.all():
        content["own_states"] = bandit._own_states.tolist()
    if not (bandit._own_states.all() and bandit.allowed.all() and fits_older_formats(bandit)):
        content["format_version"] = max(content["format_version"], 3)
    if bandit._bins is not None:
        content |= {"format_version": 4, "bins": bandit._bins.tolist()}
    if bandit._fit is not None:
        content |= {"format_version": 4} | record_content(bandit._fit, bandit._transitions)
    return content


def _arrays_as_lists(bandit: "Bandit", types: slice | int) -> dict[str, Any]:
    arrays: dict[str, np.ndarray] = {"R": bandit.R[types]}
    if not bandit.allowed.all():
        arrays["allowed"] = bandit.allowed[types]
    if bandit._has_costs:
        arrays["costs"] = (
            bandit.costs[:, types] if isinstance(bandit.alpha, tuple) else bandit.costs[0, types]
        )
    P = bandit.P[types].tolist() if fits_older_formats(bandit) else _nonzeros_as_lists(bandit, types)
    return {"P": P} | {key: array.tolist() for key, array in arrays.items()}


def _nonzeros_as_lists(bandit: "Bandit", types: slice | int) -> dict[str, Any]:
    shape = (*bandit.R.shape, len(bandit.states))
    entries = bandit._transitions.rows.tocoo().reshape(shape)
    axes = slice(None) if isinstance(types, slice) else slice(1, None)
    indices = [axis.tolist() for axis in entries.coords[axes]]
    return {"shape": list(shape[axes]), "indices": indices, "values": entries.data.tolist()}


def fits_older_formats(bandit: "Bandit") -> bool:
    """Return whether P is small enough for the formats and digests that hold it with all its zeros."""
    return len(bandit.states) <= MAX_DENSE_STATES and bandit.R.size * len(bandit.states) <= MAX_ENTRIES


def file_header(bandit: "Bandit") -> dict[str, Any]:
    """Return the content of an instance file, but for the arrays that say how an arm behaves."""
    alpha = list(bandit.alpha) if isinstance(bandit.alpha, tuple) else bandit.alpha
    content = {
        "format_version": 2,
        "name": bandit.name,
        "alpha": alpha,
        "at_most": bandit.at_most,
    }
    content |= {key: list(getattr(bandit, key)) for key in ("types", "states", "actions")}
    if rules := Rules(bandit.hidden, bandit.cooldown, bandit.max_uses).given():
        content |= {"format_version": 4} | rules
    counts = {"counts": bandit.counts.tolist()} if bandit._has_counts else {}
    return content | counts | {"start": bandit.start.tolist()}
