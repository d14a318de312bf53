"""Solves with shift I - J, as an implicit step in time needs them."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._jax.loops import fori_loop, while_any
from jaxqn._jax.pytree import Record
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix, Matrix
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import add_at, take
from jaxqn._linalg.sparse.triplets import Triplets
from jaxqn._linalg.vectors import matvec, pseudo_random, reduce_axis, row_indices, vecmat


class Resolvent(Record):
    """J as its `values`, and (shift I - J)^-1. Its subclasses know how those are stored."""

    values: Array
    shift: Array

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """The second pass takes out what the first has added to a conserved total."""
        times = self._matrix(self.values).transposed_times if transposed else self.times

        def refine(_: Array, z: Array) -> Array:
            return z + self._roughly(b - (self.shift * z - times(z)), transposed)

        return fori_loop(2, refine, jnp.zeros_like(b))

    def solve_keeping_zeros(self, b: Array) -> Array:
        """Solve, with exact zeros in the entries that neither b nor a path through J feeds.

        Pivoting leaves rounding there, which an unstable flow would take for a seed. Cost: a
        product with J for each link of the longest path through the zeros of b.
        """
        z = self.solve(b)

        def sweep(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            unfed = pair[0] & (self.terms(jnp.where(pair[0], 0, z)) == 0)
            return unfed, reduce_axis(jnp.logical_or, unfed != pair[0])

        unfed = (b == 0) & (jnp.abs(z) > 0)
        unfed, _ = while_any(
            lambda pair: pair[1], sweep, (unfed, reduce_axis(jnp.logical_or, unfed))
        )
        return jnp.where(unfed, 0, z)

    def times(self, v: Array) -> Array:
        """Return J v."""
        return self._matrix(self.values).times(v)

    def terms(self, x: Array) -> Array:
        """Return |J| |x|."""
        return self._matrix(jnp.abs(self.values)).times(jnp.abs(x))

    def shifted(self, shift: Array) -> Self:
        """Factorise."""
        raise NotImplementedError

    def spread(self, sizes: Array) -> Array:
        """Return about how far errors of these `sizes` in b move the solution."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def _matrix(self, values: Array) -> Matrix:
        raise NotImplementedError

    def _roughly(self, b: Array, transposed: bool) -> Array:
        raise NotImplementedError


class DenseResolvent(Resolvent):
    inverse: Array

    def shifted(self, shift: Array) -> Self:
        matrix = jnp.where(self._is_diagonal, shift, 0) - self.values
        return self.replace(shift=shift, inverse=invert(matrix))

    def spread(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.inverse), sizes)

    def diagonal(self) -> Array:
        return reduce_axis(jnp.add, jnp.where(self._is_diagonal, self.values, 0))

    @property
    def _is_diagonal(self) -> Array:
        return row_indices(self.values) == lax.broadcasted_iota(jnp.int32, self.values.shape, 1)

    def _matrix(self, values: Array) -> Matrix:
        return DenseMatrix(values)

    def _roughly(self, b: Array, transposed: bool) -> Array:
        return vecmat(b, self.inverse) if transposed else matvec(self.inverse, b)


class SparseResolvent(Resolvent):
    """Its pattern includes the diagonal."""

    factors: Factors

    def shifted(self, shift: Array) -> Self:
        values = add_at(-self.values, self._diagonal, shift + jnp.zeros_like(self.factors.rows))
        return self.replace(shift=shift, factors=Factors.of(self.factors.sparsity, values))

    def spread(self, sizes: Array) -> Array:
        def sample(seed: Array, most: Array) -> Array:
            signs = jnp.where(seed == 0, 1, pseudo_random(sizes, seed))
            return jnp.maximum(most, jnp.abs(self.factors.solve(signs * sizes)))

        return fori_loop(2, sample, jnp.zeros_like(sizes))

    def diagonal(self) -> Array:
        return take(self.values, self._diagonal)

    @property
    def _diagonal(self) -> np.ndarray:
        pattern = self.factors.sparsity.pattern
        return np.flatnonzero(pattern.rows == pattern.columns)

    def _matrix(self, values: Array) -> Matrix:
        return Triplets.on(self.factors.sparsity.pattern, values)

    def _roughly(self, b: Array, transposed: bool) -> Array:
        return self.factors.solve(b, transposed)
