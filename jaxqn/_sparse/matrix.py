"""Products with a sparse matrix."""

import jax.numpy as jnp
from jax import Array

from jaxqn._plumbing.pytree import Record
from jaxqn._sparse.pattern import Pattern, add_at, take


class SparseMatrix:
    """The `values` at the entries of a `pattern`."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values

    def times(self, v: Array) -> Array:
        terms = self.values * take(v, self.pattern.columns)
        return add_at(jnp.zeros_like(v), self.pattern.rows, terms)

    def transposed_times(self, v: Array) -> Array:
        terms = self.values * take(v, self.pattern.rows)
        return add_at(jnp.zeros_like(v), self.pattern.columns, terms)

    def magnitudes(self) -> "SparseMatrix":
        return SparseMatrix(self.pattern, jnp.abs(self.values))


class Triplets(Record):
    """A matrix whose pattern may be traced. Equal places add up, and those outside do not count."""

    values: Array
    rows: Array
    columns: Array

    def times(self, v: Array) -> Array:
        return add_at(jnp.zeros_like(v), self.rows, self.values * take(v, self.columns))

    def transposed_times(self, v: Array) -> Array:
        return Triplets(self.values, self.columns, self.rows).times(v)
