"""The true Jacobian of a sparse system, a colour at a time, and its factors."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._control.loops import when
from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Problem
from jaxqn._core.secant import Warm
from jaxqn._linalg.vectors import finite, nonzero
from jaxqn._region.jacobian import Jacobian, is_first_request
from jaxqn._sparse.factors import Factors
from jaxqn._sparse.matrix import Triplets
from jaxqn._sparse.pattern import add_at, constant, take


class SparseJacobian(Jacobian):
    """`latest` is `Factors`, which are not valid while their entries are being found."""

    def spared(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """A warm start brings its factors."""
        return it.entering(Phase.FACTORISE, is_first_request(it) & self.latest.valid), self

    def learned(self, warm: Warm) -> Warm:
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
        slopes = take(change, rows) / nonzero(take(taken, columns))
        seen = add_at(jnp.zeros_like(taken), columns, jnp.where(ours, take(shown, rows), 0))
        return self._holding(jnp.where(ours, slopes, self.latest.values), taken), seen

    def _finished(self, done: Array) -> Factors:
        return when(done, lambda old: Factors.of(old.sparsity, finite(old.values)), self.latest)


class SparseEntries(SparseJacobian):
    """For a stage that factorises another matrix than J."""

    def _finished(self, done: Array) -> Factors:
        return self.latest.replace(values=finite(self.latest.values))
