"""Working through a batch one chunk at a time, so that memory stays bounded.

`map_chunks` is the loop over all rows of a batch, and `update_in_chunks` over some of them. The
rest are rules that make `jax.vmap` use such loops.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._jax.loops import fori_loop, if_any
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import explicit_shardings
from jaxqn._jax.xla.platforms import expects_cpu, on_each_platform

# A function of a whole batch. It takes a pytree, and a flag for each leaf that says whether that
# leaf has the batch as its first axis. All of its results have.
BatchFunction = Callable[[Any, tuple[bool, ...]], Any]

# The working memory of a chunk. A CPU is fastest within its cache; an accelerator needs many lanes
# to be busy.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**24, 2**29
# To merge two nested batches, a leaf that only one of them maps must be copied for every system.
# That is done if the leaf has at most this many entries.
_CHEAP_ENTRIES = 256


def lanes_that_fit(bytes_each: int) -> int:
    """Return how many systems a chunk can hold, if each needs this much working memory."""
    return max(1, (_CPU_BYTES if expects_cpu() else _ACCELERATOR_BYTES) // bytes_each)


def balanced_length(size: int, most: int) -> int:
    """Return a length of at most `most` that cuts `size` items into the fewest, most equal
    parts."""
    return math.ceil(size / math.ceil(size / most))


def is_sharded(tree: Any) -> bool:
    """Return whether the compiler may have split some leaf between devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def has_symbolic_shape(tree: Any) -> bool:
    """Return whether some size is not yet known, as it may be under `jax.export`."""
    sizes = (size for leaf in jax.tree.leaves(tree) for size in jnp.shape(leaf))
    return any(map(jax.export.is_symbolic_dim, sizes))


def must_stay_whole(tree: Any) -> bool:
    """Return whether a batch cannot be cut into chunks.

    Those of a sharded batch would move data between devices, and a symbolic size has no divisors.
    """
    return is_sharded(tree) or has_symbolic_shape(tree)


def map_chunks(function: Callable[[Any, Array], Any], rows: Any, chunk: int) -> Any:
    """Apply `function(part, indices)` to `chunk` rows at a time, and concatenate the results.

    `rows` is a pytree whose leaves have the batch as their first axis. The last part is padded with
    copies of the last row, whose `indices` are beyond the end.
    """
    size = len(jax.tree.leaves(rows)[0])
    count, offsets = math.ceil(size / chunk), jnp.arange(chunk, dtype=jnp.int32)
    if chunk == size:
        return function(rows, offsets)

    def one(first: Array) -> Any:
        def part(array: Array) -> Array:
            if size % chunk:
                return jnp.take(array, first + offsets, axis=0, mode="clip")
            return lax.dynamic_slice_in_dim(array, first, chunk, allow_negative_indices=False)

        return function(jax.tree.map(part, rows), first + offsets)

    parts = lax.map(one, chunk * jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda a: a.reshape(count * chunk, *a.shape[2:])[:size], parts)


def update_in_chunks(
    function: Callable[[Any, Any, Array], Any], results: Any, rows: Any, wanted: Array, chunk: int
) -> Any:
    """Compute new `results` in the rows that are `wanted`, gathered into parts of `chunk` rows.

    `function(old_results, part, indices)` gets the same rows of `results` and of `rows`, padded as
    in `map_chunks`. The work is proportional to the number of wanted rows.
    """
    size = len(wanted)

    def wanted_first(padding: Array) -> Array:
        rank = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, len(padding))
        return padding.at[rank].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    order = if_any(wanted, wanted_first, jnp.full(size + -size % chunk, size, jnp.int32))

    def update(number: Array, results: Any) -> Any:
        indices = lax.dynamic_slice_in_dim(order, number * chunk, chunk)
        old, part = jax.tree.map(lambda a: jnp.take(a, indices, 0, mode="clip"), (results, rows))
        new = function(old, part, indices)
        return jax.tree.map(lambda a, b: a.at[indices].set(b, mode="drop"), results, new)

    return fori_loop((jnp.sum(wanted, dtype=jnp.int32) + chunk - 1) // chunk, update, results)


def plain_vmap(function: Callable[[Any], Any]) -> BatchFunction:
    """Return `jax.vmap(function)` in the form of a `BatchFunction`."""

    def together(tree: Any, mapped: tuple[bool, ...]) -> Any:
        rows, assemble = take_leaves(tree, mapped)
        return jax.vmap(lambda row: function(assemble(row)))(rows)

    return together


def with_batch_rule(alone: Callable[[Any], Any], together: BatchFunction) -> Callable[[Any], Any]:
    """Return a function that is `alone` for one system, and `together` under `jax.vmap`.

    Under nested `vmap`s, `together` gets one merged batch. Both are run `on_each_platform`.
    """
    function = custom_vmap(lambda tree: on_each_platform(alone)(tree))

    @function.def_vmap
    def rule(size: int, flags: list[Any], tree: Any) -> tuple[Any, Any]:
        mapped = tuple(jax.tree.leaves(flags))
        if any(s and s.spec[0] for s in explicit_shardings(take_leaves(tree, mapped)[0])):
            raise ValueError(
                "vmap cannot run a solve over an explicit mesh axis. Use jaxqn.solve_batch or "
                "jax.shard_map, or make the mesh with automatic axes."
            )
        return all_batched(_mergeable_batch(together, mapped, size)(tree))

    return function


def all_batched(results: Any) -> tuple[Any, Any]:
    """Return `results` as a `custom_vmap` rule must, with a flag for each leaf that it is
    batched."""
    return results, jax.tree.map(lambda _: True, results)


def _mergeable_batch(
    together: BatchFunction, inner: tuple[bool, ...], size: int
) -> Callable[[Any], Any]:
    """Return `together` for a batch of this `size`, with a rule for a further `vmap` around it.

    `inner` flags the leaves that this batch maps. The rule merges the two batch axes into one. If
    that would copy a large leaf, it loops over the outer batch instead.
    """
    function = custom_vmap(on_each_platform(lambda tree: together(tree, inner)))

    @function.def_vmap
    def rule(count: int, flags: list[Any], tree: Any) -> tuple[Any, Any]:
        outer, (leaves, structure) = jax.tree.leaves(flags), jax.tree.flatten(tree)
        cases = list(zip(leaves, outer, inner, strict=True))
        if must_stay_whole(tree):
            return all_batched(plain_vmap(function.fun)(tree, tuple(outer)))
        if any(o != i and math.prod(leaf.shape[1:]) > _CHEAP_ENTRIES for leaf, o, i in cases):
            rows, assemble = take_leaves(tree, outer)
            return all_batched(lax.map(lambda row: function(assemble(row)), rows))

        def merged(leaf: Array, in_outer: bool, in_inner: bool) -> Array:
            if not (in_outer or in_inner):
                return leaf
            shape = leaf.shape[in_outer + in_inner :]
            leaf = leaf.reshape(count if in_outer else 1, size if in_inner else 1, *shape)
            return jnp.broadcast_to(leaf, (count, size, *shape)).reshape(count * size, *shape)

        flat = _mergeable_batch(together, tuple(o or i for _, o, i in cases), count * size)
        results = flat(jax.tree.unflatten(structure, [merged(*case) for case in cases]))
        return all_batched(jax.tree.map(lambda a: a.reshape(count, size, *a.shape[1:]), results))

    return function


def vmap_in_chunks(function: Callable[[Any, Any], Any], chunk: int) -> Callable[[Any, Any], Any]:
    """Wrap `function(heavy, light)`, so that `jax.vmap` maps it over `chunk` rows at a time.

    The memory is assumed to depend on `heavy`, such as a matrix to factorise. A batch in which only
    `light` varies, such as the right-hand side, shares that work, and is not split.
    """
    wrapped = custom_vmap(lambda heavy, light: function(heavy, light))

    @wrapped.def_vmap
    def rule(size: int, flags: list[Any], heavy: Any, light: Any) -> tuple[Any, Any]:
        mapped = tuple(jax.tree.leaves(flags))
        whole = plain_vmap(lambda pair: function(*pair))
        if must_stay_whole((heavy, light)):
            return all_batched(whole((heavy, light), mapped))
        if size <= chunk or not any(jax.tree.leaves(flags[0])):
            rest = max(1, chunk // max(size, 1)) if any(jax.tree.leaves(flags[0])) else chunk
            return all_batched(
                vmap_in_chunks(lambda *pair: whole(pair, mapped), rest)(heavy, light)
            )
        rows, assemble = take_leaves((heavy, light), mapped)
        length = balanced_length(size, chunk)
        return all_batched(map_chunks(lambda part, _: whole(assemble(part), mapped), rows, length))

    return wrapped
