"""Spread chunks of seeds over the devices of one host or of several."""

import json
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxrb.base.errors import InputError
from jaxrb.base.limits import require_memory
from jaxrb.device.arrays import host_array
from jaxrb.device.settings import device_settings

_AXIS = "chunks"

TreeT = TypeVar("TreeT")


class DeviceMesh:
    """Holds the devices of a run, or the first `limit` of them. A `local` mesh has only this host's.

    They are of the same kind as JAX's default device, so `jax.default_device` can choose the CPU. A local
    mesh begins with that device.

    A *wave* is a pytree whose arrays have a leading axis with one chunk for each device.
    """

    def __init__(self, limit: int | None = None, local: bool = False) -> None:
        default = jax.config.values["jax_default_device"]
        platform = getattr(default, "platform", default)
        devices = jax.local_devices(backend=platform) if local else jax.devices(platform)
        if local:
            devices = sorted(devices, key=lambda device: device != default)
        if limit is not None and limit < len(devices) and jax.process_count() > 1 and not local:
            raise InputError("devices cannot be limited in a run across hosts: every host must take part")
        self.jax_mesh = Mesh(np.array(devices[:limit]), (_AXIS,))
        self.size: int = self.jax_mesh.size
        self.on_cpu: bool = devices[0].platform == "cpu"

    def require_memory(self, needed: float, remedy: str) -> None:
        """Refuse work that needs so many bytes on each device, if an accelerator has too little memory."""
        limits = [(one.memory_stats() or {}).get("bytes_limit") for one in self.jax_mesh.local_devices]
        if known := [*filter(None, limits)]:
            require_memory(needed, remedy, of_device=min(known))

    def share(self, tree: TreeT) -> TreeT:
        """Put a copy of the arrays in `tree` on every device."""
        return self._place(tree, PartitionSpec())

    def spread(self, wave: TreeT) -> TreeT:
        """Put each chunk of a `wave` on its device."""
        return self._place(wave, PartitionSpec(_AXIS))

    def paths(self, n_paths: int, chunk_size: int, first: int = 0) -> list[Array]:
        """Number `n_paths` paths from `first` on, as waves [devices, chunk size].

        The last wave is filled up with paths that nobody reads.
        """
        n_waves = math.ceil(n_paths / (chunk_size * self.size))
        numbers = np.arange(first, first + n_waves * self.size * chunk_size, dtype=np.uint32)
        waves = numbers.reshape(n_waves, self.size, chunk_size)
        return [self.spread(host_array(wave)) for wave in waves]

    @device_settings()
    def collect(self, waves: Sequence[Array], n_paths: int, seed_axis: int = -1) -> np.ndarray:
        """Gather waves into one array [n_paths, ...], the same on every host. `seed_axis` is a chunk's."""
        if jax.process_count() > 1:
            waves = [multihost_utils.process_allgather(wave, tiled=True) for wave in waves]
        chunks = np.moveaxis(
            np.concatenate([np.asarray(wave) for wave in waves]),
            seed_axis if seed_axis < 0 else seed_axis + 1,
            1,
        )
        return chunks.reshape(-1, *chunks.shape[2:])[:n_paths]

    @device_settings()
    def _place(self, tree: TreeT, spec: PartitionSpec) -> TreeT:
        sharding = NamedSharding(self.jax_mesh, spec)

        def place(leaf: ArrayLike) -> Array:
            array = np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(place, tree)


def is_first_process() -> bool:
    """Return whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0


def from_first_process(value: Any) -> Any:
    """Return the first process's JSON `value`. All must take each decision alike, and their clocks differ."""
    if jax.process_count() == 1:
        return value
    data = np.frombuffer(json.dumps(value).encode(), np.uint8)
    # JAX's own broadcast fails unless all hosts have the same number of devices.
    mesh = DeviceMesh()
    first = [device.process_index for device in mesh.jax_mesh.devices].index(0)

    def of_first_process(array: np.ndarray) -> np.ndarray:
        wave = mesh.spread(host_array(np.tile(array, (mesh.size, 1, 1))))
        return mesh.collect([wave], mesh.size, seed_axis=0)[first]

    (length,) = of_first_process(np.array([len(data)], np.int32))
    return json.loads(of_first_process(np.resize(data, length)).tobytes())
