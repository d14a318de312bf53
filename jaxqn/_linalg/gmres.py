"""Restarted GMRES and LGMRES for A x = b, which ask their caller for each product A v.

A cycle of GMRES builds an orthonormal basis V of the Krylov space of the residual r, by Arnoldi's
process, so that A Vₖ = Vₖ₊₁ H with a Hessenberg matrix H. It then adds to x the vector Vₖ y that
minimises

    ‖r − A Vₖ y‖ = ‖ ‖r‖ e₁ − H y ‖.

Givens rotations make H triangular as it grows. Restarted GMRES can stall by going back and forth
between the same few directions. LGMRES prevents that: it ends each cycle by adding the steps of the
last few cycles to the space, which costs no product.

`jax.scipy.sparse.linalg.gmres` would not do here. It needs an operator that JAX can transpose,
which finite differences are not, and it reports neither its products nor its residual.

References:
    Saad and Schultz, GMRES: a generalized minimal residual algorithm for solving nonsymmetric
        linear systems, SIAM Journal on Scientific and Statistical Computing 7 (1986), 856-869.
    Baker, Jessup and Manteuffel, A technique for accelerating the convergence of restarted GMRES,
        SIAM Journal on Matrix Analysis and Applications 26 (2005), 962.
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
from jaxqn._jax.xla.platforms import for_cpu
from jaxqn._linalg.vectors import dot, matvec, norm, one_if_zero, push_front, vecmat, zero_rows

# For LGMRES without a preconditioner: the products in a cycle, and the earlier steps that it adds.
SHORT_RESTART, RECYCLED = 20, 3
# The solve gives up if a cycle reduces the residual by less than this share, since no affordable
# number of cycles would then be enough. LGMRES gets more patience, as it speeds up later.
_LEAST_GAIN, _LEAST_RECYCLED_GAIN = 1e-3, 1e-4


class Recycled(Record):
    """The steps that the latest cycles have added to x, newest first, and their products with A."""

    steps: Array
    images: Array

    def add(self, step: Array, image: Array) -> "Recycled":
        scale = 1 / one_if_zero(norm(image))
        return Recycled(
            push_front(scale * step, self.steps), push_front(scale * image, self.images)
        )


class Gmres(Record):
    """The state of a solve, for one system.

    Attributes:
        x: The solution at the start of the present cycle.
        residual: b − A x there, from the recurrence.
        residual_norm: Its norm.
        target: The norm at which to stop.
        budget: The products that are still allowed. It drops to zero if the solve gives up.
        basis: V, with the vectors as rows.
        triangle: H after the rotations. Its unused part is the identity.
        rotations: The product of the rotations.
        size: k, the number of directions so far in this cycle.
        recycled: The steps that LGMRES adds, or None for GMRES.
    """

    x: Array
    residual: Array
    residual_norm: Array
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
        """Start from x = 0, and aim for ‖b − A x‖ ≤ `rtol` ‖b‖ within `limit` products.

        A cycle has `restart` products, and ends with the steps of `recycled` earlier cycles. The
        storage is `restart` + 1 vectors, and three more for each of those.
        """
        restart += recycled
        # With no products this is only a placeholder, and XLA is slow to fold the norm of its b.
        residual_norm = jnp.zeros((), b.dtype) if isinstance(limit, int) and not limit else norm(b)
        identity = jnp.eye(restart + 1, dtype=b.dtype)
        return Gmres(
            x=jnp.zeros_like(b),
            residual=b,
            residual_norm=residual_norm,
            target=rtol * residual_norm,
            budget=jnp.asarray(limit, jnp.int32),
            basis=_with_row(zero_rows(restart + 1, b), 0, b / one_if_zero(residual_norm)),
            triangle=identity,
            rotations=identity,
            size=jnp.int32(0),
            recycled=Recycled(zero_rows(recycled, b), zero_rows(recycled, b)) if recycled else None,
        )

    @property
    def unfinished(self) -> Array:
        return (self.residual_norm > self.target) & (self.budget > 0)

    @property
    def _restart(self) -> int:
        """The number of products in a full cycle."""
        return len(self.basis) - 1 - (0 if self.recycled is None else len(self.recycled.steps))

    @property
    def query(self) -> Array:
        """The vector v whose product is wanted."""
        return self.basis[self.size]

    def take_product(self, image: Array) -> "Gmres":
        """Go on with `image` = A v, for v = `query`."""
        run = self._add_direction(image).replace(budget=self.budget - 1)
        reached = run.residual_norm * jnp.abs(run.rotations[run.size, 0]) <= run.target
        over = (run.size == self.size) | (run.size == self._restart) | (run.budget == 0)
        return when(
            reached | over, lambda r: r._add_recycled()._next_cycle(r.size == self.size), run
        )

    def _add_recycled(self) -> "Gmres":
        """If the cycle is full, add the recycled steps, up to the first that adds nothing new."""
        if (recycled := self.recycled) is None:
            return self

        def extend(i: Array, run: Gmres) -> Gmres:
            return when(
                run.size == self._restart + i, lambda r: r._add_direction(recycled.images[i]), run
            )

        return fori_loop(len(recycled.images), extend, self)

    def _orthogonalise(self, w: Array) -> tuple[Array, Array]:
        """Return the part of w that is orthogonal to the basis, and the weights of the rest.

        A CPU reads the least memory with the modified Gram-Schmidt process. An accelerator would
        wait for the host at each of its steps, so it gets the classical process, done twice.
        """
        j, column = self.size, jnp.zeros_like(self.rotations[0])
        if not for_cpu():
            for _ in range(2):
                weights = matvec(self.basis, w)
                w, column = w - vecmat(weights, self.basis), column + weights
            return w, column

        def remove(i: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            w, column = parts
            weight = jnp.where(i <= j, dot(self.basis[i], w), 0)
            return w - weight * self.basis[i], column.at[i].set(weight)

        return fori_loop(lane_max(j) + 1, remove, (w, column))

    def _add_direction(self, image: Array) -> "Gmres":
        """Add a column to H by Gram-Schmidt and a Givens rotation, unless it is degenerate."""
        j, (w, column) = self.size, self._orthogonalise(image)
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

    def _next_cycle(self, broken: Array) -> "Gmres":
        """Update x, and begin a new cycle.

        Give up if this one has `broken` down or gained little.
        """
        right = self.residual_norm * self.rotations[:, 0]
        used = jnp.arange(len(right), dtype=jnp.int32) < self.size
        weights = lapack_safe(solve_triangular)(self.triangle, jnp.where(used, right, 0))
        residual = dot((right[self.size] * self.rotations[self.size])[:, None], self.basis)
        run = Gmres.start(residual, rtol=0, restart=len(right) - 1, limit=self.budget)
        least = _LEAST_GAIN if self.recycled is None else _LEAST_RECYCLED_GAIN
        stagnant = broken | ~(run.residual_norm < (1 - least) * self.residual_norm)
        recycled, own = self.recycled, self._restart
        step = dot(weights[:own, None], self.basis[:own])
        if recycled is not None:
            step += dot(weights[own:-1, None], recycled.steps)
            recycled = recycled.add(step, self.residual - residual)
        return run.replace(
            x=self.x + step,
            recycled=recycled,
            target=self.target,
            budget=jnp.where(stagnant, 0, self.budget),
        )


def gmres(product: Callable[[Array], Array], b: Array, **settings: Any) -> Gmres:
    """Solve A x = b, given the function `product`: v ↦ A v. `Gmres.start` has the `settings`."""
    start = Gmres.start(b, **settings)
    return while_loop(
        lambda run: run.unfinished, lambda run: run.take_product(product(run.query)), start
    )


def _with_row(rows: Array, index: Array | int, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0)
