"""Loops and branches that stay cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._kernels.pytree import select

T = TypeVar("T")

# Beyond this length, the work in a loop outweighs the launches of its kernels.
_LONG_AXIS = 512


def varying_axes(tree: Any) -> frozenset[Any]:
    """Return the `shard_map` axes along which any leaf of `tree` differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in arrays))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf of `tree` as differing between devices along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _across_lanes(reduction: Callable[..., Array]) -> Callable[[Array], Array]:
    """Return a function that is the identity on a scalar but, under `vmap`, reduces its lanes."""
    function = custom_vmap(lambda value: value)

    @function.def_vmap
    def batched(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
        return function(reduction(value, initial=value.dtype.type(0)).astype(value.dtype)), False

    return function


# Their results are unbatched, so a loop or branch on them stays a real loop or branch.
lane_max, lane_sum = _across_lanes(jnp.max), _across_lanes(jnp.sum)


def lapack_safe(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function that calls LAPACK, so that with several CPU devices lanes take turns.

    In JAX 0.10, batched LAPACK calls on several CPU devices at once can hang for good.
    """
    shared = jax.default_backend() == "cpu" and jax.local_device_count() > 1
    return sequential_vmap(lambda *args: function(*args)) if shared else function


def repeat(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Run `lax.while_loop`. Some leaf of `carry` must come from the data."""
    axes = varying_axes(carry)
    result = lax.while_loop(condition, lambda c: vary(body(c), axes), vary(carry, axes))
    if all(max(jnp.shape(leaf), default=0) <= _LONG_AXIS for leaf in jax.tree.leaves(result)):
        return result
    # JAX 0.12 compiles almost any CPU loop as one kernel, where large products get one thread.
    return set_xla_metadata(result, xla_cpu_small_call="false")


def count_up(stop: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body(i, carry)` for i = 0, ..., stop - 1."""
    indexed = repeat(
        lambda c: c[0] < stop, lambda c: (c[0] + 1, body(c[0], c[1])), (jnp.int32(0), carry)
    )
    return indexed[1]


def when(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """Apply `action` if `condition` holds. A batch skips it when no lane needs it."""
    axes = varying_axes(carry)
    return lax.cond(
        lane_max(condition),
        lambda c: vary(select(condition, action(c), c), axes),
        lambda c: c,
        vary(carry, axes),
    )
