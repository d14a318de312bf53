"""The true Jacobian of a sparse system, a colour at a time, and its factors."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._linalg.vectors import nonzero
from jaxqn._plumbing.pytree import Record
from jaxqn._plumbing.staging import Staged
from jaxqn._sparse.factors import Factors
from jaxqn._sparse.matrix import Triplets
from jaxqn._sparse.pattern import add_at, constant, take
from jaxqn._stages.jacobian import TRIES, beyond_rounding, difference_steps, finite


class SparseJacobian(Record):
    """It does as `Jacobian` does, for all columns of a colour at once.

    Attributes:
        factors: Not `valid` while the entries are being found.
        missing: The columns that are yet to be found.
        colour: The least colour among those.
        tries: The steps that have been tried for it.
    """

    factors: Factors
    missing: Array
    colour: Array
    tries: Array

    @staticmethod
    def blank(problem: Problem, x: Array) -> "SparseJacobian":
        assert problem.plan.sparsity is not None
        factors, zero = (
            problem.earlier or Factors.blank(problem.plan.sparsity, x.dtype),
            jnp.int32(0),
        )
        return SparseJacobian(factors, missing=jnp.zeros(len(x), bool), colour=zero, tries=zero)

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseJacobian"]:
        told, stage = it.at(Phase.DIFFERENCE), SparseJacobian
        pair = transition(told, stage._differenced, problem, (it, self), trial)
        if not problem.plan.derivatives:
            pair = transition(it.at(Phase.JACOBIAN), stage._unaided, problem, pair)
        pair = transition(pair[0].at(Phase.NEXT_COLUMN), stage._next_colour, problem, pair)
        complete = pair[0].at(Phase.FACTORISE) & ~pair[1].factors.valid
        return transition(complete, stage._factorised, problem, pair)

    def _unaided(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseJacobian"]:
        if not isinstance(problem.jacobian, Staged):
            return self.given(problem, it, None)
        values, sparsity = problem.jacobian(it.point.x), self.factors.sparsity
        if isinstance(values, Triplets):
            values = sparsity.colouring.values(it.point.x, values.times, values.transposed_times)
        return self.given(problem, it, values)

    def given(
        self, problem: Problem, it: Iterate, values: Array | None
    ) -> tuple[Iterate, "SparseJacobian"]:
        """Start from the `values` of the derivatives, or from nothing."""
        it = it.replace(num_jacobians=it.num_jacobians + 1).entering(Phase.NEXT_COLUMN)
        factors = self.factors.replace(valid=jnp.zeros_like(self.factors.valid))
        missing = self._colours >= 0
        if values is not None:
            if problem.plan.jacobian != "function":
                it = it.replace(num_evals=it.num_evals + 1)
            sizes = self._by_column(jnp.abs(values))
            missing &= ~((sizes > 0) & (sizes < jnp.inf))
            factors = factors.replace(values=finite(values))
        return it, self.replace(factors=factors, missing=missing)

    @property
    def _colours(self) -> Array:
        return constant(self.factors.sparsity.colouring.columns)

    def _by_column(self, entries: Array) -> Array:
        pattern = self.factors.sparsity.pattern
        return add_at(jnp.zeros(pattern.n, entries.dtype), pattern.columns, entries)

    def _next_colour(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseJacobian"]:
        x, colours = it.point.x, self._colours
        colour = jnp.min(jnp.where(self.missing, colours, len(x)))
        h = jnp.where(
            self.missing & (colours == colour), difference_steps(problem, it, self.tries), 0
        )
        it = it.asking(Phase.DIFFERENCE, problem.nudge(x, h))
        return it.entering(Phase.FACTORISE, colour == len(x)), self.replace(colour=colour)

    def _differenced(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseJacobian"]:
        sparsity, f, taken = self.factors.sparsity, it.point.f, trial.x - it.point.x
        rows, columns = sparsity.pattern.rows, sparsity.pattern.columns
        here, change = self.missing & (self._colours == self.colour), trial.f - f
        ours = take(here, columns) & (constant(sparsity.colouring.entry_colours()) == self.colour)
        slopes = take(change, rows) / nonzero(take(taken, columns))
        shown = jnp.where(beyond_rounding(problem, change, f) | jnp.isnan(change), change, 0)
        seen = self._by_column(jnp.where(ours, jnp.abs(take(shown, rows)), 0))
        settled = ((seen > 0) & (seen < jnp.inf)) | (taken == 0) | (self.tries == TRIES - 1)
        return it.entering(Phase.NEXT_COLUMN), self.replace(
            factors=self.factors.replace(
                values=jnp.where(ours, finite(slopes), self.factors.values)
            ),
            missing=self.missing & ~(settled & here),
            tries=jnp.where(jnp.all(settled | ~here), 0, self.tries + 1),
        )

    def _factorised(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseJacobian"]:
        return it, self.replace(factors=Factors.of(self.factors.sparsity, self.factors.values))
