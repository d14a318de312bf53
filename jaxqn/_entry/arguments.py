"""The user's `args`, split into arrays, which are traced, and all else, which is passed as is."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def is_python_integer(leaf: Any) -> bool:
    return type(leaf) is int


@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """`args` with holes where the arrays were."""

    structure: Any
    others: tuple[Any, ...]
    positions: tuple[int, ...]

    @staticmethod
    def split(args: Any, *, integers: bool) -> tuple["Arguments", list[Any]]:
        """Return the holes and the arrays. Python `integers` may count as arrays."""
        leaves, structure = jax.tree.flatten(as_tuple(args))
        positions = tuple(
            i for i, a in enumerate(leaves) if is_numeric(a) or (integers and is_python_integer(a))
        )
        others = tuple(None if i in positions else leaf for i, leaf in enumerate(leaves))
        return Arguments(structure, others, positions), [leaves[i] for i in positions]

    def join(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        leaves = list(self.others)
        for position, array in zip(self.positions, arrays, strict=True):
            leaves[position] = array
        return jax.tree.unflatten(self.structure, leaves)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A named tuple is a record of parameters, so it is one argument."""
    return args if type(args) is tuple else (args,)
