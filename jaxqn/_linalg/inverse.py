"""A matrix inverse that stays finite for singular and badly scaled matrices.

With diagonal matrices R and C that scale first each row and then each column to a largest entry of
1,

    A⁻¹ = C (R A C)⁻¹ R.

The inner inverse comes from elimination with partial pivoting, in which a pivot below the machine
epsilon ε is replaced by ε. So the inverse of a singular matrix is finite, and very large along its
null space. A trust region can still use that as a direction. `invert_in_units` is a cheaper form
for Newton's method, which inverts a matrix in every step.
"""

from collections.abc import Callable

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
    scaled /= columns[None]
    if len(matrix) <= _SMALL_SIZE:
        inverse = _gauss_jordan(scaled.swapaxes(0, 1), _raise_tiny_pivot).swapaxes(0, 1)
    else:
        inverse = lapack_safe(_lu_inverse)(scaled)
    return inverse / columns[:, None] / rows[None]


def invert_in_units(matrix: Array, units: Array) -> Array:
    """Return A⁻¹, with pivots that do not depend on the `units` of the unknowns.

    A small matrix needs no other scaling, since its pivots are chosen within rows. Only a pivot
    that is zero is then replaced.
    """
    if len(matrix) == 1:
        return 1 / _raise_zero_pivot(matrix)
    scaled = matrix * units[None]
    if len(matrix) == 2:
        inverse = _cramer(scaled)
    elif len(matrix) <= _SMALL_SIZE:
        inverse = _gauss_jordan(scaled, _raise_zero_pivot)
    else:
        inverse = invert(scaled)
    return compute_once(units[:, None] * inverse)


def _cramer(matrix: Array) -> Array:
    """Invert a 2 × 2 matrix by Cramer's rule. Its rows are scaled, so that nothing overflows."""
    rows = compute_once(1 / one_if_zero(reduce_axis(jnp.maximum, jnp.abs(matrix), axis=1)))
    (a, b), (c, d) = scaled = compute_once(matrix * rows[:, None])
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    adjugate = jnp.where(row == column, jnp.where(row == 0, d, a), -scaled)
    return adjugate * (1 / _raise_zero_pivot(a * d - b * c)) * rows[None]


def _raise_zero_pivot(pivot: Array) -> Array:
    return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).eps, pivot)


def _raise_tiny_pivot(pivot: Array) -> Array:
    eps = jnp.finfo(pivot.dtype).eps
    return jnp.where(jnp.abs(pivot) < eps, eps, pivot)


def _lu_inverse(matrix: Array) -> Array:
    factors, pivots = lu_factor(matrix)
    diagonal = jnp.eye(len(matrix), dtype=bool)
    factors = jnp.where(diagonal, _raise_tiny_pivot(factors), factors)
    return lu_solve((factors, pivots), diagonal.astype(matrix.dtype))


def _gauss_jordan(matrix: Array, usable_pivot: Callable[[Array], Array]) -> Array:
    """Invert A in place, with the largest remaining entry of each row as its pivot.

    The table starts as the map y = A x. Step k solves row k for the pivot's unknown xⱼ, and puts
    that into the other rows, so that yₖ takes the place of xⱼ among the inputs. At the end the
    table maps y to x, with both in another order.

    Each lane has its own pivots, so entries are picked by chains of selections. The indices in
    those are floats, since the CPU's vector units are slower on mixed widths.
    """
    n = len(matrix)
    index = row_indices(matrix[0]).astype(matrix.dtype)

    def at(array: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)

    def pick(is_chosen: Array, options: Array, axis: int) -> Array:
        """Return the slice of `options` along `axis` in which `is_chosen` holds."""
        picked, *others = jnp.split(options, n, axis)
        for flag, other in zip(jnp.split(is_chosen, n, axis)[1:], others, strict=True):
            picked = jnp.where(flag, other, picked)
        return compute_once(picked)

    def exchange(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivot_rows = carry
        row = at(table, k)
        largest, *sizes = jnp.split(jnp.where(pivot_rows < 0, jnp.abs(row), -1), n)
        j = jnp.zeros_like(largest)
        for i, size in enumerate(sizes, start=1):
            is_larger = size > largest
            largest, j = jnp.where(is_larger, size, largest), jnp.where(is_larger, i, j)
        is_pivot = index == compute_once(j)
        column = pick(is_pivot[None], table, axis=1)
        reciprocal = 1 / usable_pivot(at(column, k))
        solved = compute_once(jnp.where(is_pivot, reciprocal, -row * reciprocal))[None]
        others = jnp.where(is_pivot[None], 0, table) + column * solved
        table = jnp.where(row_indices(table) == k, solved, others)
        return table, jnp.where(is_pivot, k.astype(row.dtype), pivot_rows)

    table, pivot_rows = fori_loop(n, exchange, (matrix, jnp.full_like(index, -1)))
    is_paired = pivot_rows[:, None] == index[None]
    by_unknown = pick(is_paired[:, :, None], table[None], axis=1)[:, 0]
    return pick(is_paired[None], by_unknown[:, :, None], axis=1)[:, 0]
