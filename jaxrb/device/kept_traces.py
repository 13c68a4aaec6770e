"""Keep traced programs on disk, in a folder of their own within JAX's cache of compiled ones.

JAX finds a compiled program by its text, so it must trace the program before it can see that there is nothing
to compile. Here a trace is found by all that it depends on: jaxrb's source, the libraries, JAX's settings,
the static values and the shapes. A trace that may hold a user's code is never kept.
"""

import dataclasses
import hashlib
import pickle
from collections.abc import Callable
from enum import Enum
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from jaxrb.base.storage import keep_in_cache, own_folder, read_from_cache
from jaxrb.device.arrays import PyTree

_FORMAT = 1


class _NotOurs(Exception):
    """Reports a static value whose behaviour jaxrb's source does not fix."""


def kept_on_disk(function: Callable[..., PyTree], static: object, mesh: Mesh) -> Callable[..., PyTree]:
    """Return a function that does the same under `jit`, but reads its trace from the cache if that has it.

    `static` must hold every value, other than its arguments and the `mesh`, that the function depends on.
    """

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        platform = _platform(mesh)
        path = _path(static, str(structure), shapes, platform, mesh.size)
        if path is None:
            return function(*arguments)
        # Even a new trace is called in its stored form, so that the next run finds the compiled program.
        program, output_structure = _read(path) or _trace(function, structure, shapes, platform, path)
        return jax.tree.unflatten(output_structure, program.call(*leaves))

    return call


def _platform(mesh: Mesh) -> str:
    device = mesh.devices.flat[0]
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"


def _path(static: object, *details: object) -> Path | None:
    """Return the file of this trace, or None if it is not to be kept."""
    settings = jax.config.values
    cache = settings["jax_compilation_cache_dir"]
    is_kept = cache and settings["jax_enable_compilation_cache"] and _SOURCE_DIGEST
    folder = own_folder(cache, "jaxrb-traces") if is_kept else None
    if folder is None:
        return None
    try:
        description = _describe(static)
    except _NotOurs:
        return None
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy)]
    tracing = sorted((name, value) for name, value in settings.items() if "cache" not in name)
    text = repr((_FORMAT, _SOURCE_DIGEST, versions, tracing, description, details))
    return folder / f"trace-{hashlib.sha256(text.encode()).hexdigest()[:32]}.bin"


def _describe(value: Any) -> object:
    """Describe a static value in terms that are the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is tuple:
        return [*map(_describe, value)]
    if kind is partial:
        return _describe((value.func, value.args, tuple(value.keywords.items())))
    if kind is FunctionType:
        enclosed = tuple(cell.cell_contents for cell in value.__closure__ or ())
        return _our_name(value), value.__code__.co_firstlineno, _describe((enclosed, value.__defaults__))
    if isinstance(value, Enum):
        return _our_name(kind), value.name
    if isinstance(value, tuple):
        return _our_name(kind), _describe(tuple(value))
    if dataclasses.is_dataclass(value):
        return _our_name(kind), [_describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise _NotOurs


def _our_name(definition: type | FunctionType) -> str:
    if not (definition.__module__ or "").startswith("jaxrb."):
        raise _NotOurs
    return f"{definition.__module__}.{definition.__qualname__}"


def _read(path: Path) -> tuple[jax.export.Exported, PyTreeDef] | None:
    """Return the stored trace, or None if there is none."""
    content = read_from_cache(path)
    if content is None:
        return None
    program, output_structure = pickle.loads(content)
    return jax.export.deserialize(program), output_structure


def _trace(
    function: Callable[..., PyTree],
    structure: PyTreeDef,
    shapes: list[jax.ShapeDtypeStruct],
    platform: str,
    path: Path,
) -> tuple[jax.export.Exported, PyTreeDef]:
    output_structures = []

    def on_leaves(*leaves: PyTree) -> list[PyTree]:
        outputs, output_structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        output_structures.append(output_structure)
        return outputs

    stored = jax.export.export(jax.jit(on_leaves), platforms=[platform])(*shapes).serialize()
    output_structure = output_structures[0]
    keep_in_cache(path, pickle.dumps((stored, output_structure)), "trace-*.bin")
    return jax.export.deserialize(stored), output_structure


def _source_digest() -> str | None:
    """Return a digest of jaxrb's source, or None if that is not installed as plain files."""
    digest = hashlib.sha256()
    try:
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        for source in sources:
            digest.update(source.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if sources else None


# It is taken now, since the files may change while the process runs.
_SOURCE_DIGEST = _source_digest()
