"""Whether the point x at which Newton's method has ended is a simple root.

Let J be the Jacobian there. If J is regular, and F is nearly linear well beyond the Newton step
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
from jaxqn._solver.state.thresholds import MARGIN, ROUNDINGS, Thresholds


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
    rounding errors. If J is well conditioned it is larger still, so that some entry of x changes by
    16√ε of its size: a root that x can barely resolve then fails. The entries are a little uneven,
    lest a symmetry cancel them.
    """
    uneven = 1 + np.sin(7.0 * np.arange(len(f))) ** 2 / 4
    uneven = uneven.astype(f.dtype).reshape(-1, *[1] * (f.ndim - 1))
    terms = compute_once(times(jnp.abs(jacobian), sizes))
    change = jnp.where(wanted, uneven * jnp.where(f > 0, -terms, terms), 0)
    unit = compute_once(times(inverse, change))
    least = jnp.maximum(largest(jnp.where(wanted, jnp.abs(f) / terms, 0)), ROUNDINGS * limits.eps)
    return MARGIN * jnp.maximum(least, limits.jump / largest(jnp.abs(unit) / sizes)) * unit


def follows_tangent(f: Array, jacobian: Array, step: Array, change: Array) -> Array:
    """Return, for each equation, whether its `change` y over a `step` d is that of the tangent:

        |y − J d| + 2|F(x)| < |J d| / 2.

    If d is the `probe_step` from x, the equation has then changed sign.
    """
    expected = times(jacobian, step)
    return 2 * jnp.abs(change - expected) + 4 * jnp.abs(f) < jnp.abs(expected)
