"""Packing the small leaves of a pytree into one array for each dtype.

Each array that is passed to a compiled function adds microseconds to the call, and the solver's
state has dozens. That matters in a loop in Python with a cheap F.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.layout import Layout

# Larger leaves stay apart, so that a call can update them in place.
_SMALL_ENTRIES = 1024


@jax.tree_util.register_static
class Packing:
    """What is needed to undo `pack`.

    It is a static argument of compiled calls, and compares by identity, which is quick. So `pack`
    returns the same object for equal layouts.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        groups: dict[Any, list[int]] = {}
        for i, (size, dtype) in enumerate(zip(layout.sizes, layout.dtypes, strict=True)):
            small = size <= _SMALL_ENTRIES and isinstance(dtype, np.dtype)
            groups.setdefault(dtype if small else i, []).append(i)
        self._groups = list(groups.values())

    def unpack(self, arrays: list[Array]) -> Any:
        layout, leaves = self._layout, {}
        for group, array in zip(self._groups, arrays, strict=True):
            ends = list(itertools.accumulate(layout.sizes[i] for i in group))
            for i, part in zip(group, jnp.split(array, ends[:-1]), strict=True):
                leaves[i] = part.reshape(layout.shapes[i])
        return jax.tree.unflatten(layout.structure, [leaves[i] for i in sorted(leaves)])


def pack(tree: Any) -> tuple[Packing, list[Array]]:
    """Return how to unpack `tree`, and new arrays that hold all its leaves. They may be donated."""
    leaves, packing = jax.tree.leaves(tree), _packing(Layout.of(tree))
    parts = ([leaves[i].reshape(-1) for i in group] for group in packing._groups)
    return packing, [jnp.concatenate(p) if len(p) > 1 else jnp.copy(p[0]) for p in parts]


_packing = functools.lru_cache(maxsize=256)(Packing)
