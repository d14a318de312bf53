"""A JAX primitive for a linear function whose transpose the caller supplies.

`jax.custom_derivatives.linear_call` is the same idea, but cannot be vmapped or differentiated.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxqn._jax.pytree import take_leaves

# A function (fixed, linear) ↦ results, which is linear in its second argument. It must not close
# over a traced value.
Map = Callable[[list[Array], list[Array]], list[Array]]

_linear_map = core.Primitive("jaxqn_linear_map")
_linear_map.multiple_results = True


def linear_map(
    apply: Map, transpose: Map, fixed: Sequence[Any], linear: Sequence[Any], types: Sequence[Any]
) -> list[Array]:
    """Return `apply(fixed, linear)`, whose results have these abstract `types`.

    Reverse mode calls `transpose(fixed, cotangents)`. Neither function is traced until it is
    needed.
    """
    return _linear_map.bind(
        *fixed, *linear, apply=apply, transpose=transpose, count=len(fixed), types=tuple(types)
    )


def _evaluate(*arrays: Array, apply: Map, count: int, **_: Any) -> list[Array]:
    return apply(list(arrays[:count]), list(arrays[count:]))


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Array], list[Array]]:
    """Differentiate: the map itself for the linear inputs, and `jax.jvp` for the fixed ones."""
    count, results = params["count"], _linear_map.bind(*primals, **params)
    fixed, linear = list(primals[:count]), list(primals[count:])
    moving = [type(t) is not ad.Zero and jax.typeof(t).dtype != jax.float0 for t in tangents]
    changes = [jnp.zeros_like(result) for result in results]
    if any(moving[count:]):
        changes = _linear_map.bind(*fixed, *map(ad.instantiate_zeros, tangents[count:]), **params)
    if any(moving[:count]):
        values, rebuild = take_leaves(fixed, moving[:count])
        steps = list(itertools.compress(tangents, moving[:count]))
        more = jax.jvp(lambda v: params["apply"](rebuild(v), linear), (values,), (steps,))[1]
        changes = jax.tree.map(jnp.add, list(changes), list(more))
    return results, changes


def _transposed(cotangents: Any, *arrays: Any, count: int, **params: Any) -> list[Array | None]:
    """Transpose: the same primitive, with its two functions swapped."""
    fixed, linear = arrays[:count], arrays[count:]
    types = [a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in linear]
    given = list(map(ad.instantiate_zeros, cotangents))
    results = linear_map(params["transpose"], params["apply"], fixed, given, types)
    pairs = zip(linear, results, strict=True)
    return [None] * count + [c if ad.is_undefined_primal(a) else None for a, c in pairs]


def _batched(
    _: Any, arrays: Any, axes: Any, *, count: int, **params: Any
) -> tuple[list[Array], list[Any]]:
    """Batch: the same primitive, with both functions vmapped and the batch on the first axis."""
    if all(axis is None for axis in axes):
        return _linear_map.bind(*arrays, count=count, **params), [None] * len(params["types"])
    size = next(a.shape[i] for a, i in zip(arrays, axes, strict=True) if i is not None)
    linear = [
        jnp.broadcast_to(a, (size, *a.shape)) if i is None else jnp.moveaxis(a, i, 0)
        for a, i in zip(arrays[count:], axes[count:], strict=True)
    ]
    mapped = functools.partial(jax.vmap, in_axes=(list(axes[:count]), 0))
    types = jax.make_jaxpr(jax.vmap(list, None, axis_size=size))(params["types"]).out_avals
    maps = mapped(params["apply"]), mapped(params["transpose"])
    return linear_map(*maps, arrays[:count], linear, types), [0] * len(types)


_linear_map.def_impl(_evaluate)
_linear_map.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transposed
batching.fancy_primitive_batchers[_linear_map] = _batched
