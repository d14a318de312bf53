"""The paper's update of B, applied to its inverse by the Sherman-Morrison formula."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import Record

# Li and Fukushima allow any value in (0, 1). A small one keeps most of the secant equation.
THETA_BAR = 0.1


class RankOneUpdate(Record):
    """H_{k+1} = (I + u c^T) H_k, which is B_{k+1} = B_k + weight (y - B_k s) c^T.

    All but `theta` are zero if the update is not `valid`.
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
    """Return the update B + theta (y - B s) c^T / (c^T s), given hy = B^-1 y.

    `products` are c^T s and c^T hy. det B_{k+1} / det B_k = 1 - theta + theta gamma, with
    gamma = c^T hy / c^T s. So theta is 1 unless gamma is lost in rounding, and then
    1 - `theta_bar`.
    """
    (cs, chy), eps, tiny = products, jnp.finfo(s.dtype).eps, jnp.finfo(s.dtype).tiny
    singular = jnp.abs(chy) <= 4 * eps * jnp.abs(cs)
    theta = jnp.where(singular, 1 - theta_bar, 1).astype(s.dtype)
    denominator = (1 - theta) * cs + theta * chy
    valid = wanted & jnp.isfinite(denominator) & (jnp.abs(denominator) >= tiny) & (cs != 0)
    # XLA repeats cheap operations in every kernel that uses their result, but not a division.
    gain = jnp.where(valid, theta, 0) / jnp.where(valid, denominator, 1)
    valid = gain != 0
    return RankOneUpdate(
        u=jnp.where(valid, gain * (s - hy), 0),
        c=jnp.where(valid, c, 0),
        weight=jnp.where(valid, theta / cs, 0),
        theta=theta,
        valid=valid,
    )
