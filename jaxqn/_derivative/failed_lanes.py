"""The derivative of a failed solve, which must not spoil the gradients of the others in a batch.

In reverse mode, a failed lane gets the cotangent zero. But its partial derivatives may be NaN, and
0 · NaN would then reach every parameter that the lanes share. Masking each lane's contribution
would stop that, but would take a copy of the shared parameters for each lane. Instead, a failed
lane is linearised at the point of a successful one, where zero stays zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._derivative.tangents import nonzero_tangents
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import mark_varying, match_varying_axes, varying_axes
from jaxqn._jax.tracing.linear_map import linear_map


@custom_vmap
def _borrow(success: Array, tree: Any) -> tuple[Any, Array]:
    return tree, success


@_borrow.def_vmap
def _borrow_batched(size: int, batched: list[Any], success: Array, tree: Any) -> tuple[Any, Any]:
    def replace(leaf: Array, is_batched: bool) -> Array:
        if not (is_batched and batched[0] and size):
            return leaf
        return leaf[jnp.where(success, jnp.arange(size), jnp.argmax(success))]

    return _borrow(jnp.any(success), jax.tree.map(replace, tree, batched[1])), (batched[1], False)


@jax.custom_jvp
def borrow_success(success: Array, tree: Any) -> tuple[Any, Array]:
    """Return `tree`, with a successful lane's values in each failed lane, and whether there is one.

    Outside `vmap`, this returns `tree` and `success` as they are.
    """
    return _borrow(success, tree)


def _borrow_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return borrow_success(*primals), (tangents[1], np.zeros((), jax.float0))


borrow_success.defjvp(_borrow_success_jvp, symbolic_zeros=True)


def nan_derivative_if(has_failed: Array, results: Any, inputs: Any) -> Any:
    """Return `results`. If the solve `has_failed`, their derivative by any of the `inputs` is NaN.

    In reverse mode that is so only if the loss uses them.
    """
    return _nan_derivative_if(has_failed, results, jax.tree.leaves(inputs))


@jax.custom_jvp
def _nan_derivative_if(has_failed: Array, results: Any, inputs: list[Array]) -> Any:
    return results


def _nan_derivative_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    has_failed, (moves, changes) = primals[0], nonzero_tangents(tangents[1])
    if not changes:
        # Results that JAX takes for constants, such as a covariance, need a tangent to mark.
        moves = [jnp.issubdtype(a.dtype, jnp.inexact) for a in jax.tree.leaves(primals[1])]
        changes = list(map(jnp.zeros_like, take_leaves(primals[1], moves)[0]))
    # One number stands for all inputs, so that those which a batch shares are not copied. In
    # reverse mode, its NaN reaches each of their real and imaginary parts.
    parts = [
        t.real + t.imag if jnp.iscomplexobj(t) else t for t in nonzero_tangents(tangents[2])[1]
    ]
    if not (parts and changes):
        return _nan_derivative_if(*primals), tangents[1]
    total = sum(jnp.sum(part).astype(jnp.float32) for part in parts)
    total = mark_varying(total, varying_axes((has_failed, changes)))

    def nan_or_zero(is_nan: Array, kind: Any) -> Array:
        value = jnp.where(is_nan, jnp.nan, 0).astype(kind.dtype)
        return match_varying_axes(jnp.broadcast_to(value, kind.shape), kind)

    def forward(fixed: list[Array], _: list[Array]) -> list[Array]:
        return [nan_or_zero(fixed[0], kind) for kind in kinds]

    def backward(fixed: list[Array], weights: list[Array]) -> list[Array]:
        is_used = jnp.any(jnp.stack([jnp.any(weight != 0) for weight in weights]))
        return [nan_or_zero(fixed[0] & is_used, total_kind)]

    kinds, total_kind = list(map(jax.typeof, changes)), jax.typeof(total)
    marks = linear_map(forward, backward, [has_failed], [total], kinds)
    marked = take_leaves(tangents[1], moves)[1](list(map(jnp.add, changes, marks)))
    return _nan_derivative_if(*primals), marked


_nan_derivative_if.defjvp(_nan_derivative_jvp, symbolic_zeros=True)
