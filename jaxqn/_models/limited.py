"""H = B^-1 as a product of a few rank-one factors."""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import count_up, lane_max
from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import dot, zero_rows


class Limited(Record):
    """H = (I + u_k c_k^T) ... (I + u_1 c_1^T) scale, for the first k = `count` rows.

    It acts on preconditioned residuals. It equals the dense model until the rows are full, and
    must then be emptied: dropping the oldest factor would break every later secant equation.
    Products cost O(nk).
    """

    scale: Array
    u: Array
    c: Array
    count: Array

    @staticmethod
    def identity(x: Array, capacity: int) -> "Limited":
        rows = zero_rows(capacity, x)
        return Limited(scale=jnp.ones((), x.dtype), u=rows, c=rows, count=jnp.int32(0))

    @property
    def full(self) -> Array:
        return self.count == len(self.u)

    def apply(self, v: Array) -> Array:
        """Return H v."""

        def factor(i: Array, z: Array) -> Array:
            return z + jnp.where(i < self.count, dot(self.c[i], z), 0) * self.u[i]

        return count_up(lane_max(self.count), factor, self.scale * v)

    def scaled(self, factor: Array) -> "Limited":
        """Return factor * H."""
        return self.replace(scale=factor * self.scale)

    def updated(self, u: Array, c: Array) -> "Limited":
        """Return (I + u c^T) H. The model must not be full. A negative count stores nothing."""

        def stored(rows: Array, row: Array) -> Array:
            return rows.at[self.count].set(row, mode="drop", wrap_negative_indices=False)

        return self.replace(u=stored(self.u, u), c=stored(self.c, c), count=self.count + 1)
