"""Names for the entries of a user's pytree, such as `euler`, `firm.capital[3]` or `[17]`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxqn._jax.layout import Layout
from jaxqn._jax.user_trees import user_leaves

# A list in a message is cut after this many items.
MOST_SHOWN = 8


class Names:
    """The names of the entries of a tree with this `layout`, in the user's order of keys.

    Attributes:
        places: For each entry of the flat real vector, its place in that order. The two parts of a
            complex entry share one.
    """

    def __init__(self, layout: Layout) -> None:
        numbers = list(range(len(layout.shapes)))
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(layout.structure, numbers))
        order = user_leaves(layout.tree(numbers))
        self._leaves = [(_path_name(paths[i][0]), layout.shapes[i]) for i in order]
        starts = np.cumsum([0, *(layout.sizes[i] for i in order)])
        firsts = dict(zip(order, starts, strict=False))
        real = [firsts[i] + np.arange(layout.sizes[i]) for i in numbers]
        imaginary = [real[i] for i in numbers if layout.dtypes[i].kind == "c"]
        self.places = np.concatenate(real + imaginary)

    def of(self, indices: Any) -> tuple[str, ...]:
        """Return the names of these entries of the flat vector, each once and in order."""
        return tuple(self.all[place] for place in np.unique(self.places[indices]))

    @functools.cached_property
    def all(self) -> tuple[str, ...]:
        return tuple(
            f"{name}{list(index)}" if index else name or "[0]"
            for name, shape in self._leaves
            for index in np.ndindex(shape)
        )


def _path_name(path: Sequence[Any]) -> str:
    def part(key: Any) -> str:
        if isinstance(key, GetAttrKey):
            return f".{key.name}"
        is_word = isinstance(key, DictKey) and isinstance(key.key, str)
        return f".{key.key}" if is_word else f"[{jax.tree_util.keystr((key,), simple=True)}]"

    return "".join(map(part, path)).removeprefix(".")


def shortened(items: Sequence[str], separator: str = ", ") -> str:
    """Join the first few `items`, and say how many more there are."""
    rest = f" and {len(items) - MOST_SHOWN:,} more" if len(items) > MOST_SHOWN else ""
    return separator.join(items[:MOST_SHOWN]) + rest
