"""A pytree with its small leaves joined. Each array adds microseconds to a compiled call."""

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
    """How to undo `pack`. It compares by identity, which is quick, so equal ones are shared."""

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
    """Return new arrays, which may be donated, that hold all of `tree`."""
    leaves, packing = jax.tree.leaves(tree), _packing(Layout.of(tree))
    parts = ([leaves[i].reshape(-1) for i in group] for group in packing._groups)
    return packing, [jnp.concatenate(p) if len(p) > 1 else jnp.copy(p[0]) for p in parts]


_packing = functools.lru_cache(maxsize=256)(Packing)
