"""Directional derivatives of F that work in both modes of automatic differentiation.

JAX has no reverse mode for a `while_loop`, and no forward mode for a `jax.custom_vjp`. If F has
only one mode, the missing product is put together from the other, one entry at a time:

    (Aᵀw)ⱼ = wᵀ(A eⱼ).

That is costly, so it enters a program only if the user's kind of derivative needs it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxqn._jax.chunks import map_chunks
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import match_varying_axes
from jaxqn._jax.tracing.autodiff import modes_of, residual_of
from jaxqn._jax.tracing.linear_map import Map, linear_map
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.vectors import zero_nonfinite

# The number of entries of such a product that are computed at once.
_BATCH = 64


class Perturbation(NamedTuple):
    """A root of F(x, p) = 0, and a change in the inputs of its solve.

    Attributes:
        function: F, whose leaves are the parameters p.
        x: The root.
        x0: The start of the solve.
        units: A typical size of each unknown, or zero where there is none.
        preconditioner: That of the solve, if it had one.
        took_jacobian: Whether the solve needed a true Jacobian.
        moving: A flag for each leaf of `function`, which says whether it changes.
        changes: dp, with an entry for each leaf that changes.
        df: The change in F at fixed x, (∂F/∂p) dp.
        dx0: The change in the start.
    """

    function: TracedFunction
    x: Array
    x0: Array
    units: Array
    preconditioner: TracedFunction | None
    took_jacobian: Array
    moving: tuple[bool, ...]
    changes: list[Array]
    df: Array
    dx0: Array


def tangents_of(
    function: Callable[[Any], list[Array]],
    inputs: Any,
    moving: tuple[bool, ...],
    changes: list[Array],
    finite: bool = False,
) -> list[Array]:
    """Return the change in `function(inputs)`, for these `changes` in the leaves flagged `moving`.

    `function` must not close over a traced value, and its results must be real or complex. With
    `finite`, the partial derivative of any one operation counts as zero where it is NaN or
    infinite.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def of_moving(leaves: list[Array]) -> tuple[Callable[[list[Array]], list[Array]], list[Array]]:
        values, rebuild = take_leaves(jax.tree.unflatten(structure, leaves), moving)
        return lambda values: function(rebuild(values)), values

    def push(leaves: list[Array], changes: list[Array]) -> list[Array]:
        moved, values = of_moving(leaves)
        return jax.jvp(moved, (values,), (changes,))[1]

    def pull(leaves: list[Array], weights: list[Array]) -> list[Array]:
        product = jax.vjp(*of_moving(leaves))[1]
        return (_with_finite_factors(product) if finite else product)(weights)[0]

    modes = modes_of(function, inputs, moving)
    if finite and len(modes) == 2:
        return _with_finite_factors(jax.linearize(*of_moving(leaves))[1])(changes)
    if len(modes) != 1:
        return push(leaves, changes)
    kinds, types = list(map(jax.typeof, changes)), jax.make_jaxpr(function)(inputs).out_avals
    if modes == ("forward",):
        return linear_map(push, functools.partial(_transpose, push, kinds), leaves, changes, types)
    return linear_map(functools.partial(_transpose, pull, types), pull, leaves, changes, types)


def nonzero_tangents(tangents: Any) -> tuple[list[bool], list[Array]]:
    """Return which leaves have a tangent that JAX does not know to be zero, and those tangents.

    The others must be left out, since an infinite partial derivative times zero would give NaN.
    """
    changes = jax.tree.leaves(tangents)
    active = [
        not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.float0 for t in changes
    ]
    return active, list(itertools.compress(changes, active))


def _with_finite_factors(product: Any) -> Any:
    """Replace NaN and infinity by zero in the values that a result of `linearize` or `vjp`
    holds."""

    def cleaned(value: Any) -> Any:
        is_inexact = isinstance(value, Array | np.ndarray) and jnp.issubdtype(
            value.dtype, jnp.inexact
        )
        return zero_nonfinite(value) if is_inexact else value

    return jax.tree.map(cleaned, product)


def jacobian_product(inputs: tuple[TracedFunction, Array, Array]) -> list[Array]:
    """Return [J v] for the `inputs` (F, x, v). This can itself be differentiated by all three."""
    function, x, v = inputs
    moving = (False,) * len(jax.tree.leaves(function)) + (True,)
    return tangents_of(residual_of, (function, x), moving, [v])


def nan_where(flags: list[Array], changes: list[Array], result: Array) -> Array:
    """Return the tangent `result`, or NaN if any flagged entry of the `changes` is not zero.

    In reverse mode, only the flagged entries of the gradient are NaN.
    """

    def forward(flags: list[Array], changes: list[Array]) -> list[Array]:
        hits = [
            jnp.any(flag & (change != 0)) for flag, change in zip(flags[1:], changes, strict=True)
        ]
        return [jnp.where(jnp.any(jnp.stack(hits)), jnp.nan, flags[0])]

    def backward(flags: list[Array], weights: list[Array]) -> list[Array]:
        is_used = jnp.any(weights[0] != 0)
        pairs = zip(flags[1:], kinds, strict=True)
        return [
            match_varying_axes(jnp.where(flag & is_used, jnp.nan, 0).astype(kind.dtype), kind)
            for flag, kind in pairs
        ]

    kinds, zeros = list(map(jax.typeof, changes)), jnp.zeros_like(result)
    return result + linear_map(forward, backward, [zeros, *flags], changes, [jax.typeof(zeros)])[0]


def _transpose(
    product: Map, kinds: Sequence[Any], leaves: list[Array], weights: list[Array]
) -> list[Array]:
    """Apply the transpose of the linear `product` to `weights`, by the module's formula.

    `kinds` are the types of the vectors that `product` takes, and `leaves` its fixed inputs.
    """
    zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
    # JAX pairs complex tangents and cotangents without a conjugate.
    flat, unravel = ravel_pytree([(z.real, z.imag) if jnp.iscomplexobj(z) else z for z in zeros])

    def joined(flat: Array, sign: int) -> list[Array]:
        parts = unravel(flat)
        parts = [lax.complex(p[0], sign * p[1]) if isinstance(p, tuple) else p for p in parts]
        return list(map(match_varying_axes, parts, kinds))

    def entry(index: Array) -> Array:
        images = product(leaves, joined(flat.at[index].set(1), 1))
        terms = (
            jnp.sum(jnp.where(b == 0, 0, a) * b).real for a, b in zip(images, weights, strict=True)
        )
        return sum((term.astype(flat.dtype) for term in terms), jnp.zeros((), flat.dtype))

    indices, chunk = jnp.arange(flat.size), min(_BATCH, flat.size)
    return joined(map_chunks(lambda part, _: jax.vmap(entry)(part), indices, chunk), -1)
