"""Read and write a sweep's folder. Its *manifest*, sweep.json, holds everything that the other files show."""

import csv
import dataclasses
import io
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.base.arguments import as_written
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, naming_source
from jaxrb.base.storage import replace_file
from jaxrb.base.text import spreadsheet_safe
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.result import Gap
from jaxrb.io.json_files import parse_json, require_format
from jaxrb.io.text_files import decode
from jaxrb.model.alignment import aligned
from jaxrb.model.bandit import Bandit
from jaxrb.model.content import file_header
from jaxrb.model.fingerprint import fingerprint

FOLDER_FORMAT = 3
# A larger model is stored by its digest alone, since the record is rewritten after every point.
_MOST_STORED_ENTRIES = 10**6
MANIFEST = "sweep.json"
TABLE = "results.csv"
PLOTS = {"total": "total_ratio", "log": "log_gap_ratio"}
_FORMAT_OF_FIELD = {"lookahead": 2, "horizon": 2, "discount": 2, "pareto_k": 3}
_PACKAGES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "optax")
_KINDS = {
    "instance": dict,
    "fingerprint": str,
    "options": dict,
    "versions": list,
    "policies": list,
    "rows": list,
}


def new_manifest(bandit: Bandit, run_options: RunOptions, terms: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a sweep that has no rows yet, in the oldest format that can hold it."""
    options = dataclasses.asdict(run_options)
    del options["devices"]  # they do not change the numbers
    for name, value in terms.items():
        if name == "plan_with":
            options[name] = fingerprint(aligned(value, bandit))
        else:
            options[name] = np.asarray(as_written(value)).tolist()
    if terms.keys() & {"horizon", "discount"}:
        is_fixed = run_options.seeds is not None
    else:
        is_fixed = run_options.steps is not None and run_options.burn_in is not None
    if is_fixed and run_options.method != "exact":
        options |= {"rtol": None, "max_seconds": None}
    instance = (
        bandit.to_dict()
        if bandit.R.size * len(bandit.states) <= _MOST_STORED_ENTRIES
        else file_header(bandit)
    )
    return {
        # Format 2 holds an instance of any later format, since the instance states its own.
        "format_version": 2 if terms else min(instance["format_version"], 2),
        "instance": instance,
        "fingerprint": fingerprint(bandit),
        "options": options,
        "versions": [{package: version(package) for package in _PACKAGES}],
        "policies": [],
        "rows": [],
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read the manifest, and refuse one that is damaged or of a newer format."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder}: this is not a sweep's folder: it has no {MANIFEST}")
    with naming_source(path):
        manifest = parse_json(decode(path.read_bytes()))
        require_format(manifest.get("format_version"), FOLDER_FORMAT)
        for key, kind in _KINDS.items():
            if not isinstance(manifest.get(key), kind):
                raise InputError(f"the file is damaged: {key} is missing or of the wrong kind")
        try:
            points(manifest)
            _ = [dict(orders) for key in ("orders", "probes") for orders in manifest.get(key, {}).values()]
            _ = [manifest["instance"][key] for key in ("name", "alpha", "start")]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"the file is damaged: {error}") from None
    return manifest


def resume(folder: Path, bandit: Bandit, wanted: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the folder's manifest, or the `wanted` one if it has none, and any warnings. Nothing is written.

    A folder for another instance or other options is refused.
    """
    if not (folder / MANIFEST).exists():
        ours = [TABLE, *(f"{stem}.{kind}" for stem in PLOTS.values() for kind in ("png", "pdf"))]
        if taken := [name for name in ours if (folder / name).exists()]:
            raise InputError(
                f"{folder}: it has a {taken[0]} that no sweep is known to own: choose another folder"
            )
        return wanted, []
    stored = read_manifest(folder)
    old = stored["instance"]
    new = wanted["instance"]
    digests = wanted["fingerprint"], fingerprint(bandit, single=True)
    if stored["fingerprint"] not in digests or not _same_arms(old, new):
        raise InputError(
            f"{folder}: it holds a sweep of another instance ({old['name']!r}): choose another folder"
        )
    before = _settings(stored)
    now = _settings(wanted)
    rounded = [key for key in before if before[key] != now.get(key) == _from_single(before[key])]
    notes: list[str] = [
        Note(
            Code.SETTINGS_CHANGED,
            f"This sweep began with {key} {before[key]}, which is {now[key]} in single precision. Each point "
            "stands with its own budget and bound.",
        )
        for key in rounded
    ]
    if changed := [
        f"{key} was {before.get(key)}, not {now.get(key)}"
        for key in before | now
        if before.get(key) != now.get(key) and key not in rounded
    ]:
        raise InputError(
            f"{folder}: it holds a sweep with other options ({'; '.join(changed)}): choose another folder"
        )
    if wanted["versions"][0] in stored["versions"]:
        return stored, notes
    stored["versions"] += wanted["versions"]
    return stored, [
        *notes,
        Note(
            Code.SETTINGS_CHANGED,
            f"This sweep began under other package versions. {MANIFEST} lists them all.",
        ),
    ]


def _from_single(setting: Any) -> Any:
    """Return the decimal behind a setting that was stored as a float32 with all its digits."""
    if isinstance(setting, list):
        return [_from_single(item) for item in setting]
    is_single = isinstance(setting, float) and abs(setting) < 1e38 and float(np.float32(setting)) == setting
    return float(as_written(np.float32(setting))) if is_single else setting


def _same_arms(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Return whether the counts and the starts are the same, which the digest leaves out."""
    counts = [instance.get("counts", [1]) for instance in (old, new)]
    same_counts = counts[0] == counts[1] or len(counts[0]) == len(counts[1]) == 1
    return same_counts and np.allclose(old["start"], new["start"], 0, 1e-12)


def _settings(manifest: dict[str, Any]) -> dict[str, Any]:
    instance = manifest["instance"]
    options = manifest["options"]
    alpha = {} if "budget" in options else {"alpha": instance["alpha"]}
    return options | alpha | {"at_most": instance.get("at_most", False)}


def add_row(manifest: dict[str, Any], row: Gap) -> None:
    """Add a row. Older formats lack some fields, so only a row that uses one raises the format."""
    content = {
        key: value for key, value in row.to_dict().items() if value is not None or key not in _FORMAT_OF_FIELD
    }
    # The codes stand apart, where a release that does not know them leaves them alone.
    if codes := content.pop("warning_codes"):
        manifest.setdefault("warning_codes", {}).setdefault(row.policy, {})[str(row.arms)] = codes
    needed = (_FORMAT_OF_FIELD.get(key, 1) for key in content)
    manifest["format_version"] = max(manifest["format_version"], *needed)
    manifest["rows"].append(content)


def points(manifest: dict[str, Any]) -> list[Gap]:
    """Return the rows by policy and then by N, so that their order does not depend on when each was run."""
    codes = manifest.get("warning_codes", {})
    rows = [
        Gap(**row, warning_codes=codes.get(row["policy"], {}).get(str(row["arms"]), []))
        for row in manifest["rows"]
    ]
    return sorted(rows, key=lambda row: (manifest["policies"].index(row.policy), row.arms))


def save(folder: Path, manifest: dict[str, Any]) -> None:
    """Write the manifest, and then the table of its rows."""
    replace_file(folder / MANIFEST, json.dumps(manifest, allow_nan=False).encode())
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(field.name for field in dataclasses.fields(Gap))
    writer.writerows(map(_cell, row.to_dict().values()) for row in points(manifest))
    replace_file(folder / TABLE, table.getvalue().encode(errors="backslashreplace"))


def _cell(value: object) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return "" if value is None else json.dumps(value)
