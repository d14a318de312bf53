"""The trust region's local model for a sparse system: secant updates on top of its factors."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import fori_loop, scan
from jaxqn._jax.pytree import Record
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import dot, pseudo_random, zero_rows
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import RankOneUpdate
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Plan, Problem
from jaxqn._solver.state.progress import first_radius
from jaxqn._solver.trust_region.dogleg import Dogleg
from jaxqn._solver.trust_region.scaling import Scales


class SparseDogleg(Dogleg):
    """H is `model` times J^-1, and B is J plus each row of `changes` times that of `model.c`."""

    changes: Array

    @staticmethod
    def blank(plan: Plan, x: Array) -> "SparseDogleg":
        model, rows = LimitedInverse.identity(x, plan.capacity), zero_rows(plan.capacity, x)
        return SparseDogleg(model=model, scales=Scales.plain(x), changes=rows)

    def _first_radius(self, problem: Problem, full: Array, size: Array, descent: Array) -> Array:
        """On a fine mesh the steepest descent is minute, and no guide."""
        usual = super()._first_radius(problem, full, size, descent)
        return jnp.where(
            full < jnp.inf, first_radius(full, size, problem.strategy._first_radius), usual
        )

    def _preconditioned(self, problem: Problem) -> Problem:
        return problem.on_factors()

    def _matrix(self, problem: Problem) -> Matrix:
        return _Updated(problem.latest.matrix, self.changes, self.model.c, self.model.count)

    def _reset(self, problem: Problem, it: Iterate, noise: Array) -> tuple[Self, Array, Array]:
        sides = [-it.point.f, noise * pseudo_random(noise, it.num_evals)][: 1 + bool(it.monitor)]
        solutions = scan(lambda _, b: (None, problem.latest.solve(b)), None, jnp.stack(sides))[1]
        return self.replace(model=self.model.emptied()), solutions[0], solutions[-1]

    def _updated(self, model: Any, update: RankOneUpdate, change: Array) -> tuple[Self, Array]:
        # An update that is not valid is zero, and need not keep its row.
        model = model.replace(count=jnp.where(update.valid, model.count, self.model.count))
        return self.replace(
            model=model, changes=self.changes.at[self.model.count].set(change)
        ), model.full


class _Updated(Record):
    """A `matrix` plus the products of the first `count` rows of `left` and `right`."""

    matrix: Matrix
    left: Array
    right: Array
    count: Array

    def times(self, v: Array) -> Array:
        return self._plus(self.matrix.times(v), self.left, self.right, v)

    def transposed_times(self, v: Array) -> Array:
        return self._plus(self.matrix.transposed_times(v), self.right, self.left, v)

    def _plus(self, total: Array, left: Array, right: Array, v: Array) -> Array:
        def term(i: Array, total: Array) -> Array:
            return total + jnp.where(i < self.count, dot(right[i], v), 0) * left[i]

        return fori_loop(lane_max(self.count), term, total)
