"""Control over how XLA's CPU compiler fuses operations into kernels.

Left alone, it repeats cheap operations in every kernel that uses their result, changes the memory
layout of arrays for the worse, and splits some reductions into slow parts. The functions here
prevent that, and change no value.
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


def compute_once(tree: T) -> T:
    """Return `tree`. A CPU then computes it once, and not again in each kernel that uses it."""
    if not for_cpu():
        return tree
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    # Before JAX 0.12, XLA drops that barrier before it fuses, but it does not fuse across a call.
    return set_xla_metadata(_copy(tree), inlineable="false")


_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def row_major(array: Array) -> Array:
    """Return `array`, with its last axis kept contiguous in memory on a CPU.

    To avoid one transposition, XLA may change the layout of everything that follows it, loops
    included. A flat array has only one layout, so passing through one stops that.
    """
    if not for_cpu() or sum(size > 1 for size in array.shape) < 2:
        return array
    return compute_once(array.reshape(-1)).reshape(array.shape)


def reduce_together(operation: Any, arrays: Sequence[Array], axis: int = 0) -> tuple[Array, ...]:
    """Reduce several arrays of one shape along `axis`, in one kernel.

    The initial value suits our uses: a maximum must be of values that are not negative, and a
    minimum of int32 indices.
    """
    start = {jnp.minimum: 2**31 - 1, jnp.logical_and: 1}.get(operation, 0)
    starts = tuple(np.array(start, array.dtype) for array in arrays)
    return lax.reduce(tuple(arrays), starts, lambda a, b: tuple(map(operation, a, b)), (axis,))
