"""What goes in and out of the compiled loop that advances one chunk of seeds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrb.sampling.words import Key, Staged


class Span(NamedTuple):
    """The steps from `begin` up to `end`, and what all seeds share. These are values, not constants."""

    begin: Staged
    end: Staged
    seed: Staged
    params: Any
    world: Any


class Chunk(NamedTuple):
    """`paths` [seeds] numbers the seeds, and `state` is the policy's."""

    paths: Array
    state: Any


class Advanced(NamedTuple):
    """`tally` is int32 [2·S, seeds], the arm-steps in each (action, state). `faults` is int32 [seeds]."""

    chunk: Chunk
    tally: Array
    faults: Array


def step_keys(seed: Array, paths: Array, time: Array, purpose: int = 0) -> Key:
    """A path's randomness depends on the seed, its number and the time: not on its chunk or device."""
    return Key(jnp.broadcast_to(seed, paths.shape), paths).child(time, purpose)
