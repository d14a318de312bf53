"""Whether a point x is a simple root, given the Jacobian there.

If the Jacobian J is regular, and F is nearly linear well beyond the Newton step
p = −J⁻¹F, then a root lies about p from x. That is the content of the Newton-Kantorovich theorem.
A small p alone would also be found beside a pole, at a cusp, and on a steep wave that never reaches
zero. So one *probe* goes past the supposed root, to where every equation should have changed sign.

All inequalities hold entry by entry, and ε is the machine epsilon. The constants are our choice.

References:
    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 2.
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed. (2002), section 7.2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.unrolled import every, largest, times
from jaxqn._solver.state.thresholds import MARGIN, ROUNDINGS, SIGNIFICANCE, Thresholds


def has_small_errors(
    x: Array, f: Array, jacobian: Array, inverse: Array, allowed: Array, eps: float
) -> Array:
    """Return whether the backward and the forward error are within the `allowed` change ν in x:

        |F| ≤ |J|ν   and   |J⁻¹F| ≤ ν + 8ε|J⁻¹||J||x|.

    The last term is how far rounding errors in F can move the root.
    """
    sizes = jnp.abs(jacobian)
    rounding = ROUNDINGS * eps * times(jnp.abs(inverse), compute_once(times(sizes, jnp.abs(x))))
    is_near = jnp.abs(times(inverse, f)) <= allowed + rounding
    return every(is_near & (jnp.abs(f) <= times(sizes, allowed)))


def probe_step(
    sizes: Array, f: Array, jacobian: Array, inverse: Array, wanted: Array, limits: Thresholds
) -> Array:
    """Return a step d with J d = −L sign(F) |J| `sizes` in the `wanted` equations, and 0 in others.

    The `sizes` are |x| as a rule. The factor L makes that change 16 times as large as F and its
    rounding errors, or larger still if the step would not be `long_enough`.
    """
    terms = compute_once(times(jnp.abs(jacobian), sizes))
    unit = compute_once(times(inverse, jnp.where(wanted, across_zero(f, terms), 0)))
    least = jnp.maximum(largest(jnp.where(wanted, jnp.abs(f) / terms, 0)), ROUNDINGS * limits.eps)
    return long_enough(largest(jnp.abs(unit) / sizes), MARGIN * least, limits) * unit


def across_zero(f: Array, amounts: Array) -> Array:
    """Return changes of about these `amounts`, against the sign of F.

    They are a little uneven, lest a symmetry cancel them.
    """
    uneven = 1 + np.sin(7.0 * np.arange(len(f))) ** 2 / 4
    uneven = uneven.astype(f.dtype).reshape(-1, *[1] * (f.ndim - 1))
    return jnp.where(f > 0, -amounts, amounts) * uneven


def long_enough(length: Array, least: Array | float, limits: Thresholds) -> Array:
    """Return a factor of at `least`, which brings a step's relative `length` to 16√ε or more.

    A root that x can barely resolve then fails.
    """
    return jnp.maximum(least, MARGIN * limits.jump / length)


def solves(b: Array, image: Array, terms: Array, eps: float) -> Array:
    """Return, for each equation, whether a step d solves J d = b well clear of rounding:

        |J d − b| + 8ε|J||d| ≤ |b| / 128,

    where J d is its `image` and |J||d| its `terms`. That fails if J is singular.
    """
    return ROUNDINGS * SIGNIFICANCE * (jnp.abs(image - b) + ROUNDINGS * eps * terms) <= jnp.abs(b)


def follows_tangent(
    f: Array, expected: Array, change: Array, share: Array | float = 1 / 2
) -> Array:
    """Return, for each equation, whether its `change` y over a step d is the `expected` J d:

        |y − J d| + 2|F(x)| < `share` · |J d|.

    If J d is against the sign of F, the equation has then changed sign.
    """
    return jnp.abs(change - expected) + 2 * jnp.abs(f) < share * jnp.abs(expected)
