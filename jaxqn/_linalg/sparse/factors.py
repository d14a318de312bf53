"""A sparse matrix with its factors."""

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
    """The matrix with these `values`, and the factors of its equilibrated form.

    Attributes:
        valid: Whether this is more than a placeholder.
        rows: What multiplies each row, so that its largest entry is 1.
        columns: The same for the columns of the result.
    """

    valid: Array
    values: Array
    rows: Array
    columns: Array
    parts: Any
    sparsity: Sparsity = static()

    @staticmethod
    def of(sparsity: Sparsity, values: Array) -> "Factors":
        """Factorise. The result is finite for a singular matrix, and huge along its null space."""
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
    def blank(sparsity: Sparsity, dtype: Any) -> "Factors":
        values = jax.ShapeDtypeStruct((len(sparsity.pattern),), dtype)
        shapes = _compiled.eval_shape(sparsity, values)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    @property
    def matrix(self) -> Triplets:
        return Triplets.on(self.sparsity.pattern, self.values)

    def magnitudes(self) -> Triplets:
        return Triplets.on(self.sparsity.pattern, jnp.abs(self.values))

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return A^-1 b, or A^-T b."""
        first, last = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        return last * self.sparsity.factoriser.solve(self.parts, first * b, transposed)


_compiled = jax.jit(Factors.of, static_argnums=0)
