"""Gay and Schnabel's multipoint secant method.

With the orthogonal projector Pₖ onto the steps since the last restart,

    cₖ = sₖ − Pₖsₖ.

If ‖cₖ‖ ≤ σ‖sₖ‖, the new step is nearly dependent on those, and the method restarts with cₖ = sₖ. Pₖ
comes from a thin QR factorisation of the steps, which is updated in O(nm) for m steps.

References:
    Burdakov and Kamandi, equations (5) to (7), Algorithm 3 and method QN2.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.qr import prepend_column
from jaxqn._linalg.vectors import zero_rows
from jaxqn._quasi_newton.method import History, MultipointMethod


class _Span(History):
    """The kept steps.

    The first j rows of `basis` are orthonormal, and span the newest j of them.
    """

    basis: Array


class GaySchnabel(MultipointMethod):
    """Gay and Schnabel's multipoint secant method (QN2).

    B keeps the secant equations of all steps since the last restart. The method restarts when a new
    step is nearly a linear combination of those. The choice of the update costs O(n · memory).

    Args:
        sigma: The least sine of the angle between a new step and the kept ones, in (0, 1).
        memory: The most steps kept, the newest included. None leaves it to the strategy.
    """

    def _init(self, x: Array, depth: int) -> _Span:
        return _Span(count=jnp.int32(0), basis=zero_rows(depth - 1, x))

    def _select_in_lanes(self, history: _Span, s: Array, length: Array) -> tuple[Array, _Span]:
        older = jnp.minimum(history.count, len(history.basis))
        update = prepend_column(history.basis, older, s * (1 / length))
        restarts = ~(update.squares[-1] > self.sigma**2)
        c, count = project_or_restart(restarts, s, length * update.remainder, older)
        return c, _Span(count=count, basis=update.basis)


def project_or_restart(
    restarts: Array, s: Array, remainder: Array, kept: Array
) -> tuple[Array, Array]:
    """Return the vector c, and the number of secant equations that B satisfies after its update.

    `remainder` is s − P s for the `kept` earlier steps. If the method `restarts`, c is s instead.
    """
    return jnp.where(restarts, s, remainder), jnp.where(restarts, 0, kept) + 1
