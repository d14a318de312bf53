"""The true Jacobian: from the driver, with finite differences for the columns that it lacks."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._linalg.vectors import fold, indices, largest, matvec, nonzero, sums, vecmat
from jaxqn._plumbing.pytree import Record
from jaxqn._plumbing.staging import Staged

# Steps tried for one column. They span twelve orders of magnitude in float64.
TRIES = 4


class Jacobian(Record):
    """The latest true Jacobian, with finite entries.

    Attributes:
        missing: The columns that are yet to be found.
        column: The first of those.
        tries: The steps that have been tried for it.
    """

    matrix: Array
    missing: Array
    column: Array
    tries: Array

    @staticmethod
    def blank(x: Array) -> "Jacobian":
        n, zero = len(x), jnp.int32(0)
        return Jacobian(
            matrix=jnp.zeros((n, n), x.dtype), missing=jnp.zeros(n, bool), column=zero, tries=zero
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Jacobian"]:
        pair = transition(
            it.at(Phase.DIFFERENCE), Jacobian._differenced, problem, (it, self), trial
        )
        if not problem.plan.derivatives:
            pair = transition(it.at(Phase.JACOBIAN), Jacobian._unaided, problem, pair)
        return transition(pair[0].at(Phase.NEXT_COLUMN), Jacobian._next_column, problem, pair)

    def _unaided(self, problem: Problem, it: Iterate) -> tuple[Iterate, "Jacobian"]:
        function = problem.jacobian
        return self.given(
            problem, it, function(it.point.x) if isinstance(function, Staged) else None
        )

    def given(
        self, problem: Problem, it: Iterate, matrix: Array | None
    ) -> tuple[Iterate, "Jacobian"]:
        """Start from a `matrix` of derivatives, or from nothing."""
        it = it.replace(num_jacobians=it.num_jacobians + 1).entering(Phase.NEXT_COLUMN)
        if matrix is None:
            return it, self.replace(missing=jnp.ones_like(self.missing))
        if problem.plan.jacobian != "function":
            it = it.replace(num_evals=it.num_evals + 1)
        # Exact derivatives are NaN at kinks and zero at stationary points. Differences are neither.
        sizes = vecmat(jnp.ones_like(it.query), jnp.abs(matrix))
        missing = ~((sizes > 0) & (sizes < jnp.inf))
        if problem.plan.jacobian == "function":
            # A function that leaves out an equation that is not met gives no way to meet it.
            empty = matvec(jnp.abs(matrix), jnp.ones_like(it.query)) == 0
            missing |= fold(jnp.logical_or, empty & (it.point.f != 0))
        return it, self.replace(matrix=finite(matrix), missing=missing)

    def _next_column(self, problem: Problem, it: Iterate) -> tuple[Iterate, "Jacobian"]:
        """Ask for a forward difference in the first missing column, if there is one."""
        x = it.point.x
        column = fold(jnp.minimum, jnp.where(self.missing, indices(x), len(x)))
        h = difference_steps(problem, it, self.tries)
        it = it.asking(Phase.DIFFERENCE, problem.nudge(x, jnp.where(indices(x) == column, h, 0)))
        return it.entering(Phase.FACTORISE, column == len(x)), self.replace(column=column)

    def _differenced(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "Jacobian"]:
        x, f = it.point.x, it.point.f
        change, here = trial.f - f, indices(x) == self.column
        taken, seen = sums(trial.x - x, beyond_rounding(problem, change, f).astype(x.dtype))
        settled = ((trial.norm < jnp.inf) & (seen > 0)) | (taken == 0) | (self.tries == TRIES - 1)
        return it.entering(Phase.NEXT_COLUMN), self.replace(
            matrix=jnp.where(here[None], finite(change / nonzero(taken))[:, None], self.matrix),
            missing=self.missing & ~(settled & here),
            tries=jnp.where(settled, 0, self.tries + 1),
        )


def difference_steps(problem: Problem, it: Iterate, tries: Array) -> Array:
    """Return a step for each column.

    One may fail by leaving the domain of F or by being too short, so later `tries` go the other
    way and then further.
    """
    eps = problem.plan.eps
    h = eps**0.5 * _typical_sizes(it.point.x, it.start.x, it.approximation.direction, eps)
    longer = longer_step(h, eps**0.5, eps)
    for number, growth in enumerate([-1, eps**-0.25, -(eps**-0.5)], start=1):
        h = jnp.where(tries == number, growth * longer, h)
    return h


def beyond_rounding(problem: Problem, change: Array, f: Array) -> Array:
    return jnp.abs(change) > problem.plan.eps**0.75 * jnp.abs(f)


def longer_step(h: Array, usual: float, eps: float) -> Array:
    """Return the step to try after `h` changed F by no more than rounding.

    Such a step shows that the size of x is no guide, so the `usual` step for x = 1 is the least.
    """
    return jnp.maximum(jnp.abs(h) * eps**-0.25, usual)


def finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _typical_sizes(x: Array, x0: Array, step: Array, eps: float) -> Array:
    """Return |x_j|, unless it is so near zero that its start or the other entries say more.

    They do not if the latest Newton `step` shows that the entry belongs where it is.
    """
    outer = largest(x)
    outer = jnp.where(outer > 0, outer, nonzero(largest(x0)))
    reference = jnp.where(x0 == 0, outer, jnp.minimum(jnp.abs(x0), outer))
    floor = eps**0.25 * reference
    floor = jnp.where(jnp.abs(step) > 0, jnp.minimum(floor, eps**-0.25 * jnp.abs(step)), floor)
    return jnp.where(x == 0, reference, jnp.maximum(jnp.abs(x), floor))
