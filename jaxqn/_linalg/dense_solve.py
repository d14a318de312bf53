"""One dense linear system A z = b, by elimination with partial pivoting."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._jax.sharding import lapack_safe
from jaxqn._linalg.inverse import invert_in_units
from jaxqn._linalg.singularity import is_inverse, is_singular
from jaxqn._linalg.vectors import matvec

# Up to this size, the calls to LAPACK would take many times as long as the arithmetic.
_TINY_SIZE = 4
# A product with a computed inverse leaves a residual of about εκ‖b‖, for the condition number κ.
# Each step of iterative refinement multiplies it by εκ again.
_REFINEMENTS = 2


def solve_if_regular(matrix: Array, rows: Array, b: Array) -> Array:
    """Return z, or NaN if A is singular to working precision. Pivots follow the weights `rows`."""
    if len(b) <= _TINY_SIZE:
        inverse = invert_in_units(matrix.T, rows).T
        z = matvec(inverse, b)
        for _ in range(_REFINEMENTS):
            z += matvec(inverse, b - matvec(matrix, z))
        return jnp.where(is_inverse(inverse, matrix), z, jnp.nan)

    weighted = rows[:, None] * matrix
    factors = lapack_safe(lu_factor)(weighted)

    def inverse_times(v: Array, transposed: bool) -> Array:
        return lapack_safe(functools.partial(lu_solve, trans=int(transposed)))(factors, v)

    singular = is_singular(inverse_times, functools.partial(matvec, jnp.abs(weighted)), b)
    return jnp.where(singular, jnp.nan, inverse_times(rows * b, False))
