"""Frozen dataclasses that are pytrees, and operations on the leaves of pytrees."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pickling import PickledByName

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure and not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Frozen(PickledByName):
    """A base class whose subclasses become frozen dataclasses and pytrees.

    Each field is a child of the tree, in the order of the declarations, unless it is `static`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        record: Any = dataclasses.dataclass(frozen=True, repr=False)(cls)
        fields = dataclasses.fields(record)
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = tuple(field.name for field in fields if field.name not in fixed)

        def flatten(node: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            # An instance from an old pickle has the defaults of its class for newer fields.
            return [getattr(node, a) for a in leaves], tuple([getattr(node, a) for a in fixed])

        def flatten_with_keys(node: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, leaves)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Frozen:
            # JAX rebuilds trees around placeholders, which the constructor's checks would reject.
            node = object.__new__(cls)
            vars(node).update(zip(fixed + leaves, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


class Record(Frozen):
    """A `Frozen` with a method `replace`, for our internal state.

    Public classes do without that.
    """

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """Return `chosen` in the lanes where `condition` holds, and `otherwise` in the others.

    The two are pytrees of one structure. A leaf that they share costs nothing.
    """
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def take_leaves(tree: T, flags: Sequence[bool]) -> tuple[list[Any], Callable[[list[Any]], T]]:
    """Return the leaves of `tree` whose flag is true, and a function that puts others in their
    place."""
    leaves, structure = jax.tree.flatten(tree)
    positions = [i for i, flag in enumerate(flags) if flag]

    def assemble(values: list[Any]) -> T:
        new = dict(zip(positions, values, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in positions], assemble


def take_differing_leaves(
    new: T, old: T
) -> tuple[tuple[list[Any], list[Any]], Callable[[list[Any]], T]]:
    """Return the leaves that are not the same object in both trees, as a list for each tree.

    The second result is a function that builds a tree from such a list and the shared leaves.
    """
    flags = [a is not b for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)]
    news, assemble = take_leaves(new, flags)
    return (news, take_leaves(old, flags)[0]), assemble
