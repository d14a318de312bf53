"""Jacobians by whichever mode of automatic differentiation a function allows."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

Mode = Literal["forward", "reverse"]
VectorFunction = Callable[[Array], Array]


def jacobian(function: VectorFunction, x: Array, mode: Mode, in_turn: bool = False) -> Array:
    """Return the Jacobian of a square system. `in_turn`, a CPU computes one column at a time."""
    basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None]  # Typed like x in shard_map.
    if mode == "reverse":
        return jax.vmap(jax.vjp(function, x)[1])(basis)[0]

    def column(v: Array) -> Array:
        return jax.jvp(function, (x,), (v,))[1]

    if not in_turn:
        return jax.vmap(column)(basis).T
    one_by_one = functools.partial(jax.lax.map, column)
    return jax.lax.platform_dependent(basis, cpu=one_by_one, default=jax.vmap(column)).T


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
