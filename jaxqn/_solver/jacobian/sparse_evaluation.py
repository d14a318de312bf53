"""The stage that evaluates and factorises a sparse Jacobian. `evaluation.py` has the method."""

from typing import Self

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


class SparseJacobianStage(JacobianStage[Factors]):
    """The Jacobian with its factors. They are marked as not valid until all entries are found."""

    def reuse_known_matrix(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Factors that are valid before the first Jacobian are those of a warm start."""
        return it.enter(Phase.FACTORISE, is_first_request(it) & self.matrix.valid), self

    def improve_warm_start(self, warm: WarmStart) -> WarmStart:
        """Pass on the factors. If they are valid, they take the place of the search's B."""
        return warm.replace(usable=warm.usable & ~self.matrix.valid, factors=self.matrix)

    def _colours(self) -> Array:
        return constant(self.matrix.sparsity.colouring.columns)

    def _with_values(self, values: Array | Triplets, x: Array) -> Factors:
        if isinstance(values, Triplets):
            # The user's matrix may list its entries in any order, so they are read from products.
            values = self.matrix.sparsity.colouring.values(x, values.times, values.transposed_times)
        return self.matrix.replace(values=values, valid=jnp.zeros_like(self.matrix.valid))

    def _with_columns(
        self, step: Array, change: Array, significant: Array
    ) -> tuple[Factors, Array]:
        sparsity = self.matrix.sparsity
        rows, columns = sparsity.pattern.rows, sparsity.pattern.columns
        is_new = take(self.current, columns) & (constant(sparsity.colouring.entry_colours()) >= 0)
        slopes = take(change, rows) / one_if_zero(take(step, columns))
        sizes = add_at(jnp.zeros_like(step), columns, jnp.where(is_new, take(significant, rows), 0))
        return self._with_values(jnp.where(is_new, slopes, self.matrix.values), step), sizes

    def _finish(self, is_complete: Array) -> Factors:
        def factorise(old: Factors) -> Factors:
            return Factors.of(old.sparsity, zero_nonfinite(old.values))

        return when(is_complete, factorise, self.matrix)
