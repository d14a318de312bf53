"""A matrix inverse that stays finite for singular and badly scaled matrices."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._kernels.control import count_up, lapack_safe
from jaxqn._kernels.vectors import fold, nonzero

# Up to this size, elimination in array code beats a LAPACK call and can join one CPU kernel.
SMALL_SIZE = 32


def invert(matrix: Array) -> Array:
    """Return the inverse, after raising pivots that are lost in rounding to the rounding level.

    Rows and columns are equilibrated first, so their units do not matter. The inverse of a
    singular matrix is very large along its null space. Cost: O(n^3).
    """
    rows = jnp.max(jnp.abs(matrix), axis=1)
    rows = jnp.where(rows > 0, rows, nonzero(fold(jnp.maximum, rows)))
    scaled = matrix / rows[:, None]
    columns = nonzero(jnp.max(jnp.abs(scaled), axis=0))
    eliminate = _gauss_jordan if len(matrix) <= SMALL_SIZE else lapack_safe(_lu_inverse)
    return eliminate(scaled / columns[None]) / columns[:, None] / rows[None]


def _raised(pivot: Array) -> Array:
    eps = jnp.finfo(pivot.dtype).eps
    return jnp.where(jnp.abs(pivot) < eps, eps, pivot)


def _lu_inverse(matrix: Array) -> Array:
    factors, pivots = lu_factor(matrix)
    diagonal = jnp.eye(len(matrix), dtype=bool)
    factors = jnp.where(diagonal, _raised(factors), factors)
    return lu_solve((factors, pivots), diagonal.astype(matrix.dtype))


def _gauss_jordan(matrix: Array) -> Array:
    n = len(matrix)
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(k: Array, table: Array) -> Array:
        sizes = jnp.where(index >= k, jnp.abs(table[:, k]), -1)
        chosen = fold(jnp.maximum, jnp.where(sizes == fold(jnp.maximum, sizes), index, 0))
        pivot_row = table[chosen] / _raised(table[chosen, k])
        table = jnp.where((index == chosen)[:, None], table[k][None], table)
        reduced = table - table[:, k, None] * pivot_row[None]
        return jnp.where((index == k)[:, None], pivot_row[None], reduced)

    table = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    return count_up(n, eliminate, table)[:, n:]
