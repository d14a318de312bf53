"""What a program needs in order to run on several devices.

Under `jax.shard_map`, the type of a value says along which mesh axes it *varies*, that is, differs
between devices. The carry of a loop, and both results of a branch, must have the same type. So a
constant that enters a loop beside the user's data must first be marked as varying.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxqn._jax.user_trees import in_key_order, key_order, user_map
from jaxqn._jax.xla.platforms import expects_cpu

T = TypeVar("T")
Axes = frozenset[Any]


def varying_axes(tree: Any) -> Axes:
    """Return the mesh axes along which any leaf of `tree` varies.

    Outside `shard_map` there are none.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in arrays))


def mark_varying(tree: T, axes: Axes) -> T:
    """Mark every leaf of `tree` as varying along `axes`. Its values do not change."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def match_varying_axes(value: Array, kind: Any) -> Array:
    """Return `value` as varying along exactly the axes of the type `kind`.

    Others are summed over.
    """
    axes = kind.manual_axis_type.varying
    surplus = tuple(sorted(varying_axes(value) - axes))
    return mark_varying(lax.psum(value, surplus) if surplus else value, axes)


def trace_with_all_axes(trace: Callable[[Axes], T], given: Any, arrays: Callable[[T], Any]) -> T:
    """Return `trace(axes)`, where `axes` include all along which `arrays` of that result vary.

    The iterate varies along every axis along which anything that F reads does. We start with the
    axes of the `given` inputs. Those of the values that F closes over show only once it has been
    traced, and it must then be traced again.
    """
    axes = varying_axes(given)
    while not (found := varying_axes(arrays(result := trace(axes)))) <= axes:
        axes |= found
    return result


def explicit_shardings(tree: Any) -> list[Any]:
    """Return, for each leaf, its sharding if an explicit mesh axis splits it, and otherwise
    None."""
    shardings = (
        jax.typeof(a).sharding if isinstance(a, Array) else None for a in jax.tree.leaves(tree)
    )
    return [sharding if sharding and any(sharding.spec) else None for sharding in shardings]


def replicated(tree: T) -> T:
    """Return `tree` with whole copies, on every device, of the leaves that an explicit axis
    splits."""

    def gather(leaf: Any) -> Any:
        is_split = isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec)
        return _reshard(leaf, jax.typeof(leaf).sharding.update(spec=jax.P())) if is_split else leaf

    return user_map(gather, tree) if any(explicit_shardings(tree)) else tree


def with_shardings(tree: T, shardings: Sequence[Any]) -> T:
    """Return `tree` with its leaves split as `explicit_shardings` has recorded."""
    if not any(shardings):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = [_reshard(a, s) if s else a for a, s in zip(leaves, shardings, strict=True)]
    return in_key_order(jax.tree.unflatten(structure, leaves), key_order(tree))


def _reshard(array: Array, sharding: Any) -> Array:
    if jax.sharding.get_abstract_mesh().empty:
        raise ValueError(
            "An input is split along an explicit mesh axis, but no mesh is set. Call this under "
            "jax.set_mesh(mesh)."
        )
    return jax.reshard(array, sharding.spec)


def lapack_safe(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function that calls LAPACK, so that `vmap` runs it in a loop on several CPU devices.

    In JAX 0.10, batched LAPACK calls on several CPU devices at once can hang for good.
    """
    shared = expects_cpu() and jax.local_device_count() > 1
    return sequential_vmap(lambda *args: function(*args)) if shared else function


def is_unpartitioned() -> bool:
    """Return whether the compiler is sure not to split an array between devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
