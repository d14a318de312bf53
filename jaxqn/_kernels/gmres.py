"""Restarted GMRES whose products can keep a tally.

`jax.scipy.sparse.linalg.gmres` needs a transposable operator, which finite differences are not,
and reports neither its products nor its residual.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn._kernels.control import count_up, lane_max, lapack_safe, repeat
from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import dot, matvec, nonzero, norm, zero_rows

Product = Callable[[Any, Array], tuple[Any, Array]]


class Krylov(Record):
    """An approximate solution of A x = b, with the recurrence's b - A x."""

    x: Array
    residual: Array
    num_products: Array
    stagnant: Array
    tally: Any


class _Arnoldi(Record):
    """A V = V H for the rows V of `basis`, with `rotations` @ H = `triangle`."""

    basis: Array
    triangle: Array
    rotations: Array
    size: Array
    broken: Array
    tally: Any


def gmres(
    product: Product, b: Array, tally: Any, *, rtol: float, restart: int, limit: Array | int
) -> Krylov:
    """Solve A x = b until |b - A x| <= rtol |b|, a cycle gains nothing, or `limit` products.

    `product(tally, v)` returns the new tally and A v. Storage is `restart` + 1 vectors.
    """
    target = rtol * norm(b)

    def unfinished(run: Krylov) -> Array:
        return (norm(run.residual) > target) & (run.num_products < limit) & ~run.stagnant

    def cycle(run: Krylov) -> Krylov:
        return _cycle(product, run, target, restart, jnp.minimum(restart, limit - run.num_products))

    start = Krylov(
        x=jnp.zeros_like(b),
        residual=b,
        num_products=jnp.int32(0),
        stagnant=jnp.bool_(False),
        tally=tally,
    )
    return repeat(unfinished, cycle, start)


def _cycle(product: Product, run: Krylov, target: Array, restart: int, limit: Array) -> Krylov:
    size, dtype = norm(run.residual), run.x.dtype
    index = jnp.arange(restart + 1, dtype=jnp.int32)
    first = jnp.where((index == 0)[:, None], run.residual[None] / size, zero_rows(1, run.x))
    space = repeat(
        lambda a: (a.size < limit) & ~a.broken & (size * jnp.abs(a.rotations[a.size, 0]) > target),
        lambda a: _extend(product, a),
        _Arnoldi(
            basis=first,
            triangle=jnp.eye(restart + 1, dtype=dtype),
            rotations=jnp.eye(restart + 1, dtype=dtype),
            size=jnp.int32(0),
            broken=jnp.bool_(False),
            tally=run.tally,
        ),
    )
    right = size * space.rotations[:, 0]
    weights = lapack_safe(solve_triangular)(space.triangle, jnp.where(index < space.size, right, 0))
    leftover = right[space.size] * space.rotations[space.size]
    residual = jnp.sum(leftover[:, None] * space.basis, axis=0)
    return Krylov(
        x=run.x + jnp.sum(weights[:, None] * space.basis, axis=0),
        residual=residual,
        num_products=run.num_products + space.size + space.broken.astype(jnp.int32),
        # At under 0.1% a cycle, no affordable number of cycles would be enough.
        stagnant=space.broken | ~(norm(residual) < 0.999 * size),
        tally=space.tally,
    )


def _extend(product: Product, space: _Arnoldi) -> _Arnoldi:
    """Add one direction by modified Gram-Schmidt, and one Givens rotation."""
    j = space.size
    tally, image = product(space.tally, space.basis[j])

    def remove(i: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        w, column = parts
        weight = jnp.where(i <= j, dot(space.basis[i], w), 0)
        return w - weight * space.basis[i], column.at[i].set(weight)

    empty = jnp.zeros_like(space.rotations[0])
    w, column = count_up(lane_max(j) + 1, remove, (image, empty))
    height = norm(w)
    column = matvec(space.rotations, column)
    diagonal = jnp.hypot(column[j], height)
    cos, sin = column[j] / diagonal, height / diagonal
    upper, lower = space.rotations[j], space.rotations[j + 1]
    rotations = space.rotations.at[j].set(cos * upper + sin * lower)
    rotations = rotations.at[j + 1].set(cos * lower - sin * upper)
    triangle = space.triangle.at[:, j].set(column.at[j].set(diagonal))
    usable = jnp.isfinite(diagonal) & (diagonal > 0)
    is_next = jnp.arange(len(empty), dtype=jnp.int32) == j + 1
    return _Arnoldi(
        basis=jnp.where((is_next & usable)[:, None], (w / nonzero(height))[None], space.basis),
        triangle=jnp.where(usable, triangle, space.triangle),
        rotations=jnp.where(usable, rotations, space.rotations),
        size=jnp.where(usable, j + 1, j),
        broken=~usable,
        tally=tally,
    )
