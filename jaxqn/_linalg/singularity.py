"""Tests of whether a matrix A is singular to working precision.

That means that relative changes of 16ε in its entries could make it singular, for the machine
epsilon ε. The measure is the spectral radius ρ(|A⁻¹||A|), which does not depend on the units of
rows or columns: A counts as singular if ρ > 1 / (16ε). Even then A z = b may have solutions with a
small residual, but rounding decides which of them is found.

References:
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed. (2002), chapter 7.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._linalg.vectors import dot, max_norm, pseudo_random, reduce_axis, sums

_ROUNDINGS = 16


def is_singular(
    inverse_times: Callable[[Array, bool], Array], sizes: Callable[[Array], Array], like: Array
) -> Array:
    """Test A by its factors. `inverse_times(v, transposed)` is A⁻¹v or A⁻ᵀv, and `sizes(v)` |A|v.

    Inverse iteration, on vectors shaped as `like`, gives left and right vectors w and v near the
    null spaces. Then ρ ≈ |w|ᵀ|A||v| / |wᵀA v|.
    """
    w = inverse_times(pseudo_random(like, jnp.int32(0)), True)
    w = w / max_norm(w)

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        terms = carry[0] / dot(jnp.abs(w), carry[0])
        grown = sizes(jnp.abs(inverse_times(jnp.where(w < 0, -terms, terms), False)))
        return grown, dot(jnp.abs(w), grown)

    radius = fori_loop(2, iterate, (jnp.ones_like(w), w[0]))[1]
    return _ROUNDINGS * jnp.finfo(w.dtype).eps * radius > 1


def is_inverse(inverse: Array, matrix: Array) -> Array:
    """Return whether A is regular, and H its `inverse`. Both may end in an axis of lanes.

    Near a singular matrix, ρ is about the trace of |H||A|. And if elimination has replaced a zero
    pivot, the trace of H A falls short of n by 1. The test is

        |trace(H A) − n| + 8ε trace(|H||A|) < ½.
    """
    products = inverse * jnp.swapaxes(matrix, 0, 1)
    trace, size = sums(*(reduce_axis(jnp.add, terms) for terms in (products, jnp.abs(products))))
    return 2 * jnp.abs(trace - len(matrix)) + _ROUNDINGS * jnp.finfo(size.dtype).eps * size < 1
