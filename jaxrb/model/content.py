"""Turn a model back into the arguments that made it, and into the lists and dictionaries of `to_dict`."""

from typing import Any

from jaxrb.base.limits import MAX_DENSE_STATES, MAX_ENTRIES
from jaxrb.model import validation
from jaxrb.model.data import ModelData
from jaxrb.model.evidence import record_content
from jaxrb.model.layouts import LAYOUTS
from jaxrb.model.transitions import as_given
from jaxrb.model.views import rules_of, without_single_type

# The newest format of instance files. Each is written in the oldest that holds it.
INSTANCE_FORMAT = 5


def arguments_of(bandit: ModelData) -> dict[str, Any]:
    """Return the arguments of `Bandit` that make this model."""
    arguments = file_header(bandit) | {"P": as_given(bandit._transitions), "layout": "state-first"}
    del arguments["format_version"]
    return arguments | _tables(bandit, slice(None))


def changed_arguments(bandit: ModelData, changes: dict[str, Any]) -> dict[str, Any]:
    """Return them with a user's `changes`, and with the arrays that are kept in the form of those."""
    kept: dict[str, Any] = arguments_of(bandit) | {"at_most": bandit.at_most or None}
    P = kept["P"]
    if bandit._has_costs and len(bandit.costs) == 1:
        kept["costs"] = bandit.costs[0]
    for key in "PR":
        if changes.keys() & {f"{key}0", f"{key}1"} and len(bandit.actions) == 2:
            both = bandit.P if key == "P" else bandit.R
            kept |= {key: None} | {
                f"{key}{action}": without_single_type(both[:, :, action]) for action in (0, 1)
            }
    layout = LAYOUTS.get(str(changes.get("layout")).strip().lower(), LAYOUTS["state-first"])
    if kept["P"] is not None:
        P = P.transpose((0, *(1 + layout.axes.index(axis) for axis in range(3))))
        kept["P"] = P.reshape(P.shape[1:]) if len(bandit.types) == 1 else P
    tables = {"R", "allowed", "costs"}
    if layout.rewards_by_action_first and not changes.keys() & tables:
        return kept | changes | {"layout": "toolbox"}  # the same order for P, and ours for the tables
    if layout.rewards_by_action_first:
        kept |= {key: kept[key].swapaxes(-1, -2) for key in tables if kept.get(key) is not None}
    return kept | changes


def oldest_content(bandit: ModelData) -> dict[str, Any]:
    """Return the content of an instance file, in the oldest format that holds the model."""
    content = file_content(bandit)
    unlabelled = (bandit.types, bandit.actions) == (("0",), validation.TWO_ACTIONS)
    is_plain = isinstance(bandit.alpha, float) and not (bandit.at_most or bandit._has_counts)
    if not (unlabelled and is_plain and content["format_version"] == 2):
        return content
    arrays = {f"{key}{action}": [row[action] for row in content[key]] for key in "PR" for action in (0, 1)}
    header = {key: content[key] for key in ("name", "alpha", "states")}
    return {"format_version": 1} | header | arrays | {"start": content["start"]}


def file_content(bandit: ModelData) -> dict[str, Any]:
    """Return the content of an instance file of format 2, or of a later one if the model needs that."""
    fit = bandit._fit
    types = slice(None) if len(bandit.types) > 1 else 0
    content = file_header(bandit) | {"layout": "state-first"} | _arrays_as_lists(bandit, types)
    if fit.pooled is not None:
        content["pooled"] = _arrays_as_lists(fit.pooled, 0)
    if not bandit._own_states.all():
        content["own_states"] = bandit._own_states.tolist()
    if not (bandit._own_states.all() and bandit.allowed.all() and fits_older_formats(bandit)):
        content["format_version"] = max(content["format_version"], 3)
    if fit.bins is not None:
        content |= {"format_version": 4, "bins": fit.bins.tolist()}
    if fit.evidence is not None:
        content |= record_content(fit, bandit._transitions)
    return content


def _tables(bandit: ModelData, types: slice | int) -> dict[str, Any]:
    tables: dict[str, Any] = {"R": bandit.R[types]}
    if not bandit.allowed.all():
        tables["allowed"] = bandit.allowed[types]
    if bandit._has_costs:
        tables["costs"] = bandit.costs[slice(None) if isinstance(bandit.alpha, tuple) else 0, types]
    return tables


def _arrays_as_lists(bandit: ModelData, types: slice | int) -> dict[str, Any]:
    is_small = fits_older_formats(bandit)
    P = bandit.P[types].tolist() if is_small else _nonzeros_as_lists(bandit, types)
    return {"P": P} | {key: table.tolist() for key, table in _tables(bandit, types).items()}


def _nonzeros_as_lists(bandit: ModelData, types: slice | int) -> dict[str, Any]:
    shape = (*bandit.R.shape, len(bandit.states))
    entries = bandit._transitions.rows.tocoo().reshape(shape)
    axes = slice(None) if isinstance(types, slice) else slice(1, None)
    indices = [axis.tolist() for axis in entries.coords[axes]]
    return {"shape": list(shape[axes]), "indices": indices, "values": entries.data.tolist()}


def fits_older_formats(bandit: ModelData) -> bool:
    """Return whether P is small enough for the formats and digests that hold it with all its zeros."""
    return len(bandit.states) <= MAX_DENSE_STATES and bandit.R.size * len(bandit.states) <= MAX_ENTRIES


def file_header(bandit: ModelData) -> dict[str, Any]:
    """Return the content of an instance file, but for the arrays that say how an arm behaves."""
    alpha = list(bandit.alpha) if isinstance(bandit.alpha, tuple) else bandit.alpha
    content = {"format_version": 2, "name": bandit.name, "alpha": alpha, "at_most": bandit.at_most}
    content |= {key: list(getattr(bandit, key)) for key in ("types", "states", "actions")}
    if rules := rules_of(bandit).given():
        content |= {"format_version": 4} | rules
    counts = {"counts": bandit.counts.tolist()} if bandit._has_counts else {}
    return content | counts | {"start": bandit.start.tolist()}
