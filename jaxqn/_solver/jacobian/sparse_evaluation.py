"""The true Jacobian of a sparse system, a colour at a time, and its factors."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import add_at, constant, take
from jaxqn._linalg.sparse.triplets import Triplets
from jaxqn._linalg.vectors import one_if_zero, zero_nonfinite
from jaxqn._solver.jacobian.evaluation import JacobianStage, is_first_request
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Problem


class SparseJacobianStage(JacobianStage):
    """`latest` is `Factors`, which are not valid while their entries are being found."""

    def spared(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """A warm start brings its factors."""
        return it.entering(Phase.FACTORISE, is_first_request(it) & self.latest.valid), self

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm.replace(usable=warm.usable & ~self.latest.valid, factors=self.latest)

    def _colours(self) -> Array:
        return constant(self.latest.sparsity.colouring.columns)

    def _holding(self, values: Array | Triplets, x: Array) -> Factors:
        if isinstance(values, Triplets):
            values = self.latest.sparsity.colouring.values(x, values.times, values.transposed_times)
        return self.latest.replace(values=values, valid=jnp.zeros_like(self.latest.valid))

    def _with_columns(self, taken: Array, change: Array, shown: Array) -> tuple[Any, Array]:
        sparsity = self.latest.sparsity
        rows, columns = sparsity.pattern.rows, sparsity.pattern.columns
        ours = take(self.here, columns) & (constant(sparsity.colouring.entry_colours()) >= 0)
        slopes = take(change, rows) / one_if_zero(take(taken, columns))
        seen = add_at(jnp.zeros_like(taken), columns, jnp.where(ours, take(shown, rows), 0))
        return self._holding(jnp.where(ours, slopes, self.latest.values), taken), seen

    def _finished(self, done: Array) -> Factors:
        return when(
            done, lambda old: Factors.of(old.sparsity, zero_nonfinite(old.values)), self.latest
        )


class SparseEntries(SparseJacobianStage):
    """For a stage that factorises another matrix than J."""

    def _finished(self, done: Array) -> Factors:
        return self.latest.replace(values=zero_nonfinite(self.latest.values))
