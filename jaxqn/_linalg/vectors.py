"""Vector arithmetic that keeps full precision on accelerators and cannot overflow early.

A vector's entries run along its first axis, and any further axis holds lanes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this many entries a fused multiply and sum beats a call of the matrix library.
_FUSED_ENTRIES = 1024


def sums(*terms: Array, axis: int = 0) -> tuple[Array, ...]:
    """Sum arrays of one shape in a single kernel, which reads what they share only once."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


def dot(a: Array, b: Array, axis: int = 0) -> Array:
    """Contract one axis. Unlike `jnp.dot`, this is never done at reduced precision."""
    return jnp.sum(a * b, axis=axis)


def matvec(matrix: Array, v: Array) -> Array:
    if v.ndim > 1 or matrix.size <= _FUSED_ENTRIES:
        return dot(matrix, v[None], axis=1)
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST)


def vecmat(v: Array, matrix: Array) -> Array:
    if v.ndim > 1 or matrix.size <= _FUSED_ENTRIES:
        return dot(v[:, None], matrix)
    return jnp.matmul(v, matrix, precision=lax.Precision.HIGHEST)


def nonzero(value: Array) -> Array:
    """Replace zeros by ones, for use as a divisor."""
    return lax.select(value == 0, lax.full_like(value, 1), value)


def norms(*vectors: Array) -> tuple[Array, ...]:
    """Return the Euclidean norms of vectors of one shape.

    Squares leave the range of float32 at 1e19, which real problems reach, and that of float64 at
    1e154, which they do not. So only float32 pays for scaling.
    """
    if len(vectors[0]) == 1:
        return tuple(jnp.abs(v[0]) for v in vectors)
    if vectors[0].dtype == jnp.float64:
        return tuple(map(lax.sqrt, sums(*(v * v for v in vectors))))
    # As the least scale, it keeps reciprocals normal numbers: XLA flushes subnormal ones to zero.
    tiny = jnp.finfo(vectors[0].dtype).tiny
    sizes, floors = tuple(map(lax.abs, vectors)), (tiny,) * len(vectors)
    largest = lax.reduce(sizes, floors, lambda a, b: tuple(map(lax.max, a, b)), (0,))
    scales = [jnp.minimum(size, 1 / tiny) for size in largest]
    squares = sums(*(lax.square(v * (1 / s)) for v, s in zip(vectors, scales, strict=True)))
    return tuple(s * lax.sqrt(square) for s, square in zip(scales, squares, strict=True))


def norm(v: Array) -> Array:
    return norms(v)[0]


def safe_norm(v: Array) -> Array:
    """Return `norm(v)` or, where float64 squares are out of range, the 1-norm, which bounds it."""
    if v.dtype != jnp.float64 or len(v) == 1:
        return norm(v)
    square, bound = sums(v * v, jnp.abs(v))
    return lax.select((square > 1e-290) & (square < jnp.inf), lax.sqrt(square), bound)


def largest(v: Array) -> Array:
    """Return the maximum norm."""
    return jnp.max(jnp.abs(v), axis=0)


def indices(like: Array) -> Array:
    """Return 0, 1, 2, ... along the first axis, with the shape and sharding of `like`."""
    sharding = jax.typeof(like).sharding
    return lax.broadcasted_iota(
        jnp.int32, like.shape, 0, out_sharding=sharding if any(sharding.spec) else None
    )


def zero_rows(count: int, like: Array) -> Array:
    """Return `count` zero rows with the shape, dtype and sharding of the vector `like`."""
    return lax.broadcast(jnp.zeros_like(like), (count,))


def push(row: Array, rows: Array) -> Array:
    """Put `row` in front of `rows` and drop the last."""
    return jnp.concatenate([row[None], rows[:-1]]) if len(rows) else rows


def scatter_pattern(like: Array, seed: Array) -> Array:
    """Return entries of size 1/4 to 1 and either sign, with no structure a system could share.

    They come from an integer hash of the index and `seed`: `jax.random` costs more to compile
    than the rest of a step.
    """
    # Explicit meshes take the sharding of `like` from its type, and automatic ones from its use.
    bits = (indices(like) + 1 + seed * 40503 + jnp.isnan(like).astype(jnp.int32)).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    size = 0.25 + 0.75 / 2**16 * (bits >> 16).astype(like.dtype)
    return lax.select(bits & 256 == 0, size, -size)
