"""A sparse matrix in coordinate form, and products with it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.sparse.pattern import Pattern, add_at, take


class Triplets(Record):
    """A `Matrix` as a list of values with their rows and columns, all of which may be traced.

    Values in the same place add up, and those outside the matrix are ignored, as in JAX's BCOO.
    """

    values: Array
    rows: Array | np.ndarray
    columns: Array | np.ndarray

    @staticmethod
    def on(pattern: Pattern, values: Array) -> "Triplets":
        """Return the matrix with these `values` in the places of `pattern`."""
        return Triplets(values, pattern.rows, pattern.columns)

    def times(self, v: Array) -> Array:
        return add_at(jnp.zeros_like(v), self.rows, self.values * take(v, self.columns))

    def transposed_times(self, v: Array) -> Array:
        return Triplets(self.values, self.columns, self.rows).times(v)
