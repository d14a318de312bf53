"""The user's `args`, split into arrays, which are traced, and all else, which is passed as is."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def is_array_like(leaf: Any) -> bool:
    """Whether NumPy can make an array of numbers of it, as of a pandas `Series`."""
    convertible = hasattr(leaf, "__array__") and not isinstance(leaf, type | jax.Array)
    return convertible and np.asarray(leaf).dtype.kind in "biufc"


@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """`args` with holes where the arrays were."""

    structure: Any
    others: tuple[Any, ...]
    positions: tuple[int, ...]

    @staticmethod
    def split(
        args: Any, is_array: Callable[[Any], bool] = is_numeric
    ) -> tuple["Arguments", list[Any]]:
        """Return the holes and the arrays."""
        leaves, structure = jax.tree.flatten(as_tuple(args))
        positions = tuple(i for i, a in enumerate(leaves) if is_array(a))
        others = tuple(None if i in positions else leaf for i, leaf in enumerate(leaves))
        arrays = [leaves[i] for i in positions]
        arrays = [a if is_numeric(a) or type(a) is int else np.asarray(a) for a in arrays]
        return Arguments(structure, others, positions), arrays

    def join(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        leaves = list(self.others)
        for position, array in zip(self.positions, arrays, strict=True):
            leaves[position] = array
        return jax.tree.unflatten(self.structure, leaves)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A named tuple is a record of parameters, so it is one argument."""
    return args if type(args) is tuple else (args,)
