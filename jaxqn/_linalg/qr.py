"""Thin QR factorisations of a few vectors, for the projections of the quasi-Newton methods.

The vectors are the rows of an array with a fixed shape, and a count or a mask says which rows are
in use. The rows of an orthonormal basis are written qⱼ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.loops import fori_loop
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import dot, matvec, one_if_zero, row_indices, sums

# Up to this many rows a running sum is written out, which fuses; `jnp.cumsum` does not.
_UNROLLED_ROWS = 7


class UpdatedBasis(NamedTuple):
    """The result of putting a unit vector v in front of an orthonormal basis with m rows.

    Attributes:
        weights: The components qⱼᵀv.
        remainder: v less its projection on all rows.
        squares: Entry j is sin² of the angle between v and the first j rows, for j = 0, ..., m.
        basis: The new m rows. The first j + 1 of them span v and the first j old rows.
    """

    weights: Array
    remainder: Array
    squares: Array
    basis: Array


def running_sum(start: Array, terms: Array) -> Array:
    """Return `start` plus the sum of the first j `terms`, for j = 0, ..., len(terms)."""
    if len(terms) > _UNROLLED_ROWS:
        return jnp.cumsum(jnp.concatenate([start[None], terms]), axis=0)
    sums = [start]
    for j in range(len(terms)):
        sums.append(sums[-1] + terms[j])
    return jnp.stack(sums)


def project(basis: Array, count: Array, v: Array) -> tuple[Array, Array]:
    """Return the components of v along the first `count` rows, and v less that projection.

    Those rows must be orthonormal. The components along the other rows are returned as zero.
    """
    weights = matvec(basis, v)
    weights = jnp.where(row_indices(weights) < count, weights, 0)
    return weights, compute_once(v - dot(weights[:, None], basis)) if len(basis) else v


def prepend_column(basis: Array, count: Array, v: Array) -> UpdatedBasis:
    """Update the Q of a thin QR factorisation for a new first column v, a unit vector.

    `count` rows of the `basis` are in use. Let wⱼ = qⱼᵀv, let rⱼ be v less its projection on the
    first j rows, and tⱼ = ‖rⱼ‖. The new rows are then

        q′₁ = v,   q′ⱼ₊₁ = (tⱼ₋₁² qⱼ − wⱼ rⱼ₋₁) / (tⱼ tⱼ₋₁).

    Since the newest vector comes first, dropping the oldest just drops the last row. Cost: O(nm).
    """
    m, (weights, remainder) = len(basis), project(basis, count, v)
    # Summing from the last row cancels nothing, so small sines stay accurate.
    squares = running_sum(sums(remainder**2)[0], weights[::-1] ** 2)[::-1]
    if m < 2:
        return UpdatedBasis(weights, remainder, squares, v[None][:m])
    remainders = running_sum(v, -weights[: m - 2, None] * basis[: m - 2])
    scales = 1 / one_if_zero(lax.sqrt(squares[: m - 1] * squares[1:m]))
    rows = squares[: m - 1, None] * basis[:-1] - weights[:-1, None] * remainders
    return UpdatedBasis(
        weights, remainder, squares, jnp.concatenate([v[None], scales[:, None] * rows])
    )


def orthogonalise(rows: Array, used: Array) -> Array:
    """Remove from each row its projection on the earlier rows that are `used`.

    This is QR by modified Gram-Schmidt: the norms of the rows returned are the diagonal of R.
    The rows must have norm 1 or less. Cost: O(nm²).
    """
    index = jnp.arange(len(rows), dtype=jnp.int32)
    # A smaller remainder is rounding error, and spans nothing.
    negligible = (16 * jnp.finfo(rows.dtype).eps) ** 2

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i]
        square = dot(pivot, pivot)
        applies = (index > i) & used[i] & (square > negligible)
        weights = jnp.where(applies, dot(rows, pivot[None], axis=1) / square, 0)
        return rows - weights[:, None] * pivot[None]

    return fori_loop(len(rows) - 1, eliminate, rows)
