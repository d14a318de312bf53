"""Linear algebra for a few unknowns, written out entry by entry.

The entries run along the first axes, and any further axes hold lanes. Each operation is then a
plain loop over the lanes, which a CPU vectorises. The program grows with the number of unknowns, so
only the quick stage uses these forms.

References:
    Golub and Van Loan, Matrix Computations, 4th ed. (2013), section 3.4.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.xla.fusion import compute_once


def _fold(operation: Callable[[Array, Array], Array], v: Array) -> Array:
    return functools.reduce(operation, jnp.unstack(v))


total = functools.partial(_fold, jnp.add)
largest = functools.partial(_fold, jnp.maximum)
every = functools.partial(_fold, jnp.logical_and)


def times(matrix: Array, v: Array) -> Array:
    """Return A v."""
    return total(jnp.swapaxes(matrix, 0, 1) * v[:, None])


def solve(matrix: Array, b: Array) -> tuple[Array, Array]:
    """Return A⁻¹b and whether det A < 0, by Gaussian elimination with row pivoting.

    The solution is not finite if A is singular.
    """
    rows, upper = jnp.concatenate([matrix, b[:, None]], axis=1), []
    is_negative = jnp.zeros_like(b[0], bool)
    while len(rows):
        chosen, pivot_row = _choose_pivot(rows)
        is_negative ^= (pivot_row[0] < 0) ^ (chosen > 0)
        upper.append(compute_once(pivot_row[1:] / pivot_row[0]))
        # The first row takes the place of the pivot's, and the matrix loses a row and a column.
        places = np.arange(1, len(rows), dtype=np.int32).reshape(-1, *[1] * (rows.ndim - 1))
        others = jnp.where(chosen == places, rows[0], rows[1:])
        rows = compute_once(others[:, 1:] - others[:, :1] * upper[-1])
    z: list[Array] = []
    for row in reversed(upper):
        z.insert(0, row[-1] - sum(row[j] * entry for j, entry in enumerate(z)))
    return jnp.stack(z), is_negative


def _choose_pivot(rows: Array) -> tuple[Array, Array]:
    """Return the index of the row whose first entry is largest in magnitude, and that row."""
    size, chosen = jnp.abs(rows[0, 0]), jnp.zeros_like(rows[0, 0], jnp.int32)
    for i in range(1, len(rows)):
        chosen = jnp.where(jnp.abs(rows[i, 0]) > size, i, chosen)
        size = jnp.maximum(size, jnp.abs(rows[i, 0]))
    chosen, pivot_row = compute_once(chosen), rows[0]
    for i in range(1, len(rows)):
        pivot_row = jnp.where(chosen == i, rows[i], pivot_row)
    return chosen, pivot_row
