"""The implicit derivative for `solve_scalar`, whose entries are independent equations.

The Jacobian is diagonal, so one product with a vector of ones gives all slopes F′, and

    dx = −((∂F/∂p) dp) / F′.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._derivative.implicit import nonzero_tangents, require_modes
from jaxqn._derivative.tangents import tangents_of
from jaxqn._jax.tracing.autodiff import product_with_jacobian, residual_of
from jaxqn._jax.tracing.traced_function import TracedFunction


@jax.custom_jvp
def elementwise_roots(function: TracedFunction, x: Array, success: Array) -> Array:
    """Return x, with that derivative in the entries that are a `success`, and zero in the
    others."""
    return x


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The root goes through this rule again, which gives the higher derivatives.
    function, x, success = primals[0], elementwise_roots(*primals), primals[2]
    reverse = require_modes(function, x) == ("reverse",)
    slope = product_with_jacobian(function, x, reverse)(jnp.ones_like(x))
    slope = jnp.where(success, slope, 1)
    (moving, changes), df = nonzero_tangents(tangents[0]), jnp.zeros_like(x)
    for place, change in zip([i for i, moves in enumerate(moving) if moves], changes, strict=True):
        only = tuple(i == place for i in range(len(moving) + 1))
        if change.shape == ():
            # A scalar parameter is shared by all entries. A failed entry's partial derivative may
            # be NaN, so it is masked before it meets the tangent.
            (partial,) = tangents_of(residual_of, (function, x), only, [jnp.ones_like(change)])
            df += jnp.where(success, partial, 0) * change.astype(x.dtype)
        else:
            (whole,) = tangents_of(residual_of, (function, x), only, [change])
            df += jnp.where(success, whole, 0)
    return x, -df / slope


elementwise_roots.defjvp(_jvp, symbolic_zeros=True)
