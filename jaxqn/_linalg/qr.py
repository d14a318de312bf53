"""Thin QR factorisations of a few vectors, held as rows and masked to a fixed shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import dot, indices, nonzero, push
from jaxqn._plumbing.control import count_up

# Up to this many rows a running sum is written out, which fuses; `jnp.cumsum` does not.
_UNROLLED_ROWS = 8


class Prepended(NamedTuple):
    """The result of putting a unit vector v in front of a basis with m rows.

    Attributes:
        remainders: Row j is v less its projection on the first j rows, for j = 0, ..., m.
        sines: The norms of the remainders.
        basis: The new m rows. The first j + 1 span v and the first j old rows.
    """

    remainders: Array
    sines: Array
    basis: Array


def running_sum(start: Array, terms: Array) -> Array:
    """Return `start` plus the sum of the first j `terms`, for j = 0, ..., len(terms)."""
    if len(terms) > _UNROLLED_ROWS:
        return jnp.cumsum(jnp.concatenate([start[None], terms]), axis=0)
    sums = [start]
    for j in range(len(terms)):
        sums.append(sums[-1] + terms[j])
    return jnp.stack(sums)


def prepend(basis: Array, count: Array, v: Array) -> Prepended:
    """Update the Q of a thin QR, of which `count` rows are in use, for a new first column v.

    With w = Q v, remainders r_j and t_j = |r_j|, the new rows are q'_1 = v and
    q'_{j+1} = (t_j^2 q_j - w_j r_j) / (t_j t_{j-1}). Cost: O(nm).
    """
    weights = dot(basis, v[None], axis=1)
    weights = jnp.where(indices(weights) < count, weights, 0)
    remainders = running_sum(v, -weights[:, None] * basis)
    sines = jnp.sqrt(dot(remainders, remainders, axis=1))
    after, before = nonzero(sines[1:]), nonzero(sines[:-1])
    along_old, along_new = after / before, weights / after / before
    rotated = along_old[:, None] * basis - along_new[:, None] * remainders[1:]
    return Prepended(remainders, sines, push(v, rotated))


def orthogonalise(rows: Array, used: Array) -> Array:
    """Remove from each row its projection on the earlier rows that are `used`.

    This is QR by modified Gram-Schmidt: the norms of the rows returned are the diagonal of R.
    The rows must have norm 1 or less. Cost: O(n m^2).
    """
    index = jnp.arange(len(rows), dtype=jnp.int32)
    # A smaller remainder is rounding error, and spans nothing.
    negligible = (16 * jnp.finfo(rows.dtype).eps) ** 2

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i]
        square = dot(pivot, pivot)
        applies = (index > i) & used[i] & (square > negligible)
        weights = jnp.where(applies, dot(rows, pivot[None], axis=1) / square, 0)
        return rows - weights[:, None] * pivot[None]

    return count_up(len(rows) - 1, eliminate, rows)
