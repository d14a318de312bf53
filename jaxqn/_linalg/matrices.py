"""What the trust region needs of a matrix, however it is stored."""

from typing import Protocol

from jax import Array

from jaxqn._linalg.vectors import matvec, vecmat


class Matrix(Protocol):
    def times(self, v: Array) -> Array: ...

    def transposed_times(self, v: Array) -> Array: ...


class DenseMatrix:
    def __init__(self, entries: Array) -> None:
        self._entries = entries

    def times(self, v: Array) -> Array:
        return matvec(self._entries, v)

    def transposed_times(self, v: Array) -> Array:
        return vecmat(v, self._entries)
