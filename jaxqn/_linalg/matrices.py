"""The interface of a matrix that is known by its products, and its dense form."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import matvec, vecmat


class Matrix(Protocol):
    """A matrix A, however it is stored."""

    def times(self, v: Array) -> Array:
        """Return A v."""

    def transposed_times(self, v: Array) -> Array:
        """Return Aᵀv."""


class DenseMatrix(Record):
    """A `Matrix` as an array."""

    entries: Array

    def magnitudes(self) -> "DenseMatrix":
        """Return |A|, entry by entry."""
        return DenseMatrix(jnp.abs(self.entries))

    def times(self, v: Array) -> Array:
        return matvec(self.entries, v)

    def transposed_times(self, v: Array) -> Array:
        return vecmat(v, self.entries)
