"""Tangents that work in both modes, of a function that JAX can differentiate in only one.

A `while_loop` has no reverse mode, and a `jax.custom_vjp` no forward mode. The missing product is
put together from the other, one entry at a time, and only if a program comes to need it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import match_varying_axes
from jaxqn._jax.tracing.autodiff import modes_of, residual_of
from jaxqn._jax.tracing.linear_map import Map, linear_map
from jaxqn._jax.tracing.traced_function import TracedFunction

# Products that are taken at once.
_BATCH = 64


def tangents_of(
    function: Callable[[Any], list[Array]],
    inputs: Any,
    moving: tuple[bool, ...],
    changes: list[Array],
) -> list[Array]:
    """Return the change in `function(inputs)`, for `changes` in the leaves that are `moving`.

    `function` closes over no traced value, and its results are real or complex.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def of_moving(leaves: list[Array]) -> tuple[Callable[[list[Array]], list[Array]], list[Array]]:
        values, rebuild = take_leaves(jax.tree.unflatten(structure, leaves), moving)
        return lambda values: function(rebuild(values)), values

    def push(leaves: list[Array], changes: list[Array]) -> list[Array]:
        moved, values = of_moving(leaves)
        return jax.jvp(moved, (values,), (changes,))[1]

    def pull(leaves: list[Array], weights: list[Array]) -> list[Array]:
        return jax.vjp(*of_moving(leaves))[1](weights)[0]

    modes = modes_of(function, inputs, moving)
    if len(modes) != 1:
        return push(leaves, changes)
    kinds, types = list(map(jax.typeof, changes)), jax.make_jaxpr(function)(inputs).out_avals
    if modes == ("forward",):
        return linear_map(push, functools.partial(_transpose, push, kinds), leaves, changes, types)
    return linear_map(functools.partial(_transpose, pull, types), pull, leaves, changes, types)


def jacobian_product(inputs: tuple[TracedFunction, Array, Array]) -> list[Array]:
    """Return J v, for the `inputs` F, x and v."""
    function, x, v = inputs
    moving = (False,) * len(jax.tree.leaves(function)) + (True,)
    return tangents_of(residual_of, (function, x), moving, [v])


def _transpose(
    product: Map, kinds: Sequence[Any], leaves: list[Array], weights: list[Array]
) -> list[Array]:
    """Apply the transpose of `product`, which takes vectors of these `kinds`."""
    zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
    # JAX pairs complex tangents and cotangents without a conjugate.
    flat, unravel = ravel_pytree([(z.real, z.imag) if jnp.iscomplexobj(z) else z for z in zeros])

    def joined(flat: Array, sign: int) -> list[Array]:
        parts = unravel(flat)
        parts = [lax.complex(p[0], sign * p[1]) if isinstance(p, tuple) else p for p in parts]
        return list(map(match_varying_axes, parts, kinds))

    def entry(index: Array) -> Array:
        images = product(leaves, joined(flat.at[index].set(1), 1))
        terms = (jnp.sum(a * b).real for a, b in zip(images, weights, strict=True))
        return sum((term.astype(flat.dtype) for term in terms), jnp.zeros((), flat.dtype))

    return joined(lax.map(entry, jnp.arange(flat.size), batch_size=min(_BATCH, flat.size)), -1)
