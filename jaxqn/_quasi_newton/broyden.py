"""QN1."""

import jax.numpy as jnp
from jax import Array

from jaxqn._quasi_newton.method import History, Method


class Broyden(Method):
    """Broyden's method (QN1): c_k = s_k, so B satisfies the newest secant equation alone."""

    def _init(self, x: Array, depth: int) -> History:
        return History(count=jnp.int32(0))

    def _select_in_lanes(self, history: History, s: Array, length: Array) -> tuple[Array, History]:
        return s, History(count=jnp.ones_like(history.count))
