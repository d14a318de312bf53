"""Vector arithmetic that keeps full precision on accelerators and cannot overflow early."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this many entries a fused multiply and sum beats a call of the matrix library.
_FUSED_ENTRIES = 1024
# Writing out longer reductions would cost too much compile time.
_WRITTEN_OUT = 12


def fold(operation: Any, v: Array) -> Array:
    """Reduce the last axis with `jnp.add`, `jnp.maximum`, `jnp.minimum` or a logical operation.

    Short vectors are written out pairwise. On a CPU, each reduction in a program costs about half
    a microsecond at every launch, even one in a fallback that never runs.
    """
    if v.ndim > 1 or not 0 < v.size <= _WRITTEN_OUT:
        return operation.reduce(v, axis=-1)
    terms = [lax.index_in_dim(v, i, keepdims=False) for i in range(v.size)]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [operation(a, b) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
    return terms[0]


def dot(a: Array, b: Array) -> Array:
    """Contract the last axes. Unlike `jnp.dot`, this is never done at reduced precision."""
    return fold(jnp.add, a * b)


def matvec(matrix: Array, v: Array) -> Array:
    if matrix.size <= _FUSED_ENTRIES:
        return dot(matrix, v[None])
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST)


def vecmat(v: Array, matrix: Array) -> Array:
    if matrix.size <= _FUSED_ENTRIES:
        return jnp.sum(v[:, None] * matrix, axis=0)
    return jnp.matmul(v, matrix, precision=lax.Precision.HIGHEST)


def nonzero(value: Array) -> Array:
    """Replace zeros by ones, for use as a divisor."""
    return jnp.where(value == 0, 1, value)


def norm(v: Array) -> Array:
    """Return the Euclidean norm along the last axis.

    Squares leave the range of float32 at 1e19, which real problems reach, and that of float64 at
    1e154, which they do not. So only float32 pays for scaling.
    """
    if v.dtype == jnp.float64:
        return jnp.sqrt(dot(v, v))
    limits = jnp.finfo(v.dtype)
    # The clip keeps the reciprocal a normal number: XLA flushes subnormal ones to zero.
    scale = jnp.clip(fold(jnp.maximum, jnp.abs(v)), limits.tiny, 1 / limits.tiny)
    scaled = v * (1 / scale)[..., None]
    return scale * jnp.sqrt(dot(scaled, scaled))


def safe_norm(v: Array) -> Array:
    """Return `norm(v)` or, where float64 squares are out of range, the 1-norm, which bounds it."""
    size = norm(v)
    if v.dtype != jnp.float64:
        return size
    return jnp.where((size > 1e-145) & (size < jnp.inf), size, fold(jnp.add, jnp.abs(v)))


def zero_rows(count: int, like: Array) -> Array:
    """Return `count` zero rows with the length, dtype and sharding of the vector `like`."""
    return jnp.broadcast_to(jnp.zeros_like(like), (count, like.size))


def push(row: Array, rows: Array) -> Array:
    """Put `row` in front of `rows` and drop the last."""
    return jnp.concatenate([row[None], rows])[:-1]


def scatter_pattern(like: Array, seed: Array) -> Array:
    """Return entries of size 1/4 to 1 and either sign, with no structure a system could share.

    They come from an integer hash of the index and `seed`: `jax.random` costs more to compile
    than the rest of a step.
    """
    # Explicit meshes take the sharding of `like` from its type, and automatic ones from its use.
    sharding = jax.typeof(like).sharding
    index = lax.broadcasted_iota(
        jnp.uint32, like.shape, 0, out_sharding=sharding if any(sharding.spec) else None
    )
    bits = index + 1 + seed.astype(jnp.uint32) * 40503 + jnp.isnan(like).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    size = 0.25 + 0.75 * (bits >> 16).astype(like.dtype) / 2**16
    return jnp.where(bits & 256 == 0, size, -size)
