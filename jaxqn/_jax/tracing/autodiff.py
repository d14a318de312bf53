"""Derivatives of a traced function, by whichever mode of automatic differentiation it allows.

The functions here return a pair (F, aux), and only F is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.tracing.program import MODES, Mode, derivative_if_allowed
from jaxqn._jax.tracing.traced_function import TracedFunction

# The most numbers that are stored for one system. A chunk of a batch then needs at most 256 MiB.
_MOST_STORED = 2**18
NOT_DIFFERENTIABLE = (
    'jacobian="autodiff" needs an f that JAX can differentiate, and this one is not, as with '
    'blackbox. Use jacobian="finite-difference" or "auto".'
)


def jacobian(function: TracedFunction, x: Array, mode: Mode) -> Array:
    """Return the dense Jacobian at x, by forward or reverse `mode`."""
    return _all_at_once(function, x, mode)[1]


def value_and_jacobian(
    function: TracedFunction, x: Array, mode: Mode, in_turn: bool = False
) -> tuple[Any, Array]:
    """Return the pair (F, aux) at x and the Jacobian of a small system, from one call of F.

    F runs once and stores what its derivative needs, unless that is too much. If F has a loop, that
    is several times as fast as carrying all columns through it. With `in_turn`, the columns then
    come one after another, so that a product with a vector does not become one with a matrix.
    """
    linearise = jax.jit(lambda x: jax.linearize(lambda x: function(x), x, has_aux=True))
    stored = jax.tree.leaves(linearise.eval_shape(x)) if mode == "forward" else []
    if not 0 < sum(leaf.size for leaf in stored) <= _MOST_STORED:
        return _all_at_once(function, x, mode)
    (f, tangent, aux), basis = linearise(x), _basis(x.size, x)
    return (f, aux), lax.map(tangent, basis).T if in_turn else jax.vmap(tangent, 1, 1)(basis)


def _all_at_once(function: TracedFunction, x: Array, mode: Mode) -> tuple[Any, Array]:
    if mode == "reverse":
        f, pullback, aux = jax.vjp(lambda x: function(x), x, has_aux=True)
        return (f, aux), jax.vmap(pullback)(_basis(f.size, x))[0]

    def column(v: Array) -> tuple[Any, Array]:
        f, tangent, aux = jax.jvp(lambda x: function(x), (x,), (v,), has_aux=True)
        return (f, aux), tangent

    return jax.vmap(column, 1, (None, 1))(_basis(x.size, x))


def _basis(size: int, x: Array) -> Array:
    """Return the identity matrix, with the type that x has under `shard_map`."""
    return jnp.eye(size, dtype=x.dtype) + jnp.zeros_like(x[:1])[None]


def product_with_jacobian(
    function: TracedFunction, x: Array, transposed: bool
) -> Callable[[Array], Array]:
    """Return the function v ↦ J v or, if `transposed`, v ↦ Jᵀv, for the Jacobian J at x."""
    if transposed:
        return lambda v: jax.vjp(lambda x: function(x)[0], x)[1](v)[0]
    return lambda v: jax.jvp(lambda x: function(x)[0], (x,), (v,))[1]


def supported_modes(function: TracedFunction, x: Array) -> tuple[Mode, ...]:
    """Return the modes in which JAX can differentiate F with respect to x.

    A `jax.custom_vjp` allows only reverse mode, a `while_loop` only forward mode, and a callback
    neither.
    """
    moving = (False,) * len(jax.tree.leaves(function)) + (True,)
    return modes_of(residual_of, (function, x), moving)


def residual_of(inputs: tuple[TracedFunction, Array]) -> list[Array]:
    """Return [F(x)] for the `inputs` (F, x). In this form, the parameters of F are inputs too."""
    return jax.tree.leaves(inputs[0](inputs[1]))[:1]


def modes_of(
    outputs: Callable[[Any], list[Array]],
    inputs: tuple[TracedFunction, Array],
    moving: tuple[bool, ...],
) -> tuple[Mode, ...]:
    """Return the modes in which `outputs(inputs)` has a derivative by the leaves flagged
    `moving`."""
    known = _known_modes(inputs[0].program, outputs, moving)
    if not known:
        trial = functools.partial(derivative_if_allowed, outputs, inputs, moving)
        known.append(tuple(mode for mode in MODES if trial(mode) is not None))
    return known[0]


@functools.lru_cache(maxsize=64)
def _known_modes(*key: Any) -> list[tuple[Mode, ...]]:
    """Return a list in which to keep the answer for `key`, so that equal programs are tried
    once."""
    return []
