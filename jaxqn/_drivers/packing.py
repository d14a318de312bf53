"""Packing the small leaves of a pytree into one array for each dtype.

Each array that is passed to a compiled function adds microseconds to the call, and the solver's
state has dozens. That matters in a loop in Python with a cheap F.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.layout import Layout

# Larger leaves stay apart, so that a call can update them in place.
_SMALL_ENTRIES = 1024


class Packed(NamedTuple):
    """A pytree as a few new `arrays`, which may be donated."""

    grouping: "_Grouping"
    arrays: list[Array]

    @staticmethod
    def of(tree: Any) -> "Packed":
        leaves, grouping = jax.tree.leaves(tree), _grouping(Layout.of(tree))
        parts = ([leaves[i].reshape(-1) for i in group] for group in grouping.groups)
        return Packed(grouping, [jnp.concatenate(p) if p[1:] else jnp.copy(p[0]) for p in parts])

    def unpack(self) -> Any:
        layout, leaves = self.grouping.layout, {}
        for group, array in zip(self.grouping.groups, self.arrays, strict=True):
            ends = list(itertools.accumulate(layout.sizes[i] for i in group))
            for i, part in zip(group, jnp.split(array, ends[:-1]), strict=True):
                leaves[i] = part.reshape(layout.shapes[i])
        return jax.tree.unflatten(layout.structure, [leaves[i] for i in sorted(leaves)])


@jax.tree_util.register_static
class _Grouping:
    """Which leaves share an array.

    It is a static argument of compiled calls, and compares by identity, which is quick. So equal
    layouts get the same object.
    """

    def __init__(self, layout: Layout) -> None:
        groups: dict[Any, list[int]] = {}
        for i, (size, dtype) in enumerate(zip(layout.sizes, layout.dtypes, strict=True)):
            small = size <= _SMALL_ENTRIES and isinstance(dtype, np.dtype)
            groups.setdefault(dtype if small else i, []).append(i)
        self.layout, self.groups = layout, list(groups.values())


_grouping = functools.lru_cache(maxsize=256)(_Grouping)
