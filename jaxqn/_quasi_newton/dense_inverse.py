"""H = B⁻¹ as an n × n matrix. `limited_inverse.py` has the same methods without a matrix."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import matvec, row_indices, vecmat


class DenseInverse(Record):
    """The inverse of the Jacobian approximation. Products and updates cost O(n²)."""

    inverse: Array

    # None and not False, so that callers can leave the case of a full model out of their program.
    is_full: ClassVar[None] = None

    def apply(self, v: Array) -> Array:
        """Return H v."""
        return matvec(self.inverse, v)

    def times_scalar(self, factor: Array) -> "DenseInverse":
        return DenseInverse(inverse=factor * self.inverse)

    def update(self, u: Array, c: Array, active: Array | None = None) -> "DenseInverse":
        """Return (I + u cᵀ) H. The caller keeps the result only in the `active` lanes."""
        return DenseInverse(inverse=self.inverse + u[:, None] * vecmat(c, self.inverse)[None])

    append = update

    def reset_to_identity(self, condition: Array) -> "DenseInverse":
        """Return the identity in the lanes where `condition` holds."""
        columns = lax.broadcasted_iota(jnp.int32, self.inverse.shape, 1)
        identity = (row_indices(self.inverse) == columns).astype(self.inverse.dtype)
        return DenseInverse(jnp.where(condition, identity, self.inverse))

    # The other methods manage the stored updates of `LimitedInverse`, and here have nothing to do.

    def ready_lanes(self, waiting: Array) -> Array:
        return waiting

    def drop_last_update(self, is_zero: Array) -> "DenseInverse":
        return self

    def with_rows_of(self, new: object) -> "DenseInverse":
        return self

    def resize(self, capacity: int) -> "DenseInverse":
        return self
