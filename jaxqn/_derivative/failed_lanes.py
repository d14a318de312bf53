"""Keep a failed lane of a batch out of the other lanes' gradients.

A failed lane's cotangent is zero, but its partial derivatives may be NaN, and the product would
reach every shared parameter. Masking each lane's parameter tangents would stop that at the price
of a copy of the shared parameters per lane. So a failed lane is linearised at the point of a
successful one, where zero stays zero.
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
    """Return `tree`, in failed lanes that of a successful lane, and whether there is one."""
    return _borrow(success, tree)


def _borrow_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return borrow_success(*primals), (tangents[1], np.zeros((), jax.float0))


borrow_success.defjvp(_borrow_success_jvp, symbolic_zeros=True)
