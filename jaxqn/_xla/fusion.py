"""Steering XLA's CPU compiler, which otherwise repeats work and reorders arrays for the worse.

Values are returned as they are, and other platforms see none of this.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._xla.platforms import for_cpu

T = TypeVar("T")


def _on_cpu(tree: T) -> T:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    # Earlier releases drop the barrier before they fuse, but do not fuse across a call.
    return set_xla_metadata(_copy(tree), inlineable="false")


_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def once(tree: T) -> T:
    """Compute `tree` once, and not again in each kernel that uses it."""
    if (cpu := for_cpu()) is None:
        return _once_anywhere(tree)
    return _on_cpu(tree) if cpu else tree


@jax.jit  # So that each shape is traced only once.
def _once_anywhere(tree: T) -> T:
    return lax.platform_dependent(tree, cpu=_on_cpu, default=lambda tree: tree)


def row_major(array: Array) -> Array:
    """Keep the last axis contiguous in memory, here and in the loops that `array` enters.

    XLA avoids a transposition by changing the layout of all that follows it. A flat array has
    only one.
    """
    if for_cpu() is False or sum(size > 1 for size in array.shape) < 2:
        return array
    return once(array.reshape(-1)).reshape(array.shape)
