"""The trust region's local model with a Jacobian: secant updates of it and its inverse, and
Powell's dogleg."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix, Matrix
from jaxqn._linalg.vectors import matvec, max_norm, norm, norms, one_if_zero, pseudo_random, sums
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.update import RankOneUpdate
from jaxqn._solver.state.approximation import SecantPair, WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.termination.divergence import with_doubt
from jaxqn._solver.trust_region.local_model import ModelUpdate
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy


class Dogleg(Record):
    """A `LocalModel`. H = B^-1 is its `model`, and its subclasses know how B is stored."""

    model: Any
    scales: Scales

    def renewing(
        self, problem: Problem, it: Iterate, stale: Array, moved: Array, manner: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """The last Jacobian is restored for free while x has not moved."""
        return it.entering(Phase.FACTORISE, stale).entering(Phase.JACOBIAN, stale & moved), self

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        return it, self

    def rebuilt(
        self, problem: Problem, it: Iterate, manner: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        point, eps, sizes = it.point, problem.plan.eps, problem.latest.magnitudes()
        terms = sizes.times(jnp.abs(point.x)) + jnp.abs(point.f)
        even = Scales.equilibrated(sizes, terms)
        local = self.replace(scales=self.scales.reviewed(even, sizes, point.f, eps, manner))
        local, direction, doubt = local._reset(problem, it, eps * terms)
        it = it.replace(approximation=it.approximation.forgetting().replace(direction=direction))
        if it.monitor is not None:
            it = with_doubt(problem, it, max_norm(even.metric * doubt), terms)
        # Until one has been taken, the Jacobian is B_0 or that of an earlier solve.
        return it, local, it.num_jacobians > 0

    def step(self, problem: Problem, it: Iterate, radius: Array, merit: Array) -> tuple[Array, ...]:
        """Go down the steepest descent to the model's minimum, then turn to the Newton step."""
        matrix, (weights, metric), x = self._matrix(problem), vars(self.scales).values(), it.point.x
        newton, merit = metric * it.approximation.direction, one_if_zero(merit)
        full, size = norms(newton, metric * it.extent)
        descent = -matrix.transposed_times(weights * (weights * it.point.f / merit)) / metric
        if problem.bounds is not None:
            room = jnp.where(descent < 0, x - problem.bounds[0], problem.bounds[1] - x)
            descent = jnp.where(metric * room > problem.plan.eps**0.5 * size, descent, 0)
        slope = norm(descent)
        unit = descent / one_if_zero(slope)
        stretch = one_if_zero(norm(weights * matrix.times(unit / metric)))
        distance = (merit / stretch) * (slope / stretch)

        radius = jnp.where(
            radius < jnp.inf, radius, self._first_radius(problem, full, size, distance)
        )
        corner = jnp.minimum(distance / radius, 1) * unit
        # An overflowing Newton step still needs a way off a stationary point.
        leg = jnp.where(full < jnp.inf, newton - radius * corner, pseudo_random(x, it.num_steps))
        leg = leg / one_if_zero(norm(leg))
        along, inside = sums(corner * leg, corner * corner)
        further = jnp.where(distance < radius, jnp.sqrt(along**2 + jnp.abs(1 - inside)) - along, 0)
        step = radius * (corner + further * leg) / metric
        step = jnp.where(full <= radius, it.approximation.direction, step)
        return step, jnp.where(full <= radius, full, radius), full

    def compared(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Array, SecantPair]:
        known, problem = it.approximation.replace(model=self.model), self._preconditioned(problem)
        pair = SecantPair(problem, known, it.point, trial, self.scales.metric)
        return it.point.f + self._matrix(problem).times(pair.s), pair

    def learn(
        self, it: Iterate, pair: SecantPair, miss: Array, accepted: Array, near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        known, update = pair.learn(accepted, near=near)
        local, spent = self._updated(
            known.model, update, jnp.where(update.valid, update.weight * miss, 0)
        )
        it = it.replace(approximation=known.replace(model=it.approximation.model))
        return it, local, ModelUpdate(near, spent, norm(known.direction), update.theta)

    def learned(self, warm: WarmStart, has_stepped: Array) -> WarmStart:
        return warm

    def _first_radius(self, problem: Problem, full: Array, size: Array, descent: Array) -> Array:
        """Near the origin, the length of the steepest `descent` is a better guide than |x|."""
        return problem.strategy._first_radius * one_if_zero(jnp.maximum(size, descent))

    def _preconditioned(self, problem: Problem) -> Problem:
        return problem

    def _matrix(self, problem: Problem) -> Matrix:
        """Return B."""
        raise NotImplementedError

    def _reset(self, problem: Problem, it: Iterate, noise: Array) -> tuple[Self, Array, Array]:
        """Set B to J. Also returns the Newton step, and how far `noise` in F moves it."""
        raise NotImplementedError

    def _updated(self, model: Any, update: RankOneUpdate, change: Array) -> tuple[Self, Array]:
        """Take H from `model`, and add `change` times c^T to B. Also says if that is the last."""
        raise NotImplementedError


class DenseDogleg(Dogleg):
    matrix: Array

    @staticmethod
    def blank(x: Array) -> "DenseDogleg":
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return DenseDogleg(model=DenseInverse(zeros), scales=Scales.plain(x), matrix=zeros)

    def learned(self, warm: WarmStart, has_stepped: Array) -> WarmStart:
        fits = isinstance(warm.model, DenseInverse)
        return select(has_stepped, WarmStart(self.model, has_stepped), warm) if fits else warm

    def _matrix(self, problem: Problem) -> Matrix:
        return DenseMatrix(self.matrix)

    def _reset(self, problem: Problem, it: Iterate, noise: Array) -> tuple[Self, Array, Array]:
        matrix, metric = problem.latest.entries, self.scales.metric
        # Scaling the rows first would lose all but a huge column to rounding.
        model = DenseInverse(invert(matrix / metric[None]) / metric[:, None])
        local = self.replace(model=model, matrix=matrix)
        return local, -model.apply(it.point.f), matvec(jnp.abs(model.inverse), noise)

    def _updated(self, model: Any, update: RankOneUpdate, change: Array) -> tuple[Self, Array]:
        matrix = self.matrix + change[:, None] * update.c[None]
        return self.replace(model=model, matrix=matrix), jnp.zeros_like(update.valid)
