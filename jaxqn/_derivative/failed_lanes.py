"""Keeping a failed solve in a batch from spoiling the gradients of the others.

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
