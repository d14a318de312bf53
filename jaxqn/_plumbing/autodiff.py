"""Jacobians by whichever mode of automatic differentiation a function allows."""

import functools
from collections.abc import Callable
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._plumbing.program import Program, traced_if_allowed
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


def linearised(function: Staged, x: Array, transposed: bool) -> Callable[[Array], Array]:
    """Return the product with the Jacobian of the first output, or with its transpose."""
    if transposed:
        return lambda v: jax.vjp(lambda x: function(x)[0], x)[1](v)[0]
    return functools.partial(product, function, x)


def supported_modes(function: Staged, x: Array) -> tuple[Mode, ...]:
    """A `jax.custom_vjp` has only reverse mode, a `while_loop` only forward, a callback none."""
    return tuple(mode for mode in get_args(Mode) if _supports(mode, function, x))


def supported_mode(function: Staged, x: Array) -> Mode | None:
    """Return the first of `supported_modes`."""
    return next((mode for mode in get_args(Mode) if _supports(mode, function, x)), None)


@functools.lru_cache(maxsize=32)
def _known_modes(program: Program) -> dict[Mode, bool]:
    """Return the table of the modes that have been tried, which equal programs share."""
    return {}


def _supports(mode: Mode, function: Staged, x: Array) -> bool:
    def trial(function: Staged, x: Array) -> Array:
        # A rule for reverse mode alone objects only when its tangents are batched or lowered.
        return jax.vmap(linearised(function, x, mode == "reverse"))(x[None])[0]

    known = _known_modes(function.program)
    if mode not in known:
        known[mode] = traced_if_allowed(functools.partial(function.apply, trial), x) is not None
    return known[mode]
