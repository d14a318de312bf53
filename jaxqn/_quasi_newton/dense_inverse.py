"""H = B^-1 as a matrix."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import matvec, row_indices, vecmat


class DenseInverse(Record):
    """The inverse of the Jacobian approximation. Products and updates cost O(n^2)."""

    inverse: Array

    # Unlike `LimitedInverse`, it has room for any number of updates, in all lanes at once.
    full: ClassVar[None] = None

    def in_step(self, waiting: Array) -> Array:
        return waiting

    def with_rows_of(self, new: Any) -> "DenseInverse":
        return self

    def resized(self, rows: int) -> "DenseInverse":
        return self

    def cleared(self, condition: Array) -> "DenseInverse":
        """Return the identity where `condition` holds."""
        diagonal = row_indices(self.inverse) == lax.broadcasted_iota(
            jnp.int32, self.inverse.shape, 1
        )
        return DenseInverse(jnp.where(condition, diagonal.astype(self.inverse.dtype), self.inverse))

    def apply(self, v: Array) -> Array:
        """Return H v."""
        return matvec(self.inverse, v)

    def scaled(self, factor: Array) -> "DenseInverse":
        """Return factor * H."""
        return DenseInverse(inverse=factor * self.inverse)

    def updated(self, u: Array, c: Array, active: Array | None = None) -> "DenseInverse":
        """Return (I + u c^T) H. The result is used only in the lanes that are `active`."""
        return DenseInverse(inverse=self.inverse + u[:, None] * vecmat(c, self.inverse)[None])

    appended = updated
