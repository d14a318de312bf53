"""The trust region's local model with dense matrices: dogleg steps and secant updates."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.control import when
from jaxqn._kernels.inverse import invert
from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import dot, matvec, nonzero, norm, scatter_pattern, vecmat
from jaxqn._loop.carry import Carry
from jaxqn._loop.jacobians import true_jacobian
from jaxqn._loop.learning import Lesson
from jaxqn._loop.problem import Point, Problem
from jaxqn._models.dense import Dense


class Dogleg(Record):
    """B and its inverse.

    Attributes:
        exact: The last true Jacobian. It is restored for free while x has not moved.
        weights: The weights of the equations in the norm that the steps reduce.
    """

    learns: ClassVar[bool] = True

    exact: Array
    matrix: Array
    model: Dense
    weights: Array

    @staticmethod
    def empty(x: Array) -> "Dogleg":
        zeros = jnp.zeros((x.size, x.size), x.dtype)
        return Dogleg(
            exact=zeros, matrix=zeros, model=Dense(inverse=zeros), weights=jnp.ones_like(x)
        )

    def rebuild(
        self, problem: Problem, carry: Carry, moved: Array, given: Array | None
    ) -> tuple[Carry, "Dogleg", Array]:
        """Reset B to the true Jacobian, or where `given` to the model of the carry.

        Returns the carry with the Newton step as direction, the model, and whether that step is
        accurate.
        """
        exact = self.exact
        if given is not None and isinstance(carry.model, Dense):
            inverse = carry.model.inverse
            exact, moved = when(given, lambda _: invert(inverse), exact), moved & ~given
        carry, exact = when(moved, lambda pair: true_jacobian(problem, pair[0]), (carry, exact))
        model = Dense(inverse=invert(exact))
        carry = carry.replace(
            direction=-model.apply(carry.point.f),
            history=carry.history.replace(count=jnp.zeros_like(carry.history.count)),
        )
        return carry, self.replace(exact=exact, matrix=exact, model=model), jnp.bool_(True)

    def weighted(self, carry: Carry, equilibrate: Array) -> "Dogleg":
        """Weigh the equations equally, or each by the inverse of the size of its terms."""
        terms = matvec(jnp.abs(self.exact), jnp.abs(carry.point.x)) + jnp.abs(carry.point.f)
        return self.replace(weights=jnp.where(equilibrate, 1 / nonzero(terms), 1))

    def merit(self, f: Array) -> Array:
        return norm(self.weights * f)

    def step(
        self, problem: Problem, carry: Carry, radius: Array, cap: ArrayLike, size: Array
    ) -> tuple[Array, Array]:
        """Return the point of the dogleg path at distance `radius`, or its end, and its distance.

        An infinite radius becomes `cap` times `size` or, which matters near the origin, times the
        length of the steepest-descent step.
        """
        newton, length = carry.direction, norm(carry.direction)
        descent, distance = self._cauchy(problem, carry, size)
        radius = jnp.where(radius < jnp.inf, radius, cap * nonzero(jnp.maximum(size, distance)))
        corner = jnp.minimum(distance / radius, 1)
        # An overflowing Newton step still needs a way off a stationary point.
        anywhere = scatter_pattern(newton, carry.num_steps)
        leg = jnp.where(length < jnp.inf, newton - distance * descent, anywhere)
        leg = leg / nonzero(norm(leg))
        along = corner * dot(descent, leg)
        further = jnp.where(corner < 1, jnp.sqrt(along**2 + 1 - corner**2) - along, 0)
        step = jnp.where(length <= radius, newton, radius * (corner * descent + further * leg))
        return step, jnp.where(length <= radius, length, radius)

    def _cauchy(self, problem: Problem, carry: Carry, size: Array) -> tuple[Array, Array]:
        """Return the unit direction of steepest descent, and how far the model falls along it."""
        x, merit = carry.point.x, nonzero(carry.recovery.merit)
        descent = -vecmat(self.weights * (self.weights * carry.point.f / merit), self.matrix)
        if problem.bounds is not None:
            room = jnp.where(descent < 0, x - problem.bounds[0], problem.bounds[1] - x)
            descent = jnp.where(room > problem.plan.eps**0.5 * size, descent, 0)
        slope = norm(descent)
        descent = descent / nonzero(slope)
        stretch = nonzero(self.merit(matvec(self.matrix, descent)))
        return descent, (merit / stretch) * (slope / stretch)

    def predict(self, carry: Carry, s: Array) -> Array:
        return carry.point.f + matvec(self.matrix, s)

    def contracts(self, problem: Problem, carry: Carry, trial: Point, full: Array) -> Array:
        return self._lesson(problem, carry, trial).contracts(full)

    def learn(
        self, problem: Problem, carry: Carry, trial: Point, accepted: Array
    ) -> tuple[Carry, "Dogleg", Array]:
        """Update B and its inverse, and move if `accepted`. Also returns theta."""
        lesson = self._lesson(problem, carry, trial)
        learned, update = lesson.learn(accepted)
        miss = jnp.where(update.valid, trial.f - self.predict(carry, lesson.s), 0)
        matrix = self.matrix + (update.weight * miss)[:, None] * update.c[None]
        local = self.replace(matrix=matrix, model=learned.model)
        return learned.replace(model=carry.model), local, update.theta

    def _lesson(self, problem: Problem, carry: Carry, trial: Point) -> Lesson:
        return Lesson(problem, carry.replace(model=self.model), trial)
