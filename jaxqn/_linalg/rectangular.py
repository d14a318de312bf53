"""QR and singular value decompositions of rectangular matrices, which may end in an axis of lanes.

One system goes to LAPACK. For lanes, its calls would take many times as long as the arithmetic, so
they get modified Gram-Schmidt and the one-sided Jacobi method in array code.

References:
    Björck, Numerical Methods for Least Squares Problems (1996), chapter 2.
    Golub and Van Loan, Matrix Computations, 4th ed. (2013), section 8.6.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.loops import fori_loop, while_any
from jaxqn._jax.sharding import lapack_safe
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import dot, one_if_zero, reduce_axis, sums, vecmat

# The Jacobi method converges quadratically, and as a rule takes half as many sweeps.
_MOST_SWEEPS = 12


class Decomposition(NamedTuple):
    """A = U Σ Vᵀ, with min(m, n) singular values in any order, and a vector b.

    Attributes:
        values: The diagonal of Σ.
        right: V.
        components: Uᵀb.
    """

    values: Array
    right: Array
    components: Array


def triangularise(matrix: Array, b: Array) -> tuple[Array, Array]:
    """Return R and Qᵀb for A = Q R. If A has no more rows than columns, Q is the identity.

    The squares of the entries must neither overflow nor underflow.
    """
    m, n = matrix.shape[:2]
    if m <= n:
        return matrix, b
    if matrix.ndim == 2:
        table = lapack_safe(lambda a: jnp.linalg.qr(a, mode="r"))(jnp.column_stack([matrix, b]))
        return table[:n, :n], table[:n, n]
    rest, rows = compute_once(jnp.concatenate([matrix, b[:, None]], axis=1)), []
    for k in range(n):
        products = compute_once(dot(rest[:, :1], rest))
        weights = compute_once(products / one_if_zero(products[0]))
        rows.append(jnp.pad(weights * jnp.sqrt(products[0]), ((k, 0), (0, 0))))
        rest = compute_once(rest[:, 1:] - rest[:, :1] * weights[None, 1:])
    table = jnp.stack(rows)
    return table[:, :n], table[:, n]


def decompose(matrix: Array, b: Array) -> Decomposition:
    """Decompose a matrix whose entries are of order 1 or less, and which is not tall."""
    if matrix.ndim == 2:
        u, values, vt = lapack_safe(lambda a: jnp.linalg.svd(a, full_matrices=False))(matrix)
        return Decomposition(values, vt.T, vecmat(b, u))
    n = matrix.shape[1]
    # The rotations make up Uᵀ, so they leave the rows of Σ Vᵀ.
    rows = _orthogonalise(jnp.concatenate([matrix, b[:, None]], axis=1), n)
    values = jnp.sqrt(dot(rows[:, :n], rows[:, :n], axis=1))
    right = rows[:, :n] / one_if_zero(values)[:, None]
    return Decomposition(values, right.swapaxes(0, 1), rows[:, n])


def _orthogonalise(rows: Array, width: int) -> Array:
    """Rotate pairs of rows until their first `width` entries are orthogonal.

    Each round pairs the upper half of the rows with the lower. All rows but the first then move on
    by one place, as the players do in a round-robin tournament.
    """
    count, eps = len(rows), jnp.finfo(rows.dtype).eps
    rows = jnp.pad(rows, ((0, count % 2), (0, 0), (0, 0)))
    half = len(rows) // 2

    def rotate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (upper, lower), worst = jnp.split(carry[0], 2), carry[1]
        a, b = (part[:, :width].swapaxes(0, 1) for part in (upper, lower))
        aa, bb, ab = sums(a * a, b * b, a * b)
        gap = bb - aa
        root = jnp.sqrt(gap * gap + 4 * ab * ab)
        tangent = compute_once(2 * ab / one_if_zero(gap + jnp.where(gap < 0, -root, root)))
        cosine = compute_once(lax.rsqrt(1 + tangent * tangent))[:, None]
        sine = cosine * tangent[:, None]
        upper, lower = cosine * upper - sine * lower, sine * upper + cosine * lower
        # A row that is mere rounding has no direction to find.
        skew = ab * ab / (aa * bb + eps**2 * (aa + bb) ** 2 + jnp.finfo(ab.dtype).tiny)
        if half > 1:
            parts = [upper[:1], lower[:1], upper[1:-1], lower[1:], upper[-1:]]
        else:
            parts = [upper, lower]
        return jnp.concatenate(parts), jnp.maximum(worst, reduce_axis(jnp.maximum, skew))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, worst, number = carry
        return *fori_loop(2 * half - 1, rotate, (rows, jnp.zeros_like(worst))), number + 1

    # A sweep squares the cosines between the rows, so the last one begins with them below √ε.
    start = rows, jnp.ones_like(rows[0, 0]), jnp.int32(0)
    return while_any(lambda c: (c[1] > eps) & (c[2] < _MOST_SWEEPS), sweep, start)[0][:count]


def remainder_after(columns: Array, v: Array) -> Array:
    """Return v less its projection on the span of the `columns`, which may include zero vectors."""

    def remove(k: Array, table: Array) -> Array:
        pivot = lax.dynamic_slice_in_dim(table, k, 1, axis=1, allow_negative_indices=False)
        return table - pivot * (dot(pivot, table) / one_if_zero(dot(pivot, pivot)))[None]

    table = jnp.concatenate([columns, v[:, None]], axis=1)
    return fori_loop(columns.shape[1], remove, table)[:, -1]
