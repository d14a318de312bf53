"""The check that a result which belongs to x, entry by entry, can be paired with it without doubt.

The equations of `solve` may come in any order. The value of a fixed-point map, the rates of a flow
and the result of a preconditioner may not. JAX flattens a dictionary in the order of its sorted
keys, so a tuple that lists them in another order would be paired wrongly, and without any sign.
"""

from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey


def require_like_x(value: Any, x: Any, name: str) -> None:
    """Raise an error unless `value` has the keys, structure and shapes of x. Errors call it `name`.

    Differences that leave no doubt pass: a list for a tuple, axes of length one, and a vector for a
    sequence of numbers or vectors.
    """
    ours, theirs = (jax.tree.leaves_with_path(tree) for tree in (x, value))
    if _is_vector_for(ours, theirs) or _is_vector_for(theirs, ours):
        return
    if len(ours) != len(theirs) or not all(map(_is_same_place, ours, theirs)):
        described = (jax.tree.map(lambda a: str(list(np.shape(a))), tree) for tree in (value, x))
        result, wanted = (
            str(tree).replace("'[", "array[").replace("]'", "]") for tree in described
        )
        raise ValueError(
            f"{name} must have the keys, structure and shapes of x, which is {wanted}, but is "
            f"{result}."
        )


def _shape(leaf: Any) -> tuple[int, ...]:
    return tuple(size for size in np.shape(leaf) if size != 1)


def _is_vector_for(one: list[Any], other: list[Any]) -> bool:
    """Return whether `one` is a bare vector, and `other` has vectors in an order of its own."""
    is_bare = len(one) == 1 and not one[0][0]
    is_sorted = len(other) > 1 and any(
        isinstance(key, DictKey) for path, _ in other for key in path
    )
    return is_bare and not is_sorted and all(len(_shape(leaf)) <= 1 for _, leaf in one + other)


def _is_same_place(one: tuple[Any, Any], other: tuple[Any, Any]) -> bool:
    """Compare two leaves with their paths. The fields of a record may be given by position."""

    def agree(a: Any, b: Any) -> bool:
        names = [
            key.key if isinstance(key, DictKey) else key.name
            for key in (a, b)
            if isinstance(key, DictKey | GetAttrKey)
        ]
        if len(names) == 2:
            return names[0] == names[1]
        return not (isinstance(a, DictKey) or isinstance(b, DictKey))

    is_same_path = len(one[0]) == len(other[0]) and all(map(agree, one[0], other[0]))
    return is_same_path and _shape(one[1]) == _shape(other[1])
