"""Steering XLA's CPU compiler, which otherwise repeats work and reorders arrays for the worse.

Values are returned as they are, and other platforms see none of this.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._jax.xla.platforms import for_cpu

T = TypeVar("T")


def _fusion_barrier(tree: T) -> T:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    # Earlier releases drop the barrier before they fuse, but do not fuse across a call.
    return set_xla_metadata(_copy(tree), inlineable="false")


_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def compute_once(tree: T) -> T:
    """Compute `tree` once, and not again in each kernel that uses it."""
    if (cpu := for_cpu()) is None:
        return _barrier_if_cpu(tree)
    return _fusion_barrier(tree) if cpu else tree


@jax.jit  # So that each shape is traced only once.
def _barrier_if_cpu(tree: T) -> T:
    return lax.platform_dependent(tree, cpu=_fusion_barrier, default=lambda tree: tree)


def row_major(array: Array) -> Array:
    """Keep the last axis contiguous in memory, here and in the loops that `array` enters.

    XLA avoids a transposition by changing the layout of all that follows it. A flat array has
    only one.
    """
    if for_cpu() is False or sum(size > 1 for size in array.shape) < 2:
        return array
    return compute_once(array.reshape(-1)).reshape(array.shape)


def reduce_together(operation: Any, arrays: Sequence[Array], axis: int = 0) -> tuple[Array, ...]:
    """Reduce arrays of one shape. Maxima are of magnitudes, and minima of indices."""
    start = {jnp.minimum: 2**31 - 1, jnp.logical_and: 1}.get(operation, 0)
    starts = tuple(np.array(start, array.dtype) for array in arrays)
    return lax.reduce(tuple(arrays), starts, lambda a, b: tuple(map(operation, a, b)), (axis,))


def max_by_halves(counts: Array) -> Array:
    """Return the largest of some flags or int32 counts, or zero. XLA would split a long reduction
    of one array into slow parts."""
    whole, half = counts.astype(jnp.int32).reshape(-1), (counts.size + 1) // 2
    both = reduce_together(lax.max, [whole[:half], whole[counts.size - half :]])
    return lax.max(*both).astype(counts.dtype)
