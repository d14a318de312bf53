"""Burdakov's multipoint secant method, which drops single steps and never restarts.

Let S have the kept steps as columns, normalised and with the newest first, and let S = QR. The
steps are σ-safely linearly independent if

    det(SᵀS) = Πᵢ Rᵢᵢ² ≥ σ².

While that fails, the older step with the least Rᵢᵢ is dropped. R need not be computed again, since
dropping a column can only raise the other Rᵢᵢ. Then cₖ = sₖ − Pₖsₖ, where Pₖ projects onto the
older steps that remain.

References:
    Burdakov and Kamandi, inequality (8), Algorithm 3 and method QN3.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_loop
from jaxqn._linalg.qr import orthogonalise
from jaxqn._linalg.vectors import dot, norm, push_front, zero_rows
from jaxqn._quasi_newton.method import History, MultipointMethod


class _Steps(History):
    """The latest normalised `steps`, newest first, and which of them are `kept`, the paper's set
    T."""

    steps: Array
    kept: Array


class MultipointSecant(MultipointMethod):
    """Burdakov's multipoint secant method (QN3).

    B keeps the secant equations of a safely independent subset of the latest steps. Where
    `GaySchnabel` would restart, this method drops only the most nearly dependent steps. The choice
    of the update costs O(n · memory²).

    Args:
        sigma: The least volume that the kept steps span when normalised, in (0, 1).
        memory: The most steps kept, the newest included. None leaves it to the strategy.
    """

    def _init(self, x: Array, depth: int) -> _Steps:
        return _Steps(
            count=jnp.int32(0), steps=zero_rows(depth - 1, x), kept=jnp.zeros(depth, bool)
        )

    def _select(self, history: _Steps, s: Array) -> tuple[Array, _Steps]:
        length = norm(s)
        unit = s / length
        candidates = push_front(jnp.bool_(True), history.kept & (history.count > 0))
        remainders = orthogonalise(jnp.concatenate([unit[None], history.steps]), candidates)
        kept = self._prune(dot(remainders, remainders, axis=1), candidates)
        newest_last = jnp.concatenate([history.steps, unit[None]])
        c = length * orthogonalise(newest_last, jnp.roll(kept, -1))[-1]
        count = jnp.sum(kept, dtype=jnp.int32)
        return c, _Steps(count=count, steps=push_front(unit, history.steps), kept=kept)

    def _prune(self, squares: Array, kept: Array) -> Array:
        """Return the steps to keep, given the `squares` Rᵢᵢ². The newest is never dropped."""
        age = jnp.arange(len(kept), dtype=jnp.int32)

        def unsafe(kept: Array) -> Array:
            older = kept & (age > 0)
            volume = jnp.sqrt(jnp.prod(jnp.where(older, squares, 1)))
            return (volume < self.sigma) & jnp.any(older)

        def drop(kept: Array) -> Array:
            offers = jnp.where(kept & (age > 0), squares, jnp.inf)
            return kept & (age != jnp.max(jnp.where(offers == jnp.min(offers), age, 0)))

        return while_loop(unsafe, drop, kept)
