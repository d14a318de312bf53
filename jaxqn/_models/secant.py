"""The paper's update of B, applied to its inverse by the Sherman-Morrison formula."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import dot, norm

# Li and Fukushima allow any value in (0, 1). A small one keeps most of the secant equation.
THETA_BAR = 0.1


class Update(Record):
    """H_{k+1} = (I + u c^T) H_k, which is B_{k+1} = B_k + weight (y - B_k s) c^T.

    All but `theta` are zero if the update is not `valid`.
    """

    u: Array
    c: Array
    weight: Array
    theta: Array
    valid: Array

    def __call__(self, z: Array) -> Array:
        """Turn H_k v into H_{k+1} v."""
        return z + dot(self.c, z) * self.u


def secant_update(
    s: Array, hy: Array, c: Array, wanted: Array, theta_bar: ArrayLike = THETA_BAR
) -> Update:
    """Return the update B + theta (y - B s) c^T / (c^T s), given hy = B^-1 y.

    det B_{k+1} / det B_k = 1 - theta + theta gamma, with gamma = c^T hy / c^T s. So theta is 1
    unless gamma is lost in rounding, and then 1 - `theta_bar`.
    """
    c = c / norm(s)
    cs = dot(c, s)
    gamma = dot(c, hy) / cs
    singular = jnp.abs(gamma) <= 4 * jnp.finfo(s.dtype).eps
    theta = jnp.where(singular, 1 - theta_bar, 1).astype(s.dtype)
    gain = theta / (cs * (1 - theta + theta * gamma))
    valid = wanted & jnp.isfinite(gamma) & jnp.isfinite(gain)
    return Update(
        u=jnp.where(valid, gain * (s - hy), 0),
        c=jnp.where(valid, c, 0),
        weight=jnp.where(valid, theta / cs, 0),
        theta=theta,
        valid=valid,
    )
