"""The trust region's local model with dense matrices: dogleg steps and secant updates."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import SecantPair
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.vectors import dot, matvec, nonzero, norm, norms, scatter_pattern, vecmat
from jaxqn._models.dense import Dense
from jaxqn._plumbing.pytree import Record


class Dogleg(Record):
    """B and its inverse, and the `weights` of the equations in the norm that the steps reduce."""

    matrix: Array
    model: Dense
    weights: Array

    @staticmethod
    def blank(problem: Problem, x: Array) -> "Dogleg":
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return Dogleg(matrix=zeros, model=Dense(inverse=zeros), weights=jnp.ones_like(x))

    def rebuilt(
        self, it: Iterate, matrix: Array, opening: Array, equilibrate: Array
    ) -> tuple[Iterate, "Dogleg"]:
        """Reset B to `matrix`, and take its Newton step as the direction.

        At the `opening` of an attempt, the equations are weighed equally or, to `equilibrate`
        them, each by the inverse of the size of its terms.
        """
        model, x, f = Dense(inverse=invert(matrix)), it.point.x, it.point.f
        known = it.approximation.forgetting().replace(direction=-model.apply(f))
        terms = matvec(jnp.abs(matrix), jnp.abs(x)) + jnp.abs(f)
        weights = jnp.where(opening, jnp.where(equilibrate, 1 / nonzero(terms), 1), self.weights)
        return it.replace(approximation=known), Dogleg(matrix=matrix, model=model, weights=weights)

    def weighted(self, f: Array) -> Array:
        return self.weights * f

    def step(
        self, problem: Problem, it: Iterate, radius: Array, cap: ArrayLike, merit: Array
    ) -> tuple[Array, Array, Array]:
        """Return the point of the dogleg path at distance `radius`, or its end.

        Its distance comes second, and the length of the Newton step third. An infinite radius
        becomes `cap` times |x| or, which matters near the origin, times the length of the
        steepest-descent step.
        """
        newton = it.approximation.direction
        length, size = norms(newton, it.point.x)
        size = jnp.maximum(size, it.start_size)
        descent, distance = self._cauchy(problem, it, nonzero(merit), size)
        radius = jnp.where(radius < jnp.inf, radius, cap * nonzero(jnp.maximum(size, distance)))
        corner = jnp.minimum(distance / radius, 1)
        # An overflowing Newton step still needs a way off a stationary point.
        anywhere = scatter_pattern(newton, it.num_steps)
        leg = jnp.where(length < jnp.inf, newton - distance * descent, anywhere)
        leg = leg / nonzero(norm(leg))
        along = corner * dot(descent, leg)
        further = jnp.where(corner < 1, jnp.sqrt(along**2 + 1 - corner**2) - along, 0)
        step = jnp.where(length <= radius, newton, radius * (corner * descent + further * leg))
        return step, jnp.where(length <= radius, length, radius), length

    def _cauchy(
        self, problem: Problem, it: Iterate, merit: Array, size: Array
    ) -> tuple[Array, Array]:
        """Return the unit direction of steepest descent, and how far the model falls along it."""
        x = it.point.x
        descent = -vecmat(self.weights * (self.weights * it.point.f / merit), self.matrix)
        if problem.bounds is not None:
            room = jnp.where(descent < 0, x - problem.bounds[0], problem.bounds[1] - x)
            descent = jnp.where(room > problem.plan.eps**0.5 * size, descent, 0)
        slope = norm(descent)
        descent = descent / nonzero(slope)
        stretch = nonzero(norm(self.weighted(matvec(self.matrix, descent))))
        return descent, (merit / stretch) * (slope / stretch)

    def predict(self, it: Iterate, s: Array) -> Array:
        return it.point.f + matvec(self.matrix, s)

    def secant_pair(self, problem: Problem, it: Iterate, trial: Point) -> SecantPair:
        return SecantPair(problem, it.approximation.replace(model=self.model), it.point, trial)

    def learn(
        self, it: Iterate, pair: SecantPair, accepted: Array, miss: Array
    ) -> tuple[Iterate, "Dogleg", Array]:
        """Update B and its inverse, given the `miss` of `predict`. Also returns theta."""
        learned, update = pair.learn(accepted)
        change = jnp.where(update.valid, update.weight * miss, 0)[:, None] * update.c[None]
        local = self.replace(matrix=self.matrix + change, model=learned.model)
        learned = learned.replace(model=it.approximation.model)
        return it.replace(approximation=learned), local, update.theta
