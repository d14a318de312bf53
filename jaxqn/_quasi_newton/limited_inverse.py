"""H = B^-1 as a product of a few rank-one factors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import fori_loop
from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.platforms import by_platform
from jaxqn._linalg.vectors import dot, zero_rows


class LimitedInverse(Record):
    """H = (I + u_k c_k^T) ... (I + u_1 c_1^T) scale, for the first k = `count` rows.

    It acts on preconditioned residuals. It equals the dense model until the rows are full, and
    must then be emptied: dropping the oldest factor would break every later secant equation.
    Products cost O(nk). Its lanes come from `jax.vmap` alone.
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
    def full(self) -> Array:
        return self.count == len(self.u)

    def emptied(self, condition: Array | bool = True) -> "LimitedInverse":
        return self.replace(count=jnp.where(condition, 0, self.count))

    def cleared(self, condition: Array) -> "LimitedInverse":
        """Return the identity where `condition` holds."""
        return self.emptied(condition).replace(scale=jnp.where(condition, 1, self.scale))

    def resized(self, rows: int) -> "LimitedInverse":
        """Return it with room for so many factors. The first few alone are an earlier H."""
        if rows == len(self.u):
            return self
        u, c = (jnp.pad(a[:rows], ((0, max(rows - len(a), 0)), (0, 0))) for a in (self.u, self.c))
        return self.replace(u=u, c=c, count=jnp.minimum(self.count, rows))

    def with_rows_of(self, new: Any) -> "LimitedInverse":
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
        return by_platform(self, v, cpu=LimitedInverse.in_turn, default=LimitedInverse.at_once)

    def in_turn(self, v: Array) -> Array:
        """Apply the factors one by one, which reads only the rows in use."""

        def factor(i: Array, z: Array) -> Array:
            return z + jnp.where(i < self.count, dot(_row(self.c, i), z), 0) * _row(self.u, i)

        return fori_loop(lane_max(self.count), factor, self.scale * v)

    def at_once(self, v: Array) -> Array:
        """Apply them in compact form, with no loop: on a GPU each pass would wait for the host.

        H v = scale (v + U^T w), where w_i = c_i^T v + the sum over j < i of (c_i^T u_j) w_j.
        """
        used = (jnp.arange(len(self.u), dtype=jnp.int32) < self.count)[:, None]
        u, c = jnp.where(used, self.u, 0), jnp.where(used, self.c, 0)
        whole = jax.P() if any(jax.typeof(v).sharding.spec) else None
        coupling = jnp.matmul(c, u.T, precision=lax.Precision.HIGHEST, out_sharding=whole)
        w = solve_triangular(-coupling, dot(c, v[None], axis=1), lower=True, unit_diagonal=True)
        return self.scale * (v + dot(w[:, None], u))

    def remainder(self, v: Array, count: Array) -> Array:
        """Return v less its projection on the newest `count` rows of c, which are orthonormal."""

        def in_turn(model: LimitedInverse, v: Array, count: Array) -> Array:
            def remove(i: Array, v: Array) -> Array:
                c, kept = _row(model.c, i), (model.count - count <= i) & (i < model.count)
                return v - jnp.where(kept, dot(c, v), 0) * c

            return fori_loop(lane_max(model.count), remove, v)

        def at_once(model: LimitedInverse, v: Array, count: Array) -> Array:
            age = model.count - jnp.arange(len(model.c), dtype=jnp.int32)
            c = jnp.where(((age > 0) & (age <= count))[:, None], model.c, 0)
            return v - dot(dot(c, v[None], axis=1)[:, None], c)

        return by_platform(self, v, count, cpu=in_turn, default=at_once)

    def scaled(self, factor: Array) -> "LimitedInverse":
        """Return factor * H."""
        return self.replace(scale=factor * self.scale)

    def in_step(self, waiting: Array) -> Array:
        """Return those of the `waiting` lanes whose next factor goes into the lowest row.

        They then write to one row together, which is much cheaper than each to its own. The
        others are joined when their row comes up.
        """
        free = len(self.u) - self.count % len(self.u)
        return waiting & (free == lane_max(jnp.where(waiting, free, 0)))

    def appended(self, u: Array, c: Array, active: Array | bool = True) -> "LimitedInverse":
        """Return (I + u c^T) H in the `active` lanes, each of which writes to its own row.

        The rows of the other lanes stay as they are, so they need no selection afterwards.
        """
        row = jnp.where(active, self.count, len(self.u))
        u, c = (rows.at[row].set(new, mode="drop") for rows, new in ((self.u, u), (self.c, c)))
        return self.replace(u=u, c=c, count=self.count + 1)

    def updated(self, u: Array, c: Array, active: Array | None) -> "LimitedInverse":
        """Do as `appended`, more quickly if the `active` lanes are given. They must be in step."""
        if active is None:
            return self.appended(u, c)
        row = lane_max(jnp.where(active, self.count, 0))

        def stored(rows: Array, new: Array) -> Array:
            new = jnp.where(active, new, _row(rows, row))
            return lax.dynamic_update_index_in_dim(rows, new, row, 0, allow_negative_indices=False)

        return self.replace(u=stored(self.u, u), c=stored(self.c, c), count=self.count + 1)


def _row(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
