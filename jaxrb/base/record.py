"""The base of every result: named fields, strict JSON, and a repr that reads well."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.base.codes import Note, codes_of, with_codes
from jaxrb.base.display import Table, as_html


def codes_field() -> Any:
    """Declare a result's field `warning_codes`, which follows from its `warnings`."""
    return dataclasses.field(default_factory=list, repr=False, compare=False)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Record:
    """Gives a result `to_dict`, a repr with one field on each line, and a table in Jupyter."""

    def __post_init__(self) -> None:
        fields = vars(self)
        if "warnings" in fields:
            fields["warnings"] = with_codes(fields["warnings"], fields.get("warning_codes", ()))
            fields["warning_codes"] = codes_of(fields["warnings"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON values: lists for arrays, and None for what is not finite."""
        return {
            field.name: _plain(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.metadata.get("json", True)
        }

    def __repr__(self) -> str:
        lines = [f"    {name}={_text(value)},\n" for name, value in self._fields().items()]
        return f"{type(self).__name__}(\n{''.join(lines)})"

    def _repr_html_(self) -> str:
        fields = self._fields()
        warnings = fields.pop("warnings", ())
        rows = [
            (name, value if isinstance(value, str) else _text(value))
            for name, value in fields.items()
            if value is not None
        ]
        return as_html([Table(rows, (type(self).__name__, ""))], warnings)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, precision=5, threshold=40).split())
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Note | Path):
        return str(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
