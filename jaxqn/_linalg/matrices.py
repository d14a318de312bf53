"""What the trust region needs of a matrix, however it is stored."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import matvec, vecmat


class Matrix(Protocol):
    def times(self, v: Array) -> Array: ...

    def transposed_times(self, v: Array) -> Array: ...


class DenseMatrix(Record):
    entries: Array

    def magnitudes(self) -> "DenseMatrix":
        return DenseMatrix(jnp.abs(self.entries))

    def times(self, v: Array) -> Array:
        return matvec(self.entries, v)

    def transposed_times(self, v: Array) -> Array:
        return vecmat(v, self.entries)
