"""H = B^-1 as a matrix."""

from jax import Array

from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import matvec, vecmat


class Dense(Record):
    """The inverse of the Jacobian approximation. Products and updates cost O(n^2)."""

    inverse: Array

    def apply(self, v: Array) -> Array:
        """Return H v."""
        return matvec(self.inverse, v)

    def scaled(self, factor: Array) -> "Dense":
        """Return factor * H."""
        return Dense(inverse=factor * self.inverse)

    def updated(self, u: Array, c: Array) -> "Dense":
        """Return (I + u c^T) H."""
        return Dense(inverse=self.inverse + u[:, None] * vecmat(c, self.inverse)[None])
