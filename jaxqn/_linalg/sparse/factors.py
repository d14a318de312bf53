"""A sparse matrix A with its factors, whichever method `analysis.py` has chosen for them.

What is factorised is the equilibrated matrix R A C, where the diagonal matrices R and C scale first
each row and then each column to a largest entry of 1. So A⁻¹ = C (R A C)⁻¹ R, and the pivots do not
depend on the units of the equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.pytree import Record, static
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.pattern import constant, take
from jaxqn._linalg.sparse.triplets import Triplets
from jaxqn._linalg.vectors import one_if_zero


class Factors(Record):
    """A and its factors.

    Attributes:
        valid: Whether the factors are those of `values`, and not just a placeholder.
        values: The entries of A, in the order of its pattern.
        rows: The diagonal of R.
        columns: The diagonal of C.
        parts: The factors of R A C, in the form that the pattern's `Factoriser` gives them.
        sparsity: The pattern and its analysis.
    """

    valid: Array
    values: Array
    rows: Array
    columns: Array
    parts: Any
    sparsity: Sparsity = static()

    @staticmethod
    def of(sparsity: Sparsity, values: Array) -> "Factors":
        """Factorise. For a singular matrix, solves are finite, and huge along the null space."""
        pattern = sparsity.pattern

        def scales(values: Array, lines: np.ndarray) -> Array:
            zeros = jnp.zeros(pattern.n, values.dtype)
            return 1 / one_if_zero(zeros.at[constant(lines)].max(jnp.abs(values)))

        rows = scales(values, pattern.rows)
        scaled = values * take(rows, pattern.rows)
        columns = scales(scaled, pattern.columns)
        parts = sparsity.factoriser.factorise(scaled * take(columns, pattern.columns))
        return Factors(jnp.bool_(True), values, rows, columns, parts, sparsity)

    @staticmethod
    def in_units(sparsity: Sparsity, values: Array, units: Array) -> "Factors":
        """Factorise with the columns scaled by the `units` of the unknowns, which changes
        pivots."""
        factors = Factors.of(sparsity, values * take(units, sparsity.pattern.columns))
        return factors.replace(values=values, columns=units * factors.columns)

    @staticmethod
    def placeholder(sparsity: Sparsity, dtype: Any) -> "Factors":
        """Return zeros with the shapes of the factors, marked as not valid."""
        values = jax.ShapeDtypeStruct((len(sparsity.pattern),), dtype)
        shapes = _compiled.eval_shape(sparsity, values)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    @property
    def entries(self) -> Array:
        """The `values`, by the name that a `DenseMatrix` has for them."""
        return self.values

    @property
    def matrix(self) -> Triplets:
        return Triplets.on(self.sparsity.pattern, self.values)

    def times(self, v: Array) -> Array:
        """Return A v."""
        return self.matrix.times(v)

    def magnitudes(self) -> Triplets:
        """Return |A|, entry by entry."""
        return Triplets.on(self.sparsity.pattern, jnp.abs(self.values))

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return A⁻¹b or, if `transposed`, A⁻ᵀb."""
        first, last = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        return last * self.sparsity.factoriser.solve(self.parts, first * b, transposed)


_compiled = jax.jit(Factors.of, static_argnums=0)
