"""Chunks of seeds, sharded over the devices of one host or of several."""

import json
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrb.model.errors import InputError

_AXIS = "chunks"
# Wide vectors; plain fused loops for our many small sums; and no handing of microsecond kernels to
# other threads, which makes two cores slower than one. These hold for our own programs alone.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}


class Fleet:
    """The devices of a run. A *wave* is a pytree with a leading axis of one chunk for each device."""

    def __init__(self, limit: int | None = None) -> None:
        devices = jax.devices()
        if limit is not None and limit < len(devices) and jax.process_count() > 1:
            raise InputError("devices cannot be limited in a run across hosts: every host must take part")
        self.mesh = Mesh(np.array(devices[:limit]), (_AXIS,))
        self.size: int = self.mesh.size
        self.on_cpu: bool = devices[0].platform == "cpu"

    def share(self, tree: Any) -> Any:
        """A copy on every device."""
        return self._place(tree, PartitionSpec())

    def paths(self, count: int, chunk: int, first: int = 0) -> list[jax.Array]:
        """The numbers of `count` paths from `first` on, as waves [devices, chunk], padded with
        paths that nobody reads."""
        waves = -(-count // (chunk * self.size))
        numbers = np.arange(first, first + waves * self.size * chunk, dtype=np.uint32).reshape(
            waves, self.size, chunk
        )
        return [self._place(wave, PartitionSpec(_AXIS)) for wave in numbers]

    def program(self, function: Callable[..., Any], *static: Any, in_place: bool = False) -> Any:
        """Compile `function(*static, shared, chunk)` to take and return whole waves.

        With `in_place`, the result takes over the memory of the wave that is passed in.
        """
        return _program(self.mesh, self.on_cpu, function, static, in_place)

    def collect(self, waves: list[Any], count: int) -> np.ndarray:
        """Waves [devices, ..., chunk] as one host array [count, ...], the same on every host."""
        if jax.process_count() > 1:
            waves = [multihost_utils.process_allgather(wave, tiled=True) for wave in waves]
        chunks = np.moveaxis(np.concatenate([np.asarray(wave) for wave in waves]), -1, 1)
        return chunks.reshape(-1, *chunks.shape[2:])[:count]

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        def place(leaf: Any) -> jax.Array:
            array = np.asarray(leaf)
            return jax.make_array_from_callback(
                array.shape, NamedSharding(self.mesh, spec), array.__getitem__
            )

        return jax.tree.map(place, tree)


def is_leader() -> bool:
    return jax.process_index() == 0


def leaders(value: Any) -> Any:
    """The first host's JSON value. Hosts must take every decision alike, and their clocks differ."""
    if jax.process_count() == 1:
        return value
    data = np.frombuffer(json.dumps(value).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(data))))
    received = multihost_utils.broadcast_one_to_all(np.resize(data, length))
    return json.loads(np.asarray(received, np.uint8).tobytes())


@lru_cache(maxsize=64)
def _program(
    mesh: Mesh, on_cpu: bool, function: Callable[..., Any], static: tuple[Any, ...], in_place: bool
) -> Any:
    def on_one_device(shared: Any, wave: Any) -> Any:
        chunk = jax.tree.map(lambda leaf: leaf[0], wave)
        return jax.tree.map(lambda leaf: leaf[None], function(*static, shared, chunk))

    on_one_device.__name__ = function.__name__
    split = PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, donate_argnums=[1] * in_place, compiler_options=cpu_options() if on_cpu else None)


@cache
def cpu_options() -> dict[str, Any] | None:
    """The options, unless this version of XLA no longer knows one of them. They only add speed."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS
