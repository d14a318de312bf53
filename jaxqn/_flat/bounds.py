"""The user's bounds, for flat real vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._tracing.layout import Layout, broadcast_prefix
from jaxqn._tracing.staging import is_traced


def flat_bounds(pair: Any, layout: Layout) -> tuple[Array, Array] | None:
    if pair is None:
        return None
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), got {pair!r}.")
    if layout.is_complex:
        raise ValueError("bounds need real unknowns. Solve for real and imaginary parts.")
    lower, upper = _bound(pair[0], -np.inf, layout), _bound(pair[1], np.inf, layout)
    for low, high in zip(lower, upper, strict=True):
        known = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
        if known and not np.all(low <= high):
            raise ValueError("bounds must have lower <= upper, and no NaN, in every entry.")
    return layout.flatten(lower), layout.flatten(upper)


def _bound(side: Any, default: float, layout: Layout) -> list[Any]:
    """Return one array for each leaf of x: a NumPy array where the values are known."""
    if jax.tree_util.treedef_is_leaf(layout.structure):
        values = [side]
    else:
        template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
        values = broadcast_prefix(side, template, "bounds must be scalars or pytrees like x0.")
    arrays = []
    for value, shape in zip(values, layout.shapes, strict=True):
        xp: Any = jnp if is_traced(value) else np
        if isinstance(value, list | tuple):
            value = [default if entry is None else entry for entry in value]
        array = xp.array(default if value is None else value, layout.dtype)
        try:
            arrays.append(xp.broadcast_to(array, shape))
        except ValueError as error:
            raise ValueError(
                f"bounds of shape {array.shape} do not fit x0 of shape {shape}."
            ) from error
    return arrays
