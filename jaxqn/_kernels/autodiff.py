"""Jacobians by whichever mode of automatic differentiation a function allows."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

Mode = Literal["forward", "reverse"]
VectorFunction = Callable[[Array], Array]


def jacobian(function: VectorFunction, x: Array, mode: Mode) -> Array:
    """Return the Jacobian of a square system."""
    basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None]  # Typed like x in shard_map.
    if mode == "forward":
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1], out_axes=1)(basis)
    return jax.vmap(jax.vjp(function, x)[1])(basis)[0]


def supported_mode(function: VectorFunction, x: Array) -> Mode | None:
    """Return "forward", "reverse" (as for a `jax.custom_vjp`) or None (as for a callback)."""

    def forward(v: Array) -> Array:
        return jax.vmap(lambda t: jax.jvp(function, (v,), (t,))[1])(v[None])

    def reverse(v: Array) -> Array:
        return jax.vmap(jax.vjp(function, v)[1])(v[None])[0]

    trials: dict[Mode, VectorFunction] = {"forward": forward, "reverse": reverse}
    for mode, trial in trials.items():
        try:
            jax.eval_shape(trial, x)
        except (NotImplementedError, TypeError, ValueError):
            continue
        return mode
    return None
