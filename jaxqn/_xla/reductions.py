"""Reductions of several arrays at once, which XLA's CPU compiler leaves as one plain kernel."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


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
