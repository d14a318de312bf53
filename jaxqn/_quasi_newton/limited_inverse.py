"""H = B⁻¹ in limited memory, as the product of its rank-one updates:

    H = (I + uₖcₖᵀ) ⋯ (I + u₁c₁ᵀ) · scale.

It takes two vectors for each update, and a product with it costs O(nk). It equals the dense H until
its storage is full. All updates must then be dropped together, since each was computed from those
before it, and dropping only the oldest would break every later secant equation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import fori_loop
from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.platforms import for_cpu
from jaxqn._linalg.vectors import dot, zero_rows


class LimitedInverse(Record):
    """The inverse of the Jacobian approximation, for one system. A batch goes through `jax.vmap`.

    Attributes:
        scale: The multiple of the identity from which the updates start.
        u: The vectors uᵢ as rows, oldest first.
        c: The same for the cᵢ.
        count: k, the number of rows in use.
    """

    scale: Array
    u: Array
    c: Array
    count: Array

    @staticmethod
    def identity(x: Array, capacity: int) -> "LimitedInverse":
        rows = zero_rows(capacity, x)
        return LimitedInverse(scale=jnp.ones((), x.dtype), u=rows, c=rows, count=jnp.int32(0))

    @property
    def is_full(self) -> Array:
        return self.count == len(self.u)

    def drop_updates(self, condition: Array | bool = True) -> "LimitedInverse":
        """Return scale · I in the lanes where `condition` holds."""
        return self.replace(count=jnp.where(condition, 0, self.count))

    def drop_last_update(self, is_zero: Array) -> "LimitedInverse":
        """Free the row of the newest update if that `is_zero`, as it is for a rejected trial."""
        return self.replace(count=jnp.where(is_zero, self.count - 1, self.count))

    def reset_to_identity(self, condition: Array) -> "LimitedInverse":
        """Return the identity where `condition` holds."""
        return self.drop_updates(condition).replace(scale=jnp.where(condition, 1, self.scale))

    def resize(self, capacity: int) -> "LimitedInverse":
        """Return H with room for `capacity` updates.

        If the newest do not fit, it is an earlier H.
        """
        if capacity == len(self.u):
            return self
        padding = (0, max(capacity - len(self.u), 0)), (0, 0)
        u, c = (jnp.pad(rows[:capacity], padding) for rows in (self.u, self.c))
        return self.replace(u=u, c=c, count=jnp.minimum(self.count, capacity))

    def with_rows_of(self, new: object) -> "LimitedInverse":
        """Return this model with the arrays `u` and `c` of `new`, which is a later one."""
        assert isinstance(new, LimitedInverse)
        return self.replace(u=new.u, c=new.c)

    @property
    def inverse(self) -> np.ndarray:
        """H as a matrix, on the host."""
        matrix = float(self.scale) * np.eye(self.u.shape[1])
        for u, c in zip(np.asarray(self.u)[: int(self.count)], np.asarray(self.c), strict=False):
            matrix += np.outer(u, c @ matrix)
        return matrix

    def apply(self, v: Array) -> Array:
        """Return H v."""
        return self.apply_in_sequence(v) if for_cpu() else self.apply_compact(v)

    def apply_in_sequence(self, v: Array) -> Array:
        """Return H v by applying one update after another, which reads only the rows in use."""

        def factor(i: Array, z: Array) -> Array:
            return z + jnp.where(i < self.count, dot(_row(self.c, i), z), 0) * _row(self.u, i)

        return fori_loop(lane_max(self.count), factor, self.scale * v)

    def apply_compact(self, v: Array) -> Array:
        """Return H v without a loop, since on a GPU each pass of a loop waits for the host.

        H v = scale · (v + Σᵢ wᵢuᵢ), where the weights solve the triangular system

            wᵢ = cᵢᵀv + Σⱼ (cᵢᵀuⱼ) wⱼ,   summed over j < i.
        """
        used = (jnp.arange(len(self.u), dtype=jnp.int32) < self.count)[:, None]
        u, c = jnp.where(used, self.u, 0), jnp.where(used, self.c, 0)
        whole = jax.P() if any(jax.typeof(v).sharding.spec) else None
        coupling = jnp.matmul(c, u.T, precision=lax.Precision.HIGHEST, out_sharding=whole)
        w = solve_triangular(-coupling, dot(c, v[None], axis=1), lower=True, unit_diagonal=True)
        return self.scale * (v + dot(w[:, None], u))

    def remainder_after(self, count: Array, v: Array) -> Array:
        """Return v less its projection on the newest `count` vectors c, which are orthonormal."""

        def is_kept(i: Array) -> Array:
            return (self.count - count <= i) & (i < self.count)

        def remove(i: Array, v: Array) -> Array:
            c = _row(self.c, i)
            return v - jnp.where(is_kept(i), dot(c, v), 0) * c

        if for_cpu():
            return fori_loop(lane_max(self.count), remove, v)
        c = jnp.where(is_kept(jnp.arange(len(self.c), dtype=jnp.int32))[:, None], self.c, 0)
        return v - dot(dot(c, v[None], axis=1)[:, None], c)

    def times_scalar(self, factor: Array) -> "LimitedInverse":
        """Return factor * H."""
        return self.replace(scale=factor * self.scale)

    def ready_lanes(self, waiting: Array) -> Array:
        """Return those of the `waiting` lanes that have the fewest updates stored.

        They can all write their next update to the same row, which is much cheaper than a different
        row in each lane. The other lanes wait until these have caught up with them.
        """
        free = len(self.u) - self.count % len(self.u)
        return waiting & (free == lane_max(jnp.where(waiting, free, 0)))

    def append(self, u: Array, c: Array, active: Array | bool = True) -> "LimitedInverse":
        """Return (I + u cᵀ) H in the `active` lanes, each of which writes to its own row.

        The rows of the other lanes are not touched, so those arrays need no selection afterwards.
        """
        row = jnp.where(active, self.count, len(self.u))
        u, c = (rows.at[row].set(new, mode="drop") for rows, new in ((self.u, u), (self.c, c)))
        return self.replace(u=u, c=c, count=self.count + 1)

    def update(self, u: Array, c: Array, active: Array | None) -> "LimitedInverse":
        """Return (I + u cᵀ) H, as `append` does.

        It is quicker with `active` lanes from `ready_lanes`.
        """
        if active is None:
            return self.append(u, c)
        row = lane_max(jnp.where(active, self.count, 0))

        def stored(rows: Array, new: Array) -> Array:
            new = jnp.where(active, new, _row(rows, row))
            return lax.dynamic_update_index_in_dim(rows, new, row, 0, allow_negative_indices=False)

        return self.replace(u=stored(self.u, u), c=stored(self.c, c), count=self.count + 1)


def _row(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
