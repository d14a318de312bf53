"""Operations on the user's pytrees that keep the order of the keys of a dictionary.

JAX sorts those keys whenever it flattens a tree. A user's f that loops over `x.values()` would then
see them in another order than that of x0.
"""

import collections
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax

# For each outermost dictionary, its keys and the `KeyOrder` of its values.
KeyOrder = tuple[Any, ...]


def _is_dict(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)


def _with_items(node: Any, items: Iterable[tuple[Any, Any]]) -> Any:
    """Return a dictionary of the same type as `node`, with these `items`."""
    copy = node.copy()
    copy.clear()
    copy.update(items)
    return copy


def user_map(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to each leaf, as `jax.tree.map` does, but keep the order of keys.

    A container in which no leaf changes is returned as the user's own object, and not as a copy.
    """
    if _is_dict(tree):
        old, structure = list(tree.values()), None
    else:
        old, structure = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
        if old and old[0] is tree:
            return function(tree)
    new = [user_map(function, child) for child in old]
    if all(map(operator.is_, new, old)):
        return tree
    return structure.unflatten(new) if structure else _with_items(tree, zip(tree, new, strict=True))


def user_leaves(tree: Any) -> list[Any]:
    """Return the leaves in the order in which `user_map` visits them."""
    leaves: list[Any] = []
    user_map(lambda leaf: leaves.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return leaves


def with_leaves(tree: Any, taken: Callable[[Any], bool], values: Iterable[Any]) -> Any:
    """Return `tree` with the `values`, in turn, in place of the leaves for which `taken` is
    true."""
    rest = iter(values)
    return user_map(lambda leaf: next(rest) if taken(leaf) else leaf, tree)


def key_order(tree: Any) -> KeyOrder:
    """Return the order of the keys of all dictionaries in `tree`."""
    nodes = filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict))
    return tuple((tuple(node), key_order(list(node.values()))) for node in nodes)


def in_key_order(tree: Any, order: KeyOrder) -> Any:
    """Return `tree` with the keys of its dictionaries in the `order` that `key_order` recorded."""
    orders = iter(order)

    def visit(node: Any) -> Any:
        if not _is_dict(node):
            return node
        keys, inner = next(orders)
        values = in_key_order([node[key] for key in keys], inner)
        return _with_items(node, zip(keys, values, strict=True))

    return jax.tree.map(visit, tree, is_leaf=_is_dict) if order else tree
