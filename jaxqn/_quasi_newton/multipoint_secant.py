"""QN3."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_loop
from jaxqn._linalg.qr import orthogonalise
from jaxqn._linalg.vectors import dot, norm, push_front, zero_rows
from jaxqn._quasi_newton.method import History, MultipointMethod


class _Steps(History):
    """The latest unit steps, newest first, and which of them are in the set T."""

    steps: Array
    kept: Array


class MultipointSecant(MultipointMethod):
    """Burdakov's multipoint secant method (QN3).

    c_k = s_k - P_k s_k, where P_k projects on the kept steps. Where QN2 would restart, this method
    drops the steps with the smallest diagonal entries in a QR factorisation until the rest are
    sigma-safely linearly independent. Selection costs O(n memory^2).

    Args:
        sigma: The least volume spanned by the kept unit steps, in (0, 1).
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
        """Drop the older step with the least R_ii until the product of R_ii^2 reaches sigma^2."""
        age = jnp.arange(len(kept), dtype=jnp.int32)

        def unsafe(kept: Array) -> Array:
            older = kept & (age > 0)
            volume = jnp.sqrt(jnp.prod(jnp.where(older, squares, 1)))
            return (volume < self.sigma) & jnp.any(older)

        def drop(kept: Array) -> Array:
            offers = jnp.where(kept & (age > 0), squares, jnp.inf)
            return kept & (age != jnp.max(jnp.where(offers == jnp.min(offers), age, 0)))

        return while_loop(unsafe, drop, kept)
