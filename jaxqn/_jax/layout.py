"""Conversion between a pytree of real or complex arrays and one flat real vector."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.user_trees import KeyOrder, in_key_order, key_order, user_map


def _is_number(value: Any) -> bool:
    # Under jit, a Python number arrives as a weakly typed scalar.
    if isinstance(value, jax.core.Tracer):
        return value.ndim == 0 and jax.typeof(value).weak_type
    return isinstance(value, int | float | complex | np.number)


def _is_number_list(value: Any) -> bool:
    """Return whether `value` is a list of numbers, or a rectangular nesting of such lists."""
    if not (isinstance(value, list) and value):
        return False
    rows = all(map(_is_number_list, value)) and len({len(row) for row in value}) == 1
    return rows or all(map(_is_number, value))


def namespace(tree: Any) -> Any:
    """Return the array library for `tree`: NumPy if it holds no JAX array, and otherwise `jnp`.

    NumPy is far quicker on small arrays, and compiles nothing.
    """
    if type(tree) is np.ndarray:
        return np
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)) else np


def as_array(value: Any) -> Any:
    """Convert to an array with a dtype that JAX allows. A value on the host stays a NumPy array."""
    if isinstance(value, Array):
        return value
    if namespace(value) is np and (array := np.array(value)).dtype.kind in "biufc":
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    return jnp.asarray(value)


def as_arrays(tree: Any, name: str) -> Any:
    """Return `tree` with real or complex floating-point arrays as its leaves.

    A list of numbers becomes one array. `name` is what an error message calls the tree.
    """

    def convert(leaf: Any) -> Array:
        try:
            array = as_array(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold numbers or arrays, but holds {leaf!r}.") from error
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(jax.dtypes.canonicalize_dtype(float))
        if array.dtype.itemsize < 4:
            raise TypeError(f"{name} has dtype {array.dtype}. Use float32 or float64.")
        return array

    return convert(tree) if _is_number_list(tree) else user_map(convert, tree)


def broadcast_prefix(prefix: Any, tree: Any, complaint: str) -> list[Any]:
    """Return one leaf of `prefix` for each leaf of `tree`, as `jax.vmap` does with `in_axes`.

    None counts as a leaf. If `prefix` is no prefix of `tree`, the error has the message
    `complaint`.
    """
    structure: Any
    try:
        leaves, structure = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
        subtrees = structure.flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(complaint) from error
    pairs = zip(leaves, subtrees, strict=True)
    return [leaf for leaf, subtree in pairs for _ in jax.tree.leaves(subtree)]


@dataclasses.dataclass(frozen=True)
class Layout(PickledByName):
    """The structure of a pytree, the shapes and dtypes of its leaves, and the order of its keys.

    The flat form of such a tree has the real parts of all leaves, and then the imaginary parts of
    the complex ones. Both follow JAX's order of the leaves.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    order: KeyOrder = ()

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes, dtypes = tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves)
        return Layout(structure, shapes, dtypes, key_order(tree))

    def tree(self, leaves: list[Any]) -> Any:
        """Return the tree with these `leaves`."""
        return in_key_order(jax.tree.unflatten(self.structure, leaves), self.order)

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @functools.cached_property
    def _complex(self) -> list[int]:
        """The positions of the complex leaves."""
        return [i for i, dtype in enumerate(self.dtypes) if dtype.kind == "c"]

    @property
    def is_complex(self) -> bool:
        return bool(self._complex)

    @property
    def size(self) -> int:
        """The number of real entries."""
        return sum(self.sizes) + sum(self.sizes[i] for i in self._complex)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The widest real dtype among the leaves."""
        return max((np.finfo(dtype).dtype for dtype in self.dtypes), key=lambda d: d.itemsize)

    @property
    def eps(self) -> float:
        """The largest machine epsilon among the leaves."""
        return max(float(np.finfo(dtype).eps) for dtype in self.dtypes)

    def zeros(self) -> Any:
        return self.tree(list(map(np.zeros, self.shapes, self.dtypes)))

    def distribute(self, tree: Any) -> Any:
        """Return a tree with this layout, filled in order with the entries of another `tree`.

        That may have any structure, but must have the same number of entries.
        """
        leaves, sizes = jax.tree.leaves(tree), self.sizes
        xp = namespace(leaves)
        flat = xp.concatenate([xp.ravel(leaf) for leaf in leaves] or [np.zeros(0)])
        parts = [flat] if len(sizes) == 1 else xp.split(flat, np.cumsum(sizes)[:-1])
        with np.errstate(over="ignore"):
            leaves = [
                _reshape_and_cast(part if dtype.kind == "c" else part.real, shape, dtype)
                for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=False)
            ]
        return self.tree(leaves)

    def flatten(self, tree: Any, dtype: Any = None) -> Array:
        """Return the flat form of `tree`, which has this layout."""
        leaves = jax.tree.leaves(tree)
        parts = [a.real if i in self._complex else a for i, a in enumerate(leaves)]
        parts += [leaves[i].imag for i in self._complex]
        parts = [_reshape_and_cast(part, (part.size,), dtype or self.dtype) for part in parts]
        return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts)

    def unflatten(self, flat: Any) -> Any:
        """Invert `flatten`. Leading axes of `flat` lead in every leaf."""
        if len(self.shapes) == 1 and not self._complex:
            return self.tree(
                [_reshape_and_cast(flat, flat.shape[:-1] + self.shapes[0], self.dtypes[0])]
            )
        sizes, xp = self.sizes + [self.sizes[i] for i in self._complex], namespace(flat)
        ends = list(itertools.accumulate(sizes))
        parts = xp.split(flat, ends[:-1], axis=-1)
        for imaginary, i in zip(parts[len(self.shapes) :], self._complex, strict=True):
            parts[i] = (jax.lax.complex if xp is jnp else _complex)(parts[i], imaginary)
        leaves = [
            _reshape_and_cast(part, flat.shape[:-1] + shape, dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=False)
        ]
        return self.tree(leaves)


def _complex(real: Any, imaginary: Any) -> np.ndarray:
    return np.stack([real, imaginary], axis=-1).view(np.result_type(real, 1j))[..., 0]


def _reshape_and_cast(array: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Give `array` this shape and dtype.

    Steps that it does not need are skipped, to save tracing.
    """
    if array.dtype != dtype or getattr(array, "weak_type", False):
        array = array.astype(dtype)
    return array if array.shape == shape else array.reshape(shape)
