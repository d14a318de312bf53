"""QN4."""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import repeat
from jaxqn._kernels.prim import spanning_tree_weight
from jaxqn._kernels.qr import prepend
from jaxqn._kernels.vectors import norm, push, zero_rows
from jaxqn._methods.base import History, MultipointMethod


class _Points(History):
    """The latest points, numbered from the newest, which is point 0.

    Attributes:
        basis: The first j rows are orthonormal and span the differences of points 0 to j.
        offsets: Row j is point 0 less point j + 1.
        log_volumes: Entry j is half the log Gram determinant of any tree on points 0 to j.
        log_distances: Between every two points.
    """

    basis: Array
    offsets: Array
    log_volumes: Array
    log_distances: Array


class Interpolation(MultipointMethod):
    """Burdakov's interpolation method (QN4).

    The linear model interpolates F at the kept points, and c_k is x_{k+1} less its projection on
    the affine hull of the others. jaxqn keeps the longest run of newest points that is in
    sigma-stable general position: the unit edges of its minimum spanning tree span a volume of at
    least sigma. Selection costs O(n memory), plus O(memory^2) for each tree.

    Args:
        sigma: The least volume, in (0, 1).
        memory: At most memory + 1 points are kept. None leaves it to the strategy.
    """

    def _init(self, x: Array, depth: int) -> _Points:
        return _Points(
            count=jnp.int32(0),
            basis=zero_rows(depth - 1, x),
            offsets=zero_rows(depth - 1, x),
            log_volumes=jnp.zeros(depth, x.dtype),
            log_distances=jnp.zeros((depth, depth), x.dtype),
        )

    def _select(self, history: _Points, s: Array) -> tuple[Array, _Points]:
        length = norm(s)
        older = jnp.minimum(history.count, len(history.basis))
        update = prepend(history.basis, older, s / length)
        offsets = jnp.concatenate([s[None], history.offsets + s[None]])
        log_volumes = history.log_volumes + jnp.log(length * update.sines)
        log_distances = _with_first_point(history.log_distances, jnp.log(norm(offsets)))
        count = self._longest_stable_run(log_volumes, log_distances, update.sines, older + 1)
        return length * update.remainders[count - 1], _Points(
            count=count,
            basis=update.basis,
            offsets=offsets[:-1],
            log_volumes=push(jnp.zeros_like(length), log_volumes),
            log_distances=log_distances[:-1, :-1],
        )

    def _longest_stable_run(
        self, log_volumes: Array, log_distances: Array, sines: Array, longest: Array
    ) -> Array:
        """Return the number of steps in the run. Entry j of the arrays is for j + 1 steps."""
        # Every tree on the same points has the same Gram determinant, so the shortest is best.
        allowed = log_volumes - jnp.log(jnp.asarray(self.sigma, log_volumes.dtype))
        # A repeated point gives the volume 0 / 0, which rounding can turn into anything.
        resolved = sines > 64 * jnp.finfo(sines.dtype).eps

        def unstable(steps: Array) -> Array:
            weight = spanning_tree_weight(log_distances, steps + 1)
            return (steps > 1) & ~(resolved[steps - 1] & (weight <= allowed[steps - 1]))

        return repeat(unstable, lambda steps: steps - 1, longest)


def _with_first_point(table: Array, row: Array) -> Array:
    """Border a symmetric table with the entries `row` for a new point 0."""
    top = jnp.pad(row, (1, 0))
    return jnp.concatenate([top[None], jnp.concatenate([row[:, None], table], axis=1)])
