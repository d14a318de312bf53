"""The trust region's local model without matrices: inexact Newton steps from GMRES."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.gmres import Product, gmres
from jaxqn._kernels.pytree import Record, select
from jaxqn._kernels.vectors import dot, nonzero, norm
from jaxqn._loop.carry import Carry
from jaxqn._loop.jacobians import autodiff_mode
from jaxqn._loop.problem import Ledger, Point, Problem

# The relative residual of a Newton equation. More accuracy is wasted on a nonlinear F.
_FORCING = 1e-2
# GMRES cycles for one step. After that a new linearisation is the better use of the products.
_CYCLES = 8


class NewtonKrylov(Record):
    """The line along the Newton step p, on which F changes by `image` = J p."""

    learns: ClassVar[bool] = False

    image: Array

    @staticmethod
    def empty(x: Array) -> "NewtonKrylov":
        return NewtonKrylov(image=jnp.zeros_like(x))

    def rebuild(
        self, problem: Problem, carry: Carry, moved: Array, given: Array | None
    ) -> tuple[Carry, "NewtonKrylov", Array]:
        """Solve the Newton equation with the preconditioner on the right. See `Dogleg.rebuild`."""
        f = carry.point.f
        # As many vectors as the limited-memory model holds.
        restart = min(2 * problem.plan.capacity, f.size)
        limit = jnp.minimum(_CYCLES * restart, problem.max_evals - carry.ledger.num_evals - 1)
        run = gmres(
            _product(problem, carry), -f, carry.ledger, rtol=_FORCING, restart=restart, limit=limit
        )
        carry = carry.replace(direction=problem.precondition(run.x), ledger=run.tally)
        accurate = norm(run.residual) <= 0.5 * carry.point.norm
        return carry, NewtonKrylov(image=-f - run.residual), accurate

    def weighted(self, carry: Carry, equilibrate: Array) -> "NewtonKrylov":
        return self

    def merit(self, f: Array) -> Array:
        return norm(f)

    def step(
        self, problem: Problem, carry: Carry, radius: Array, cap: ArrayLike, size: Array
    ) -> tuple[Array, Array]:
        full = norm(carry.direction)
        # As in the search, an x near the origin says nothing of the scale.
        limit = jnp.where(full < cap * (cap * size), cap * size, jnp.inf)
        length = jnp.minimum(full, jnp.where(radius < jnp.inf, radius, limit))
        return length / nonzero(full) * carry.direction, length

    def predict(self, carry: Carry, s: Array) -> Array:
        length = nonzero(norm(carry.direction))
        return carry.point.f + dot(s, carry.direction / length) / length * self.image

    def contracts(self, problem: Problem, carry: Carry, trial: Point, full: Array) -> Array:
        return jnp.bool_(False)

    def learn(
        self, problem: Problem, carry: Carry, trial: Point, accepted: Array
    ) -> tuple[Carry, "NewtonKrylov", Array]:
        moved = carry.replace(point=select(accepted, trial, carry.point))
        return moved, self, jnp.ones_like(trial.norm)


def _product(problem: Problem, carry: Carry) -> Product:
    """Return v -> J P v, at one evaluation each."""
    point = carry.point

    def exact(ledger: Ledger, v: Array) -> tuple[Ledger, Array]:
        image = jax.jvp(problem.residual, (point.x,), (problem.precondition(v),))[1]
        return ledger.replace(num_evals=ledger.num_evals + 1), image

    def difference(ledger: Ledger, v: Array) -> tuple[Ledger, Array]:
        v = problem.precondition(v)
        size = nonzero(jnp.maximum(norm(point.x), problem.plan.eps**0.25 * norm(carry.start.x)))
        h = problem.plan.eps**0.5 * size / nonzero(norm(v))
        ledger, trial = problem.evaluate(ledger, problem.clip(point.x + h * v))
        return ledger, (trial.f - point.f) / h

    return exact if autodiff_mode(problem, point.x) == "forward" else difference
