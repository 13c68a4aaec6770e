"""Read a `Bandit` from a catalogue name or from a file of any kind that jaxrb takes, and write one."""

import difflib
import json
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrb.base.arguments import option
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.limits import (
    MAX_ENTRIES,
    MAX_FILE_BYTES,
    MAX_JSON_BYTES,
    MAX_STATES,
    MAX_TYPES,
    MAX_UNPACKED_BYTES,
)
from jaxrb.base.progress import phase
from jaxrb.base.storage import replace_file
from jaxrb.io.array_files import mat_fields, npz_fields
from jaxrb.io.json_files import parse_json, require_format
from jaxrb.io.numbers import decimal_mark, read_amounts, read_number, read_reward
from jaxrb.io.sheets import is_parquet, is_workbook
from jaxrb.io.table import find_table, read_renaming
from jaxrb.io.text_files import decode, read_bytes
from jaxrb.io.transitions_file import COLUMNS, read_transitions
from jaxrb.model.bandit import Bandit, rebuilt, with_details
from jaxrb.model.bins import checked_edges
from jaxrb.model.catalogue.entries import CATALOGUE, catalogue_fields
from jaxrb.model.catalogue.paper import Fields
from jaxrb.model.content import INSTANCE_FORMAT, file_content
from jaxrb.model.distributions import finite_array
from jaxrb.model.evidence import EDITED_SINCE_FIT, LEFT, NO_FIT, read_record, with_later_keys
from jaxrb.model.validation import budgets_listed, checked_alpha
from jaxrb.model.views import transitions

_TRANSITION_KEYS = ("P", "P0", "P1")
_ARRAY_KEYS = ("P0", "P1", "R0", "R1", "P", "R", "start", "counts", "costs", "allowed")
_NUMERIC_KEYS = (*_ARRAY_KEYS, "alpha", "cooldown", "max_uses")
_KEYS_OF_FORMAT_5 = ("checks", "assumption", "action_shares", "feature_model")
# What a file may hold, and the constructor of a Bandit does not take.
_FILE_KEYS = ("pooled", "own_states", "bins", "evidence", "warnings", *_KEYS_OF_FORMAT_5)
_OTHER_KEYS = (
    "name",
    "states",
    "types",
    "actions",
    "layout",
    "at_most",
    "hidden",
    *_FILE_KEYS,
    "format_version",
)
_KEY_BY_LOWER_CASE = {key.lower(): key for key in (*_NUMERIC_KEYS, *_OTHER_KEYS)}
# The format that each key first appeared in. A file of an older format ignores it.
_FORMAT_OF_KEY = {
    **dict.fromkeys(("counts", "costs", "at_most", "types", "actions", "pooled"), 2),
    **dict.fromkeys(("own_states", "allowed"), 3),
    **dict.fromkeys(("bins", "evidence", "warnings", "hidden", "cooldown", "max_uses"), 4),
    **dict.fromkeys(_KEYS_OF_FORMAT_5, 5),
}
# These are common words. A file that states no format has always been free to use them for something else.
_KEYS_OF_A_FIT = ("bins", "evidence", "warnings", *_KEYS_OF_FORMAT_5)
# `act` has one --columns for the model and for the arms.
_COLUMNS_OF_ARMS = ("arm", "since", "uses", "last_action", "group")
_COLUMN_NAMES = (*COLUMNS, "type", "count", "cost", *_COLUMNS_OF_ARMS)
# Stands in for α where a budget is given outright, and α so plays no part.
_UNUSED_ALPHA = 0.5
# No array of an instance has more axes than this.
_MOST_AXES = 5


class ReadOptions(NamedTuple):
    """Says how to read an instance. These are the options of `load`, and `budget`, which makes α needless."""

    alpha: Any = None
    layout: str | None = None
    at_most: bool = False
    encoding: str | None = None
    columns: Mapping[str, str] | str | None = None
    rest: str | None = None
    hidden: bool = False
    cooldown: int | None = None
    max_uses: int | None = None
    budget: Any = None


def load(
    source: str | PathLike[str],
    *,
    alpha: float | Sequence[float] | str | None = None,
    layout: str | None = None,
    at_most: bool = False,
    encoding: str | None = None,
    columns: Mapping[str, str] | str | None = None,
    rest: str | None = None,
    hidden: bool = False,
    cooldown: int | None = None,
    max_uses: int | None = None,
) -> Bandit:
    """Read a model from a file or from the catalogue.

    Args:
        source: a name from the catalogue, or the path of a .json, .csv, .xlsx, .npz or .mat file.
        alpha: the budget per arm, such as 0.1 or "10%". It overrides the source's, and a table needs it.
        layout: the order of the arrays' axes, if their shapes leave doubt: "state-first", "action-first",
            "toolbox" or "matlab".
        at_most: let budget be left unspent, whatever the source says.
        encoding: the code page of a text file, such as "cp1251", if it cannot be detected.
        columns: a table's own headings for the columns, such as {"state": "from"}.
        rest: the label of the resting action, if its name does not show which one it is.
        hidden, cooldown, max_uses: the rules of `Bandit`, in place of the source's own.

    Returns:
        The model. If its input was repaired, an `InputWarning` says how.

    Raises:
        InputError: if the source is missing, unreadable, too large or not a valid model. The message names
            the place.

    Example:
        >>> import jaxrb
        >>> jaxrb.load("conveyor-8", alpha="40%")
        Bandit('conveyor-8', 8 states, alpha=0.4)
    """
    return read_instance(
        source, ReadOptions(alpha, layout, at_most, encoding, columns, rest, hidden, cooldown, max_uses)
    )


def read_instance(source: object, options: ReadOptions) -> Bandit:
    """Do the work of `load`. Every error names the `source`."""
    if isinstance(options.alpha, str):
        options = options._replace(alpha=read_amounts(options.alpha, "alpha"))
    if options.alpha is not None:
        checked_alpha(options.alpha, has_costs=True)
    if not isinstance(source, str | PathLike):
        raise InputError(f"an instance is a catalogue name or a path, not {source!r:.60}")
    with naming_source(source), phase("reading the model"):
        fields = catalogue_fields(source) if isinstance(source, str) else None
        notes: list[str] = []
        if fields is None:
            fields, notes = _file_fields(Path(source), options)
        if options.alpha is not None:
            fields["alpha"] = options.alpha
        if options.at_most:
            fields["at_most"] = options.at_most
        rules = {"hidden": options.hidden or None, "cooldown": options.cooldown, "max_uses": options.max_uses}
        fields |= {name: value for name, value in rules.items() if value is not None}
        if options.layout is not None and not fields.get("is_table"):  # a table has no axes for it to name
            fields["layout"] = options.layout
        if "alpha" not in fields and options.budget is None:
            raise InputError(f"the file has no alpha, the budget per arm: give it with {option('alpha')}")
        n_budgets = budgets_listed(options.budget)
        fields.setdefault("alpha", [_UNUSED_ALPHA] * n_budgets if n_budgets else _UNUSED_ALPHA)
        return _bandit_from(fields, notes)


def write_instance(path: Path, bandit: Bandit) -> bool:
    """Write a model as JSON, and return whether the file is small enough to be read back."""
    content = json.dumps(file_content(bandit), separators=(",", ":")).encode()
    replace_file(path, content)
    return len(content) <= MAX_JSON_BYTES


def _bandit_from(fields: Fields, notes: list[str]) -> Bandit:
    """Make the bandit, with what files hold and its constructor does not take."""
    bandit = Bandit(**{key: value for key, value in fields.items() if key not in (*_FILE_KEYS, "is_table")})
    fit = NO_FIT
    if "evidence" in fields:
        with naming_source("evidence"):
            fit = read_record(fields["evidence"], fields.get("warnings", []), transitions(bandit))
        if fit.evidence is None:
            notes = [EDITED_SINCE_FIT, *notes]
        else:
            fit = with_later_keys(fit, fields, bandit.R.shape)
    pooled = _pooled_model(bandit, fields["pooled"]) if "pooled" in fields else None
    n_bins = len(bandit.states) - (bandit.states[-1] in LEFT)
    bins = checked_edges(fields["bins"], n_bins) if "bins" in fields else None
    return with_details(bandit, fit._replace(pooled=pooled, bins=bins), fields.get("own_states"), notes)


def _pooled_model(bandit: Bandit, content: Any) -> Bandit:
    with naming_source("pooled"):
        if not isinstance(content, dict) or not {"P", "R"} <= content.keys():
            raise InputError("it must hold one arm's P and R, and its costs if there are any")
        tables = {key: content.get(key) for key in ("R", "costs", "allowed")}
        P = _sparse_or_as_it_is("P", content["P"])
        return rebuilt(bandit, P=P, **tables, types=None, counts=None, start=None)


def _file_fields(path: Path, options: ReadOptions) -> tuple[Fields, list[str]]:
    if not path.exists():
        names = [model.name for model in CATALOGUE]
        close = difflib.get_close_matches(str(path), names, n=1)
        advice = f"did you mean {close[0]}?" if close else f"the catalogue has {', '.join(names)}"
        raise InputError(f"no such file or catalogue name; {advice}")
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        read_arrays = npz_fields if suffix == ".npz" else mat_fields
        fields, notes = _keyed_fields(read_arrays(read_bytes(path, MAX_UNPACKED_BYTES), _KEY_BY_LOWER_CASE))
    else:
        data = read_bytes(path, MAX_JSON_BYTES if suffix == ".json" else MAX_FILE_BYTES)
        text = (
            ""
            if suffix == ".csv" or is_workbook(data) or is_parquet(data)
            else decode(data, options.encoding)
        )
        if text and (suffix == ".json" or text.lstrip().startswith("{")):
            fields, notes = _keyed_fields(parse_json(text))
        else:
            fields, notes = _table_fields(data, options)
    return {"name": path.stem} | fields, notes


def _table_fields(data: bytes, options: ReadOptions) -> tuple[Fields, list[str]]:
    renamed = read_renaming(options.columns)
    for column in renamed:
        if column not in _COLUMN_NAMES and not column.startswith("cost_"):
            raise InputError(f"columns names {column!r}, which is none of {', '.join(_COLUMN_NAMES)}")
    table = find_table(data, COLUMNS, options.encoding, renamed)
    if lost := [
        column for column in renamed if column not in (*_COLUMNS_OF_ARMS, "type") and not table.places(column)
    ]:
        raise InputError(f"line {table.header.line}: the header has no column {renamed[lost[0]]!r}")
    lists_budgets = budgets_listed(options.alpha) or budgets_listed(options.budget)
    budget_is_a_share = not lists_budgets and (options.alpha or 0) < 1
    fields, notes, own_states = read_transitions(table, options.rest, budget_is_a_share)
    return fields | {"own_states": own_states, "is_table": True}, [*table.notes, *notes]


def _keyed_fields(content: Fields) -> tuple[Fields, list[str]]:
    """Take the keys that the file's format has, in any case, and read numbers that are written as text."""
    fields = {}
    notes = []
    for given, value in content.items():
        key = _KEY_BY_LOWER_CASE.get(given.strip().lower())
        if key is None:
            notes.append(f"The key {given!r} is not known and was ignored.")
        elif key in fields:
            raise InputError(f"the key {key!r} appears twice, in different cases")
        elif value is not None:
            fields[key] = value
    if "format_version" not in fields:
        for key in (key for key in _KEYS_OF_A_FIT if fields.pop(key, None) is not None):
            notes.append(f"The key {key!r} was ignored, as it is read only where format_version is given.")
    version = _with_numbers(fields.pop("format_version", INSTANCE_FORMAT), ".", "format_version")
    require_format(version, INSTANCE_FORMAT)
    for key, since in _FORMAT_OF_KEY.items():
        if version < since and fields.pop(key, None) is not None:
            notes.append(
                f"The key {key!r} is not part of format {int(version)} and was ignored: set "
                f"format_version to {since}."
            )
    texts_by_key = {key: texts for key in _NUMERIC_KEYS if (texts := list(_texts(fields.get(key))))}
    mark = decimal_mark(text for texts in texts_by_key.values() for text in texts)
    fields |= {key: _with_numbers(fields[key], mark, key) for key in texts_by_key}
    fields |= {key: _sparse_or_as_it_is(key, fields[key]) for key in _TRANSITION_KEYS if key in fields}
    return fields, notes


def _sparse_or_as_it_is(key: str, value: Any) -> Any:
    """Read an array that is given by its `shape`, and the `indices` and `values` of its non-zeros."""
    if not isinstance(value, dict):
        return value
    if value.keys() != {"shape", "indices", "values"}:
        raise InputError(f"{key} must be nested lists, or an object with shape, indices and values")
    shape, indices, values = (
        finite_array(f"{key}.{part}", value[part]) for part in ("shape", "indices", "values")
    )
    if shape.ndim != 1 or not 2 <= len(shape) <= 4 or (shape < 1).any() or (shape % 1).any():
        raise InputError(f"{key}.shape must list the lengths of 2 to 4 axes")
    if shape.max() > MAX_TYPES or shape.prod() > MAX_ENTRIES * MAX_STATES:
        raise InputError(f"{key}.shape is beyond the limits on types and states")
    if values.ndim != 1 or indices.shape != (len(shape), len(values)):
        raise InputError(f"{key}.indices must have a list for each axis, each as long as {key}.values")
    if ((indices < 0) | (indices >= shape[:, None]) | (indices % 1 > 0)).any():
        raise InputError(f"{key}.indices must be whole numbers from 0, within {key}.shape")
    if np.unique(indices, axis=1).shape[1] < len(values):
        raise InputError(f"{key}.indices lists an entry twice")
    return sparse.coo_array((values, tuple(indices.astype(np.int64))), tuple(shape.astype(int).tolist()))


def _texts(value: object, depth: int = 0) -> Iterator[str]:
    """Yield the text in nested lists, where there should be numbers."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict) and depth < _MOST_AXES:
        for item in value.values() if isinstance(value, dict) else value:
            if not isinstance(item, int | float):
                yield from _texts(item, depth + 1)


def _with_numbers(value: Any, mark: str | None, place: str) -> Any:
    if isinstance(value, str):
        read = read_reward if place[0] == "R" else read_number
        return read(value.strip(), mark, place)
    if type(value) is list and place.count("[") < _MOST_AXES:
        return [_with_numbers(item, mark, f"{place}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, dict) and place in _TRANSITION_KEYS:
        return {key: _with_numbers(part, mark, f"{place}.{key}") for key, part in value.items()}
    return value
