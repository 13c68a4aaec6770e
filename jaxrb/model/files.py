"""`load`: a Bandit from a catalogue name or from a file of any supported kind."""

import difflib
import json
from os import PathLike
from pathlib import Path
from typing import Any

from jaxrb.model.array_files import mat_fields, npz_fields
from jaxrb.model.bandit import INSTANCE_FORMAT, Bandit, add_warnings
from jaxrb.model.catalogue import NAMES, Fields, catalogue_fields
from jaxrb.model.distributions import finite_array
from jaxrb.model.errors import InputError, blaming, positive_number
from jaxrb.model.text import decode, read_bytes
from jaxrb.model.transitions_file import transition_fields

_REQUIRED = ("P0", "P1", "R0", "R1")
_OTHERS = ("P", "R", "alpha", "name", "states", "start", "layout", "format_version")
_KEYS = {key.lower(): key for key in _REQUIRED + _OTHERS}
_ACTION_AXIS = {"state-first": 1, "action-first": 0}


def load(source: str | PathLike[str], *, alpha: float | None = None, layout: str | None = None) -> Bandit:
    """Read a bandit.

    Args:
        source: a catalogue name, or the path of a .json, .csv, .npz or .mat file.
        alpha: the share of arms pulled. It overrides the source's, and a CSV file needs it.
        layout: "state-first" or "action-first", for stacked P and R with two states.
    """
    return read_instance(source, alpha, layout)


def read_instance(
    source: object, alpha: float | None, layout: str | None, alpha_if_missing: float | None = None
) -> Bandit:
    if alpha is not None:
        positive_number("alpha", alpha, below=1)
    if not isinstance(source, str | PathLike):
        raise InputError(f"an instance is a catalogue name or a path, not {source!r:.60}")
    with blaming(source):
        fields = catalogue_fields(source) if isinstance(source, str) else None
        notes: list[str] = []
        if fields is None:
            fields, notes = _file_fields(Path(source), layout)
        fields["alpha"] = alpha or fields.get("alpha", alpha_if_missing)
        if fields["alpha"] is None:
            raise InputError("the file has no alpha, the share of arms pulled: give it with --alpha (alpha=)")
        bandit = Bandit(**fields)
    add_warnings(bandit, notes)
    return bandit


def parse_json(text: str) -> dict[str, Any]:
    """One JSON object with no repeated key."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content:
                raise InputError(f"the key {key!r} appears twice")
            content[key] = value
        return content

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or holds a number that is too long") from None
    if not isinstance(content, dict):
        raise InputError("the JSON must be one object, in braces")
    return content


def require_format(version: object, newest: int) -> None:
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"format_version is {version!r:.60}, not a whole number from 1")
    if version > newest:
        raise InputError(f"format_version is {version}, and this jaxrb reads up to {newest}: upgrade jaxrb")


def _file_fields(path: Path, layout: str | None) -> tuple[Fields, list[str]]:
    if not path.exists():
        close = difflib.get_close_matches(str(path), NAMES, n=1)
        advice = f"did you mean {close[0]}?" if close else f"the catalogue has {', '.join(NAMES)}"
        raise InputError(f"no such file or catalogue name; {advice}")
    data, suffix = read_bytes(path), path.suffix.lower()
    if suffix in (".npz", ".mat"):
        fields, notes = _keyed_fields((npz_fields if suffix == ".npz" else mat_fields)(data, _KEYS), layout)
    else:
        text = decode(data)
        if suffix == ".json" or (suffix != ".csv" and text.lstrip().startswith("{")):
            fields, notes = _keyed_fields(parse_json(text), layout)
        else:
            fields, notes = transition_fields(text)
    return {"name": path.stem} | fields, notes


def _keyed_fields(content: Fields, layout: str | None) -> tuple[Fields, list[str]]:
    fields, notes = {}, []
    for given, value in content.items():
        key = _KEYS.get(given.strip().lower())
        if key is None:
            notes.append(f"The key {given!r} is not known and was ignored.")
        elif key in fields:
            raise InputError(f"the key {key!r} appears twice, in different cases")
        elif value is not None:
            fields[key] = value
    require_format(fields.pop("format_version", INSTANCE_FORMAT), INSTANCE_FORMAT)
    stored_layout = fields.pop("layout", None)
    for key in ("P", "R"):
        if key in fields:
            if f"{key}0" in fields or f"{key}1" in fields:
                raise InputError(f"give either {key}, or {key}0 and {key}1, not both")
            fields |= _unstack(key, fields.pop(key), layout or stored_layout)
    if missing := [key for key in _REQUIRED if key not in fields]:
        raise InputError(f"{missing[0]} is missing: an instance needs P0, P1, R0 and R1, or P and R")
    return fields, notes


def _unstack(key: str, value: object, layout: object) -> Fields:
    """Split P or R along its action axis. The shape tells which that is, except with two states."""
    if layout is not None and (not isinstance(layout, str) or layout not in _ACTION_AXIS):
        raise InputError(f"layout must be state-first or action-first, not {layout!r:.60}")
    array = finite_array(key, value)
    shape, tail = array.shape, ", S" if key == "P" else ""
    shapes = {"state-first": f"[S, 2{tail}]", "action-first": f"[2, S{tail}]"}
    fitting = [
        name
        for name, axis in _ACTION_AXIS.items()
        if array.ndim == (3 if key == "P" else 2)
        and shape[axis] == 2
        and shape[2:] in ((), (shape[1 - axis],))
    ]
    if not fitting:
        hint = ". Its action axis looks to be last: move it first" if shape[2:] == (2,) else ""
        raise InputError(f"{key} has shape {shape}, but must be {' or '.join(shapes.values())}{hint}")
    if len(fitting) > 1 and layout is None:
        choices = " or ".join(f"--layout {name} for {form}" for name, form in shapes.items())
        raise InputError(f"with two states the layout of {key} is ambiguous: give {choices} (layout=)")
    axis = _ACTION_AXIS[fitting[0] if len(fitting) == 1 else str(layout)]
    return {f"{key}{action}": array.take(action, axis) for action in (0, 1)}
