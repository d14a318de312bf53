"""Restarted GMRES, or LGMRES, that asks its caller for each product.

`jax.scipy.sparse.linalg.gmres` needs a transposable operator, which finite differences are not,
and reports neither its products nor its residual.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import fori_loop, when, while_loop
from jaxqn._jax.pytree import Record
from jaxqn._jax.sharding import lapack_safe
from jaxqn._linalg.vectors import dot, matvec, norm, one_if_zero, push_front, zero_rows

# The length of a cycle of LGMRES without a preconditioner, and how many it recycles.
SHORT_RESTART, RECYCLED = 20, 3


class Recycled(Record):
    """What the latest cycles have added to x, the newest first, and the images of those under A.

    Restarted GMRES stalls by going back and forth. LGMRES, of Baker, Jessup and Manteuffel, ends
    each cycle with these directions, which cost no product.
    """

    steps: Array
    images: Array

    def added(self, step: Array, image: Array) -> "Recycled":
        scale = 1 / one_if_zero(norm(image))
        return Recycled(
            push_front(scale * step, self.steps), push_front(scale * image, self.images)
        )


class Gmres(Record):
    """A solve of A x = b, for one system.

    In the present cycle, A V = V H for the first `size` rows V of `basis`, and
    `rotations` @ H = `triangle`.

    Attributes:
        x: The solution at the start of the cycle.
        residual: The recurrence's b - A x, whose norm is `remaining`.
        target: The norm at which to stop.
        budget: The products still allowed. It drops to zero when a cycle gains nothing.
    """

    x: Array
    residual: Array
    remaining: Array
    target: Array
    budget: Array
    basis: Array
    triangle: Array
    rotations: Array
    size: Array
    recycled: Recycled | None

    @staticmethod
    def start(
        b: Array, *, rtol: float, restart: int, limit: Array | int, recycled: int = 0
    ) -> "Gmres":
        """Aim for |b - A x| <= rtol |b| in `limit` products.

        Storage is `restart` + 1 vectors, and three for each cycle that is `recycled`.
        """
        restart += recycled
        # Without products b does not matter, and XLA is very slow at the norm of a constant.
        remaining = jnp.zeros((), b.dtype) if isinstance(limit, int) and not limit else norm(b)
        identity = jnp.eye(restart + 1, dtype=b.dtype)
        return Gmres(
            x=jnp.zeros_like(b),
            residual=b,
            remaining=remaining,
            target=rtol * remaining,
            budget=jnp.asarray(limit, jnp.int32),
            basis=_with_row(zero_rows(restart + 1, b), 0, b / one_if_zero(remaining)),
            triangle=identity,
            rotations=identity,
            size=jnp.int32(0),
            recycled=Recycled(zero_rows(recycled, b), zero_rows(recycled, b)) if recycled else None,
        )

    @property
    def unfinished(self) -> Array:
        return (self.remaining > self.target) & (self.budget > 0)

    @property
    def _restart(self) -> int:
        return len(self.basis) - 1 - (0 if self.recycled is None else len(self.recycled.steps))

    @property
    def query(self) -> Array:
        """The vector v whose product is wanted."""
        return self.basis[self.size]

    def told(self, image: Array) -> "Gmres":
        """Go on with `image` = A v."""
        run = self._extended(image).replace(budget=self.budget - 1)
        reached = run.remaining * jnp.abs(run.rotations[run.size, 0]) <= run.target
        over = (run.size == self.size) | (run.size == self._restart) | (run.budget == 0)
        return when(reached | over, lambda r: r._augmented()._restarted(r.size == self.size), run)

    def _augmented(self) -> "Gmres":
        """End a full cycle with the recycled directions, up to the first that adds nothing."""
        if (recycled := self.recycled) is None:
            return self

        def extend(i: Array, run: Gmres) -> Gmres:
            return when(
                run.size == self._restart + i, lambda r: r._extended(recycled.images[i]), run
            )

        return fori_loop(len(recycled.images), extend, self)

    def _extended(self, image: Array) -> "Gmres":
        """Add one direction by modified Gram-Schmidt, and one Givens rotation."""
        j = self.size

        def remove(i: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            w, column = parts
            weight = jnp.where(i <= j, dot(self.basis[i], w), 0)
            return w - weight * self.basis[i], column.at[i].set(weight)

        w, column = fori_loop(lane_max(j) + 1, remove, (image, jnp.zeros_like(self.rotations[0])))
        height = norm(w)
        column = matvec(self.rotations, column)
        diagonal = jnp.hypot(column[j], height)
        cos, sin = column[j] / diagonal, height / diagonal
        upper, lower = self.rotations[j], self.rotations[j + 1]
        rotations = _with_row(self.rotations, j, cos * upper + sin * lower)
        rotations = _with_row(rotations, j + 1, cos * lower - sin * upper)
        triangle = self.triangle.at[:, j].set(column.at[j].set(diagonal))
        usable = jnp.isfinite(diagonal) & (diagonal > 0)
        return self.replace(
            basis=_with_row(self.basis, j + 1, jnp.where(usable, w / one_if_zero(height), 0)),
            triangle=jnp.where(usable, triangle, self.triangle),
            rotations=jnp.where(usable, rotations, self.rotations),
            size=jnp.where(usable, j + 1, j),
        )

    def _restarted(self, broken: Array) -> "Gmres":
        """End the cycle, and begin the next."""
        right = self.remaining * self.rotations[:, 0]
        used = jnp.arange(len(right), dtype=jnp.int32) < self.size
        weights = lapack_safe(solve_triangular)(self.triangle, jnp.where(used, right, 0))
        residual = dot((right[self.size] * self.rotations[self.size])[:, None], self.basis)
        run = Gmres.start(residual, rtol=0, restart=len(right) - 1, limit=self.budget)
        # At under 0.1% a cycle, no affordable number of cycles would be enough. LGMRES speeds up.
        least = 1e-3 if self.recycled is None else 1e-4
        stagnant = broken | ~(run.remaining < (1 - least) * self.remaining)
        recycled, own = self.recycled, self._restart
        step = dot(weights[:own, None], self.basis[:own])
        if recycled is not None:
            step += dot(weights[own:-1, None], recycled.steps)
            recycled = recycled.added(step, self.residual - residual)
        return run.replace(
            x=self.x + step,
            recycled=recycled,
            target=self.target,
            budget=jnp.where(stagnant, 0, self.budget),
        )


def gmres(product: Callable[[Array], Array], b: Array, **settings: Any) -> Gmres:
    """Run to the end with a function v -> A v. See `Gmres.start`."""
    start = Gmres.start(b, **settings)
    return while_loop(lambda run: run.unfinished, lambda run: run.told(product(run.query)), start)


def _with_row(rows: Array, index: Array | int, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0)
