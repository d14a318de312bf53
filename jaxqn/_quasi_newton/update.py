"""The paper's update of B, applied to its inverse H by the Sherman-Morrison formula.

The update

    B₊ = B + θ (y − B s) cᵀ / (cᵀs)

becomes

    H₊ = (I + u cᵀ) H,   u = θ (s − H y) / ((1 − θ) cᵀs + θ cᵀH y).

It multiplies det B by 1 − θ + θγ, where γ = cᵀH y / cᵀs. The paper asks only for some θ within θ̄
of 1 that keeps B regular. We take θ = 1 unless |γ| ≤ 4ε for the machine epsilon ε, and then
θ = 1 − θ̄.

References:
    Burdakov and Kamandi, equation (11), in which cᵀs = ‖c‖².
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import Record

# θ̄. The theory allows any value in (0, 1). A small one keeps most of the secant equation.
THETA_BAR = 0.1


class RankOneUpdate(Record):
    """One update, in the forms for both H and B.

    Attributes:
        u: With `c`, it gives H₊ = (I + u cᵀ) H.
        c: The method's vector.
        weight: θ / cᵀs, so that B₊ = B + weight · (y − B s) cᵀ.
        theta: θ.
        valid: Whether an update was wanted and could be computed. If not, `u`, `c` and `weight` are
            zero, so applying it changes nothing.
    """

    u: Array
    c: Array
    weight: Array
    theta: Array
    valid: Array


def secant_update(
    s: Array,
    hy: Array,
    c: Array,
    products: tuple[Array, Array],
    wanted: Array,
    theta_bar: ArrayLike = THETA_BAR,
) -> RankOneUpdate:
    """Return the module's update for the step s, where it is `wanted`.

    `hy` is H y. `products` are cᵀs and cᵀH y, which the caller can sum in one kernel with others.
    """
    (cs, chy), eps, tiny = products, jnp.finfo(s.dtype).eps, jnp.finfo(s.dtype).tiny
    singular = jnp.abs(chy) <= 4 * eps * jnp.abs(cs)
    theta = jnp.where(singular, 1 - theta_bar, 1).astype(s.dtype)
    denominator = (1 - theta) * cs + theta * chy
    valid = wanted & jnp.isfinite(denominator) & (jnp.abs(denominator) >= tiny) & (cs != 0)
    # `valid` is read back from this quotient. XLA would repeat the comparisons above in every
    # kernel that uses them, but it never repeats a division.
    gain = jnp.where(valid, theta, 0) / jnp.where(valid, denominator, 1)
    valid = gain != 0
    return RankOneUpdate(
        u=jnp.where(valid, gain * (s - hy), 0),
        c=jnp.where(valid, c, 0),
        weight=jnp.where(valid, theta / cs, 0),
        theta=theta,
        valid=valid,
    )
