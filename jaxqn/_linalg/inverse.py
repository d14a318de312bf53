"""A matrix inverse that stays finite for singular and badly scaled matrices.

With diagonal matrices R and C that scale first each row and then each column to a largest entry of
1,

    A⁻¹ = C (R A C)⁻¹ R.

The inner inverse comes from Gaussian elimination with partial pivoting, in which a pivot below the
machine epsilon ε is replaced by ε. So the inverse of a singular matrix is finite, and very large
along its null space. A trust region can still use that as a direction.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._jax.loops import fori_loop
from jaxqn._jax.sharding import lapack_safe
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import one_if_zero, reduce_axis, row_indices

# Up to this size, elimination in array code beats a LAPACK call.
_SMALL_SIZE = 32


def invert(matrix: Array) -> Array:
    """Return A⁻¹ as this module describes. The matrix may end in an axis of lanes. Cost: O(n³)."""
    rows = reduce_axis(jnp.maximum, jnp.abs(matrix), axis=1)
    rows = jnp.where(rows > 0, rows, one_if_zero(reduce_axis(jnp.maximum, rows)))
    scaled = matrix / rows[:, None]
    columns = one_if_zero(reduce_axis(jnp.maximum, jnp.abs(scaled)))
    small = len(matrix) <= _SMALL_SIZE or matrix.ndim > 2
    eliminate = _gauss_jordan if small else lapack_safe(_lu_inverse)
    return eliminate(scaled / columns[None]) / columns[:, None] / rows[None]


def _raise_tiny_pivot(pivot: Array) -> Array:
    eps = jnp.finfo(pivot.dtype).eps
    return jnp.where(jnp.abs(pivot) < eps, eps, pivot)


def _lu_inverse(matrix: Array) -> Array:
    factors, pivots = lu_factor(matrix)
    diagonal = jnp.eye(len(matrix), dtype=bool)
    factors = jnp.where(diagonal, _raise_tiny_pivot(factors), factors)
    return lu_solve((factors, pivots), diagonal.astype(matrix.dtype))


def _gauss_jordan(matrix: Array) -> Array:
    """Reduce [A I] to [I A⁻¹]. Rows are swapped by masks, since each lane has its own pivots."""
    n = len(matrix)

    def at(array: Array, k: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(array, k, axis, allow_negative_indices=False)

    def eliminate(k: Array, table: Array) -> Array:
        column = at(table, k, 1)
        index = row_indices(column)
        chosen = compute_once(
            index == lax.argmax(jnp.where(index >= k, jnp.abs(column), -1), 0, jnp.int32)[None]
        )
        pivot_row = reduce_axis(jnp.add, jnp.where(chosen, table, 0))[None]
        pivot_row = compute_once(pivot_row * (1 / _raise_tiny_pivot(at(pivot_row, k, 1))))
        table = jnp.where(chosen, at(table, k, 0), table)
        return jnp.where(index == k, pivot_row, table - at(table, k, 1) * pivot_row)

    identity = row_indices(matrix) == lax.broadcasted_iota(jnp.int32, matrix.shape, 1)
    table = jnp.concatenate([matrix, identity.astype(matrix.dtype)], axis=1)
    return fori_loop(n, eliminate, table)[:, n:]
