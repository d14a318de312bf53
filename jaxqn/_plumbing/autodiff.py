"""Jacobians by whichever mode of automatic differentiation a function allows."""

import functools
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._plumbing.staging import Staged

Mode = Literal["forward", "reverse"]


def jacobian(function: Staged, x: Array, mode: Mode) -> Array:
    """Return the Jacobian of the first output of a square system."""
    basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None]  # Typed like x in shard_map.
    if mode == "reverse":
        return jax.vmap(jax.vjp(lambda x: function(x)[0], x)[1])(basis)[0]
    return jax.vmap(functools.partial(product, function, x), 1, 1)(basis)


def product(function: Staged, x: Array, v: Array) -> Array:
    """Return the Jacobian of the first output times v, in forward mode."""
    return jax.jvp(lambda x: function(x)[0], (x,), (v,))[1]


def supported_mode(function: Staged, x: Array) -> Mode | None:
    """Return "forward", "reverse" (as for a `jax.custom_vjp`) or None (as for a callback)."""

    def trial(mode: Mode, function: Staged, x: Array) -> Array:
        if mode == "reverse":
            return jax.vjp(lambda x: function(x)[0], x)[1](x)[0]
        # A rule for reverse mode alone objects only when its tangents are batched or lowered.
        return jax.vmap(functools.partial(product, function, x))(x[None])[0]

    for mode in get_args(Mode):
        try:
            jax.eval_shape(functools.partial(function.apply, functools.partial(trial, mode)), x)
        except (NotImplementedError, TypeError, ValueError):
            continue
        return mode
    return None
