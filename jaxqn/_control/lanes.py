"""Several systems side by side, each in its own lane.

The solver's arrays may end in a lane axis: a scalar has shape (L,), a vector (n, L) and a matrix
(n, n, L). Vector units then work across systems, however few unknowns each has. The same code
serves one system, which has no such axis, and lanes that `jax.vmap` adds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._base.pytree import select
from jaxqn._base.sharding import vary, varying_axes

T = TypeVar("T")


@custom_vmap
def _max_over_vmap(value: Array) -> Array:
    return value


@_max_over_vmap.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _max_over_vmap(jnp.max(value, initial=value.dtype.type(0))), False


def lane_max(value: Array) -> Array:
    """Return the largest value of any lane, or zero. A loop or branch on it is never batched."""
    if value.ndim:
        # On a CPU, XLA splits a long reduction of one array into slow parts, but not that of two.
        half, zero = (value.size + 1) // 2, np.int32(0)
        whole = value.astype(jnp.int32).reshape(-1)
        halves = whole[:half], whole[value.size - half :]
        both = lax.reduce(halves, (zero, zero), lambda a, b: tuple(map(lax.max, a, b)), (0,))
        value = lax.max(*both).astype(value.dtype)
    return _max_over_vmap(value)


@custom_vmap
def _select_under_vmap(condition: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return new


@_select_under_vmap.def_vmap
def _(size: int, batched: list[Any], *inputs: Any) -> tuple[list[Array], list[bool]]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    return jax.vmap(select, axes)(*inputs), [True] * len(inputs[1])


def masked(condition: Array, new: T, old: T) -> T:
    """Select as `select` does, given that some lane's condition holds. One system pays nothing."""
    if condition.ndim:
        return select(condition, new, old)
    (news, structure), olds = jax.tree.flatten(new), jax.tree.leaves(old)
    changed = [i for i, leaf in enumerate(news) if leaf is not olds[i]]
    pairs = [news[i] for i in changed], [olds[i] for i in changed]
    # Under `shard_map`, the result must have one type whether or not it is selected.
    chosen = _select_under_vmap(condition, *vary(pairs, varying_axes((condition, pairs))))
    for i, leaf in zip(changed, chosen, strict=True):
        news[i] = leaf
    return jax.tree.unflatten(structure, news)


def per_lane(function: Callable[..., T], lanes: tuple[int, ...]) -> Callable[..., T]:
    """Let a function of one system take and return arrays that end in the axes `lanes`."""
    return jax.vmap(function, -1, -1) if lanes else function
