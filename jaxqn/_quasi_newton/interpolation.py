"""The interpolation method, whose linear model takes the values of F at several recent points.

The vector of the update is cₖ = xₖ₊₁ − x⊥, where x⊥ is the projection of xₖ₊₁ onto the affine hull
of the other kept points. The points must be in σ-stable general position: some spanning tree on
them must have edges Δxⱼ with

    det(ΔXᵀΔX) ≥ σ²,   ΔX = [Δx₁ / ‖Δx₁‖, Δx₂ / ‖Δx₂‖, ...].

Before normalisation, the edges of every tree span the same volume V. So the condition is
V / Πⱼ‖Δxⱼ‖ ≥ σ, and the best tree is the minimum spanning tree for the costs log ‖Δxⱼ‖.

The paper cites its rule for choosing the points, and does not print it. Ours is to keep the longest
run of newest points that meets the condition. That satisfies Algorithm 4.

References:
    Burdakov and Kamandi, inequality (9), equation (10), Algorithm 4 and method QN4.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_loop
from jaxqn._jax.pytree import select
from jaxqn._linalg.prim import spanning_tree_weight
from jaxqn._linalg.qr import prepend_column, running_sum
from jaxqn._linalg.vectors import dot, norm, push_front, row_indices, zero_rows
from jaxqn._quasi_newton.method import History, MultipointMethod


class _Points(History):
    """The latest points, numbered from the newest, which is point 0.

    Attributes:
        basis: The first j rows are orthonormal, and span the differences of points 0 to j.
        offsets: Row j is point 0 less point j + 1.
        log_volumes: Entry j is log V for the points 0 to j.
        log_distances: The logarithm of the distance between every two points.
    """

    basis: Array
    offsets: Array
    log_volumes: Array
    log_distances: Array


class Interpolation(MultipointMethod):
    """Burdakov's interpolation method (QN4).

    The linear model interpolates F at the kept points. jaxqn keeps the longest run of newest points
    that is in stable general position, which means that the normalised edges of their minimum
    spanning tree span a volume of at least `sigma`. The choice of the update costs O(n · memory),
    plus O(memory²) for each tree.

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
        update = prepend_column(history.basis, older, s / length)
        sines = jnp.sqrt(update.squares)
        offsets = jnp.concatenate([s[None], history.offsets + s[None]])
        log_volumes = history.log_volumes + jnp.log(length * sines)
        log_distances = _with_first_point(history.log_distances, jnp.log(norm(offsets.T)))
        count = self._longest_stable_run(log_volumes, log_distances, sines, older + 1)
        dropped = jnp.where(row_indices(update.weights) >= count - 1, update.weights, 0)
        return length * (update.remainder + dot(dropped[:, None], history.basis)), _Points(
            count=count,
            basis=update.basis,
            offsets=offsets[:-1],
            log_volumes=push_front(jnp.zeros_like(length), log_volumes),
            log_distances=log_distances[:-1, :-1],
        )

    def _longest_stable_run(
        self, log_volumes: Array, log_distances: Array, sines: Array, longest: Array
    ) -> Array:
        """Return the number of steps in the longest stable run, which is at most `longest`.

        Entry j of `log_volumes` and `sines` is for the run of j + 1 steps. Cheap bounds settle most
        runs, and Prim's algorithm examines the others, longest first.
        """
        # A run is stable if the weight of its tree is at most log V − log σ.
        allowed = log_volumes - jnp.log(jnp.asarray(self.sigma, log_volumes.dtype))
        # A repeated point gives the volume 0 / 0, which rounding can turn into anything.
        resolved = sines > 64 * jnp.finfo(sines.dtype).eps
        least, most = _tree_bounds(log_distances, longest)
        runs = jnp.arange(1, len(sines) + 1, dtype=longest.dtype)
        possible = resolved & (least <= allowed) & (runs <= longest)
        certain = (most <= allowed) | (runs == 1)

        def longest_below(limit: Array) -> tuple[Array, Array]:
            steps = jnp.max(jnp.where(possible & (runs < limit), runs, 1))
            return steps, certain[steps - 1]

        def examine(run: tuple[Array, Array]) -> tuple[Array, Array]:
            stable = spanning_tree_weight(log_distances, run[0] + 1) <= allowed[run[0] - 1]
            return select(stable, (run[0], stable), longest_below(run[0]))

        return while_loop(lambda run: ~run[1], examine, longest_below(longest + 1))[0]


def _tree_bounds(costs: Array, last: Array) -> tuple[Array, Array]:
    """Return lower and upper bounds on the minimum tree's weight on points 0 to j, for each j ≥ 1.

    Lower: in any tree, each point but 0 has an edge of its own, and that is no shorter than the way
    to its nearest neighbour among the points up to `last`. Upper: joining each point to its nearest
    newer one gives some tree.
    """
    points = jnp.arange(len(costs), dtype=last.dtype)
    other, own = points[:, None], points[None, 1:]
    nearest = jnp.min(jnp.where((other != own) & (other <= last), costs[:, 1:], jnp.inf), axis=0)
    newer = jnp.min(jnp.where(other < own, costs[:, 1:], jnp.inf), axis=0)
    return running_sum(nearest[0], nearest[1:]), running_sum(newer[0], newer[1:])


def _with_first_point(table: Array, row: Array) -> Array:
    """Border a symmetric table with the entries `row` for a new point 0."""
    top = jnp.pad(row, (1, 0))
    return jnp.concatenate([top[None], jnp.concatenate([row[:, None], table], axis=1)])
