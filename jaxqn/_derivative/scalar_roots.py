"""The implicit derivative for `solve_scalar`, whose entries are independent equations.

The Jacobian is diagonal, so one product with a vector of ones gives all slopes F′, and

    dx = −((∂F/∂p) dp) / F′.

In reverse mode, an entry that has failed, or that the loss ignores, has the weight zero. Its
partial derivatives may be NaN, or its slope zero, and neither must reach a parameter that it shares
with other entries.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.implicit import require_modes
from jaxqn._derivative.tangents import nonzero_tangents, tangents_of
from jaxqn._jax.tracing.autodiff import product_with_jacobian, residual_of
from jaxqn._jax.tracing.traced_function import TracedFunction


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def elementwise_roots(
    nan_if_failed: bool, function: TracedFunction, x: Array, success: Array
) -> Array:
    """Return x, with that derivative in the entries that are a `success`, and else NaN or zero."""
    return x


def _jvp(nan_if_failed: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The root goes through this rule again, which gives the higher derivatives.
    function, x, success = primals[0], elementwise_roots(False, *primals), primals[2]
    reverse = require_modes(function, x) == ("reverse",)
    slope = product_with_jacobian(function, x, reverse)(jnp.ones_like(x))
    (moving, changes), dx = nonzero_tangents(tangents[0]), jnp.zeros_like(x)
    failed = jnp.nan if nan_if_failed else 1
    for place, change in zip([i for i, moves in enumerate(moving) if moves], changes, strict=True):
        inputs, only = (function, x), tuple(i == place for i in range(len(moving) + 1))
        (df,) = tangents_of(residual_of, inputs, only, [change], finite=True)
        # A partial derivative that is infinite at a root is left out of df, and put back here.
        parameter = jax.tree.leaves(function)[place]
        (whole,) = tangents_of(
            residual_of, lax.stop_gradient(inputs), only, [jnp.ones_like(parameter)]
        )
        divisor = jnp.where(success, jnp.where(jnp.isfinite(whole), slope, 0), failed)
        dx -= _divide(df if nan_if_failed else jnp.where(success, df, 0), divisor)
    return elementwise_roots(nan_if_failed, *primals), dx


def _divide(df: Array, slope: Array) -> Array:
    """Return df / slope. In reverse mode, a weight of zero gives zero whatever the slope is."""
    return lax.custom_linear_solve(
        lambda v: slope * v,
        df,
        solve=lambda _, b: b / slope,
        transpose_solve=lambda _, weight: jnp.where(weight == 0, 0, weight / slope),
    )


elementwise_roots.defjvp(_jvp, symbolic_zeros=True)
