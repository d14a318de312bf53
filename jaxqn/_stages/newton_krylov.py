"""The trust region's local model without matrices: inexact Newton steps from GMRES."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, Gmres
from jaxqn._linalg.vectors import dot, nonzero, norms
from jaxqn._plumbing.pytree import Record

# The relative residual of a Newton equation. More accuracy is wasted on a nonlinear F.
_FORCING = 1e-2
# GMRES cycles for one step. After that a new linearisation is the better use of the products.
_CYCLES = 8
# LGMRES needs many, and a new linearisation would lose all that it has recycled.
_UNAIDED_CYCLES = 1000


class NewtonKrylov(Record):
    """The Newton equation with the preconditioner on the right, and the line along its solution.

    Each product with the Jacobian costs one evaluation. Its lanes come from `jax.vmap` alone.

    Attributes:
        spacing: The step of the difference that stands in for the present product.
    """

    gmres: Gmres
    spacing: Array

    @staticmethod
    def blank(problem: Problem, x: Array) -> "NewtonKrylov":
        return NewtonKrylov(_solve(problem, jnp.zeros_like(x), None), jnp.ones((), x.dtype))

    def started(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NewtonKrylov"]:
        gmres = _solve(problem, -it.point.f, problem.max_evals - it.num_evals - 1)
        return it.entering(Phase.NEXT_PRODUCT), self.replace(gmres=gmres)

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NewtonKrylov"]:
        pair = it, self
        if not problem.plan.derivatives:
            told = it.at(Phase.DIRECTIONAL_DIFFERENCE)
            pair = transition(told, NewtonKrylov._differenced, problem, pair, trial)
        return transition(pair[0].at(Phase.NEXT_PRODUCT), NewtonKrylov._next_product, problem, pair)

    def given(self, problem: Problem, it: Iterate, image: Array) -> tuple[Iterate, "NewtonKrylov"]:
        """Go on with the driver's product."""
        return self._told(it.replace(num_evals=it.num_evals + 1), image)

    def _differenced(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NewtonKrylov"]:
        return self._told(it, (trial.f - it.point.f) / self.spacing)

    def _told(self, it: Iterate, image: Array) -> tuple[Iterate, "NewtonKrylov"]:
        return it.entering(Phase.NEXT_PRODUCT), self.replace(gmres=self.gmres.told(image))

    def _next_product(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NewtonKrylov"]:
        """Ask for J P v. At the end of GMRES, leave the Newton step in `query` instead."""
        more, eps = self.gmres.unfinished, problem.plan.eps
        v = problem.precondition(jnp.where(more, self.gmres.query, self.gmres.x))
        if problem.plan.derivatives:
            return it.asking(Phase.PRODUCT, v).entering(Phase.FACTORISE, ~more), self
        size, length = norms(it.point.x, v)
        h = eps**0.5 * nonzero(jnp.maximum(size, eps**0.25 * it.start_size)) / nonzero(length)
        query = jnp.where(more, problem.clip(it.point.x + h * v), v)
        it = it.asking(Phase.DIRECTIONAL_DIFFERENCE, query).entering(Phase.FACTORISE, ~more)
        return it, self.replace(spacing=h)

    def solved(self, it: Iterate) -> tuple[Iterate, Array]:
        """Take the Newton step as the direction. Also returns whether it is accurate."""
        accurate = self.gmres.remaining <= 0.5 * it.point.norm
        return it.replace(approximation=it.approximation.replace(direction=it.query)), accurate

    def weighted(self, f: Array) -> Array:
        return f

    def scaled(self, v: Array) -> Array:
        return v

    def step(
        self,
        problem: Problem,
        it: Iterate,
        radius: Array,
        cap: ArrayLike,
        merit: Array,
        curved: Array | None,
    ) -> tuple[Array, Array, Array]:
        """See `Path.step`. The path is a straight line."""
        newton = it.approximation.direction
        full, size = norms(newton, it.point.x)
        size = jnp.maximum(size, it.start_size)
        # As in the search, an x near the origin says nothing of the scale.
        limit = jnp.where(full < cap * (cap * size), cap * size, jnp.inf)
        length = jnp.minimum(full, jnp.where(radius < jnp.inf, radius, limit))
        return length / nonzero(full) * newton, length, full

    def predict(self, problem: Problem, it: Iterate, s: Array) -> Array:
        newton, f = it.approximation.direction, it.point.f
        length = nonzero(norms(newton)[0])
        return f - dot(s, newton / length) / length * (f + self.gmres.residual)


def _solve(problem: Problem, b: Array, budget: Array | None) -> Gmres:
    # With a preconditioner, as many vectors as the limited-memory model holds.
    restart, recycled, cycles = 2 * problem.plan.capacity, 0, _CYCLES
    if problem.plan.unaided:
        restart, recycled, cycles = SHORT_RESTART, RECYCLED, _UNAIDED_CYCLES
    restart = min(restart, len(b))
    limit = 0 if budget is None else jnp.minimum(cycles * restart, budget)
    return Gmres.start(b, rtol=_FORCING, restart=restart, limit=limit, recycled=recycled)
