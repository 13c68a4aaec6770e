"""A sweep's folder. sweep.json holds everything, and the other files are drawn from it."""

import csv
import dataclasses
import io
import json
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.estimate.result import Gap
from jaxrb.model.bandit import Bandit, fingerprint
from jaxrb.model.errors import InputError, blaming
from jaxrb.model.files import parse_json, require_format
from jaxrb.model.text import decode, spreadsheet_safe
from jaxrb.study.storage import replace_file

if TYPE_CHECKING:
    from jaxrb.estimate.work import Work

FOLDER_FORMAT = 1
MANIFEST, TABLE = "sweep.json", "results.csv"
PLOTS = {"total": "total_ratio", "log": "log_gap_ratio"}
_PACKAGES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "optax")
_KINDS = {
    "instance": dict,
    "fingerprint": str,
    "options": dict,
    "versions": list,
    "policies": list,
    "rows": list,
}


def new_manifest(bandit: Bandit, work: "Work") -> dict[str, Any]:
    options = dataclasses.asdict(work)
    del options["devices"]  # they do not change the numbers
    if work.steps is not None and work.burn_in is not None and work.method != "exact":
        options |= {"rtol": None, "max_seconds": None}
    return {
        "format_version": FOLDER_FORMAT,
        "instance": bandit.to_dict(),
        "fingerprint": fingerprint(bandit),
        "options": options,
        "versions": [{package: version(package) for package in _PACKAGES}],
        "policies": [],
        "rows": [],
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder}: this is not a sweep's folder: it has no {MANIFEST}")
    with blaming(path):
        manifest = parse_json(decode(path.read_bytes()))
        require_format(manifest.get("format_version"), FOLDER_FORMAT)
        for key, kind in _KINDS.items():
            if not isinstance(manifest.get(key), kind):
                raise InputError(f"the file is damaged: {key} is missing or of the wrong kind")
        try:
            points(manifest)
            _ = [manifest["instance"][key] for key in ("name", "alpha", "start")]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the file is damaged: {error}") from None
    return manifest


def resume(folder: Path, wanted: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The folder's manifest if it is for the same instance and options, and warnings. It writes nothing."""
    if not (folder / MANIFEST).exists():
        ours = [TABLE, *(f"{stem}.{kind}" for stem in PLOTS.values() for kind in ("png", "pdf"))]
        if taken := [name for name in ours if (folder / name).exists()]:
            raise InputError(
                f"{folder}: it has a {taken[0]} that no sweep is known to own: choose another folder"
            )
        return wanted, []
    stored = read_manifest(folder)
    old, new = stored["instance"], wanted["instance"]
    if stored["fingerprint"] != wanted["fingerprint"] or not np.allclose(
        old["start"], new["start"], 0, 1e-12
    ):
        raise InputError(
            f"{folder}: it holds a sweep of another instance ({old['name']!r}): choose another folder"
        )
    before, now = stored["options"] | {"alpha": old["alpha"]}, wanted["options"] | {"alpha": new["alpha"]}
    if changed := [
        f"{key} was {before.get(key)}, not {now[key]}" for key in now if before.get(key) != now[key]
    ]:
        raise InputError(
            f"{folder}: it holds a sweep with other options ({'; '.join(changed)}): choose another folder"
        )
    if wanted["versions"][0] in stored["versions"]:
        return stored, []
    stored["versions"] += wanted["versions"]
    return stored, [f"This sweep began under other package versions. {MANIFEST} lists them all."]


def points(manifest: dict[str, Any]) -> list[Gap]:
    """By policy, then by N: the order does not depend on when each point was run."""
    rows = [Gap(**row) for row in manifest["rows"]]
    return sorted(rows, key=lambda row: (manifest["policies"].index(row.policy), row.arms))


def save(folder: Path, manifest: dict[str, Any]) -> None:
    replace_file(folder / MANIFEST, json.dumps(manifest, allow_nan=False).encode())
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(field.name for field in dataclasses.fields(Gap))
    writer.writerows(map(_cell, row.to_dict().values()) for row in points(manifest))
    replace_file(folder / TABLE, table.getvalue().encode(errors="backslashreplace"))


def _cell(value: object) -> str:
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return "" if value is None else json.dumps(value)
