"""H = B^-1 as a matrix."""

from jax import Array

from jaxqn._linalg.vectors import matvec, vecmat
from jaxqn._plumbing.pytree import Record


class Dense(Record):
    """The inverse of the Jacobian approximation. Products and updates cost O(n^2)."""

    inverse: Array

    def apply(self, v: Array) -> Array:
        """Return H v."""
        return matvec(self.inverse, v)

    def scaled(self, factor: Array) -> "Dense":
        """Return factor * H."""
        return Dense(inverse=factor * self.inverse)

    def updated(self, u: Array, c: Array, active: Array | None = None) -> "Dense":
        """Return (I + u c^T) H. The result is used only in the lanes that are `active`."""
        return Dense(inverse=self.inverse + u[:, None] * vecmat(c, self.inverse)[None])
