"""Products with a sparse matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.sparse.pattern import Pattern, add_at, take


class Triplets(Record):
    """A matrix whose pattern may be traced. Equal places add up, and those outside do not count."""

    values: Array
    rows: Array | np.ndarray
    columns: Array | np.ndarray

    @staticmethod
    def on(pattern: Pattern, values: Array) -> "Triplets":
        return Triplets(values, pattern.rows, pattern.columns)

    def times(self, v: Array) -> Array:
        return add_at(jnp.zeros_like(v), self.rows, self.values * take(v, self.columns))

    def transposed_times(self, v: Array) -> Array:
        return Triplets(self.values, self.columns, self.rows).times(v)
