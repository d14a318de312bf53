"""Broyden's method: cₖ = sₖ, which is the least change to B that satisfies the secant equation.

References:
    Burdakov and Kamandi, equation (4) and method QN1.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._quasi_newton.method import History, Method


class Broyden(Method):
    """Broyden's method (QN1). B satisfies the secant equation of the newest step alone."""

    def _init(self, x: Array, depth: int) -> History:
        return History(count=jnp.int32(0))

    def _select_in_lanes(self, history: History, s: Array, length: Array) -> tuple[Array, History]:
        return s, History(count=jnp.ones_like(history.count))
