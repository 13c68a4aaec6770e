"""Give the arms that a fit has not seen the model of their features."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.text import counted, first_few
from jaxrb.io.columns import Column
from jaxrb.io.logs.labels import read_measurements
from jaxrb.io.logs.others import label_of, usual_mark
from jaxrb.model.features import Feature, FeatureModel


def models_of_newcomers(
    model: FeatureModel,
    texts: Mapping[str, list[str]],
    newcomers: Ints,
    names: Sequence[Any],
    place: Callable[[int], str],
) -> tuple[Floats, Ints, list[str]]:
    """Return the different P [n, S, A, S] of the `newcomers` [m], which each has [m], and any warnings.

    `texts` has each feature's cells [N] by its name, and `names` [N] are the arms'.
    """
    if missing := [repr(feature.name) for feature in model.features if feature.name not in texts]:
        raise InputError(
            f"the fit has not seen the arm {names[newcomers[0]]!r:.60}, so it needs its features, but there "
            f"is no column {first_few(missing)}"
        )
    mark = usual_mark(texts.values())
    values = []
    notes: list[str] = []
    for feature in model.features:
        own, note = _read(feature, texts[feature.name], newcomers, place, mark)
        values.append(own)
        notes += note
    _, first, same = np.unique(model.design(values), True, True, axis=0)
    return model.rows([own[first] for own in values]), same.ravel(), notes


def _read(
    feature: Feature, texts: list[str], newcomers: Ints, place: Callable[[int], str], mark: str | None
) -> tuple[Floats, list[str]]:
    """Return the values [m] of one feature, and a warning for each kind that the log does not have."""
    if feature.labels is None:
        own = Column([texts[at] for at in newcomers], np.arange(len(newcomers)))
        values = read_measurements(own, lambda row: f"{place(newcomers[row])}, {feature.name}", mark)
        is_unusual = feature.is_far_out(values)
        low, high = feature.limits
        what = f"is far outside the log's range of {low:.6g} to {high:.6g}"
        treatment = "It was taken to be only a little outside."
    else:
        number = {"": np.nan} | {label: at for at, label in enumerate(feature.labels)}
        values = np.array([number.get(label_of(texts[at]), len(feature.labels)) for at in newcomers], float)
        is_unusual = values == len(feature.labels)
        what = f"has a label that the log does not have (it has {first_few(feature.labels)})"
        treatment = "It was taken to be average."
    notes: list[str] = []
    if is_unusual.any():
        example = texts[newcomers[is_unusual.argmax()]]
        text = (
            f"For {counted(int(is_unusual.sum()), 'new arm')}, {feature.name!r} {what}, such as "
            f"{example!r:.60}. {treatment}"
        )
        notes.append(Note(Code.UNUSUAL_FEATURE, text))
    if np.isnan(values).any() and not np.isnan(feature.values).any():
        text = (
            f"For {counted(int(np.isnan(values).sum()), 'new arm')}, {feature.name!r} is missing. It was "
            "taken to be average."
        )
        notes.append(Note(Code.UNUSUAL_FEATURE, text))
    return values, notes
