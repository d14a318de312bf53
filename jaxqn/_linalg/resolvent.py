"""Linear solves with σI − J, the matrix of an implicit step in time with σ = 1 / (γh).

J may be singular, as it is if wᵀJ = 0 for a conserved total wᵀx. A solution z of (σI − J) z = b
then has wᵀz = wᵀb / σ, and for a small σ any rounding error in that is greatly magnified. So each
solve includes a step of iterative refinement.
"""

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
from jaxqn._linalg.vectors import (
    matvec,
    max_norm,
    one_if_zero,
    pseudo_random,
    reduce_axis,
    row_indices,
    vecmat,
    zero_nonfinite,
)


class Resolvent(Record):
    """J and the factors of σI − J. Subclasses know how they are stored.

    Attributes:
        values: The entries of J.
        shift: σ.
    """

    values: Array
    shift: Array

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return (σI − J)⁻¹ b, or the same for the transpose."""
        times = self._matrix(self.values).transposed_times if transposed else self.times

        def refine(_: Array, z: Array) -> Array:
            return z + self._solve_once(b - (self.shift * z - times(z)), transposed)

        return fori_loop(2, refine, jnp.zeros_like(b))

    def solve_keeping_zeros(self, b: Array) -> Array:
        """Solve, and return exact zeros in the entries that are zero in exact arithmetic.

        Those are the entries in which b is zero, and which no chain of nonzero entries of J links
        to another in which it is not. Pivoting leaves rounding errors there. In an unstable flow
        they would grow, and seed a species that should stay absent.

        The cost is one product with |J| for each link of the longest such chain.
        """
        z = self.solve(b)

        def sweep(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            is_isolated = pair[0] & (self.terms(jnp.where(pair[0], 0, z)) == 0)
            return is_isolated, reduce_axis(jnp.logical_or, is_isolated != pair[0])

        is_isolated = (b == 0) & (jnp.abs(z) > 0)
        is_isolated, _ = while_any(
            lambda pair: pair[1], sweep, (is_isolated, reduce_axis(jnp.logical_or, is_isolated))
        )
        return jnp.where(is_isolated, 0, z)

    def times(self, v: Array) -> Array:
        """Return J v."""
        return self._matrix(self.values).times(v)

    def terms(self, x: Array) -> Array:
        """Return |J| |x|."""
        return self._matrix(jnp.abs(self.values)).times(jnp.abs(x))

    def null_part(self, v: Array) -> Array:
        """Return σ (σI − J)⁻¹ v, which is what a step in time leaves of a displacement v.

        For a long step, that is the part of v in the null space of J.
        """
        return self.shift * self.solve(v)

    def error_of_solve(self, z: Array) -> Array:
        """Return the error in each entry of a solve whose true solution is z."""
        return jnp.abs(self.solve(self.shift * z - self.times(z)) - z)

    def factorise(self, shift: Array, x: Array) -> Self:
        """Return the resolvent with new factors, for σ = `shift`, near the point x.

        The pivots are chosen in units of the entries' sizes. Otherwise the row of a trace species
        can take in the rounding errors of an abundant one. An entry's size includes what can flow
        into it in a step, |J||x| / (σ + |Jᵢᵢ|), and is at least ε of the largest.
        """
        sizes = zero_nonfinite(jnp.abs(x) + self.terms(x) / (shift + jnp.abs(self.diagonal())))
        sizes = jnp.maximum(sizes / one_if_zero(max_norm(sizes)), jnp.finfo(x.dtype).eps)
        return self._factorise_in_units(shift, sizes)

    def _factorise_in_units(self, shift: Array, sizes: Array) -> Self:
        raise NotImplementedError

    def propagate_errors(self, sizes: Array) -> Array:
        """Estimate |(σI − J)⁻¹| `sizes`: how far errors of these sizes in b move the solution."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """Return the diagonal of J."""
        raise NotImplementedError

    def _matrix(self, values: Array) -> Matrix:
        """Return the matrix that is stored like J, and has these entries."""
        raise NotImplementedError

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        """Solve without refinement."""
        raise NotImplementedError


class DenseResolvent(Resolvent):
    """The resolvent as an explicit `inverse`."""

    inverse: Array

    def _factorise_in_units(self, shift: Array, sizes: Array) -> Self:
        matrix = jnp.where(self._is_diagonal, shift, 0) - self.values
        return self.replace(shift=shift, inverse=sizes[:, None] * invert(matrix * sizes[None]))

    def propagate_errors(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.inverse), sizes)

    def diagonal(self) -> Array:
        return reduce_axis(jnp.add, jnp.where(self._is_diagonal, self.values, 0))

    @property
    def _is_diagonal(self) -> Array:
        return row_indices(self.values) == lax.broadcasted_iota(jnp.int32, self.values.shape, 1)

    def _matrix(self, values: Array) -> Matrix:
        return DenseMatrix(values)

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        return vecmat(b, self.inverse) if transposed else matvec(self.inverse, b)


class SparseResolvent(Resolvent):
    """The resolvent as sparse `factors`. Their pattern must include the diagonal."""

    factors: Factors

    def _factorise_in_units(self, shift: Array, sizes: Array) -> Self:
        values = add_at(-self.values, self._diagonal, shift + jnp.zeros_like(self.factors.rows))
        return self.replace(
            shift=shift, factors=Factors.in_units(self.factors.sparsity, values, sizes)
        )

    def propagate_errors(self, sizes: Array) -> Array:
        """Take the larger of two solves: with errors of one sign, and of random signs."""

        def sample(seed: Array, most: Array) -> Array:
            signs = jnp.where(seed == 0, 1, pseudo_random(sizes, seed))
            return jnp.maximum(most, jnp.abs(self.factors.solve(signs * sizes)))

        return fori_loop(2, sample, jnp.zeros_like(sizes))

    def diagonal(self) -> Array:
        return take(self.values, self._diagonal)

    @property
    def _diagonal(self) -> np.ndarray:
        """The positions of the diagonal among the entries."""
        pattern = self.factors.sparsity.pattern
        return np.flatnonzero(pattern.rows == pattern.columns)

    def _matrix(self, values: Array) -> Matrix:
        return Triplets.on(self.factors.sparsity.pattern, values)

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        return self.factors.solve(b, transposed)
