"""QN2."""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.qr import prepend_column
from jaxqn._linalg.vectors import zero_rows
from jaxqn._quasi_newton.method import History, MultipointMethod


class _Span(History):
    """The first j rows of `basis` are orthonormal and span the newest j steps."""

    basis: Array


class GaySchnabel(MultipointMethod):
    """Gay and Schnabel's multipoint secant method (QN2).

    c_k = s_k - P_k s_k, where P_k projects on the kept steps. If |c_k| <= sigma |s_k|, the method
    restarts with c_k = s_k. Selection costs O(n memory).

    Args:
        sigma: The least sine between a new step and the kept ones, in (0, 1).
        memory: The most steps kept, the newest included. None leaves it to the strategy.
    """

    def _init(self, x: Array, depth: int) -> _Span:
        return _Span(count=jnp.int32(0), basis=zero_rows(depth - 1, x))

    def _select_in_lanes(self, history: _Span, s: Array, length: Array) -> tuple[Array, _Span]:
        older = jnp.minimum(history.count, len(history.basis))
        update = prepend_column(history.basis, older, s * (1 / length))
        restart = ~(update.squares[-1] > self.sigma**2)
        c = jnp.where(restart, s, length * update.remainder)
        return c, _Span(count=jnp.where(restart, 0, older) + 1, basis=update.basis)
