"""Putting saved leaves into a template, which is a pytree with their shapes, dtypes and order.

Two kinds of node may have been saved with another number of leaves:

- The `Private` rest of a `State`, if another release wrote it. It is skipped, and becomes None.
- A function among the options, such as `jacobian`. Its scalar constants, or literals, belong to the
  traced program, which is not stored. Another release of JAX may trace the same function with other
  literals. So the stored ones give way to those of the template.
"""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api.checkpoints.record import Private, present_writer
from jaxqn._jax.tracing.traced_function import TracedFunction

# In a template, an empty array of this dtype stands for a leaf of any shape and dtype.
SKIPPED = jnp.uint8


class Mismatch(ValueError):
    """The leaves are not those of the template."""


def fill(template: Any, leaves: list[Any]) -> Any:
    """Return `template` with these `leaves`, in its shapes and dtypes, or raise `Mismatch`."""
    nodes, structure = jax.tree.flatten(template, is_leaf=_has_own_length)
    return jax.tree.unflatten(structure, _read_rest(nodes, leaves, 0))


def marks_in(leaf: Any) -> set[int]:
    """Return the integers in a leaf that has one for each system. A traced leaf has none."""
    return set() if isinstance(leaf, jax.core.Tracer) else set(np.asarray(leaf).ravel().tolist())


def _has_own_length(node: Any) -> bool:
    if not isinstance(node, TracedFunction):
        return isinstance(node, Private)
    return not any(isinstance(vector, jax.ShapeDtypeStruct) for vector in node.literals.values())


def _read_rest(nodes: list[Any], leaves: list[Any], at: int) -> list[Any]:
    """Return a value for each of the `nodes`, from all leaves from the index `at` on."""
    values: list[Any] = []
    for i, node in enumerate(nodes):
        if isinstance(node, TracedFunction):
            return values + _read_function_and_rest(node, nodes[i + 1 :], leaves, at)
        value, at = (_read_private if isinstance(node, Private) else _read)(node, leaves, at)
        values.append(value)
    if at != len(leaves):
        raise Mismatch(f"{at} leaves are needed and not {len(leaves)}")
    return values


def _read(template: Any, leaves: list[Any], at: int) -> tuple[Any, int]:
    """Return `template` with the leaves from the index `at` on, and the index after those."""
    wanted, structure = jax.tree.flatten(template)
    if (end := at + len(wanted)) > len(leaves):
        raise Mismatch(f"more than {len(leaves)} leaves are needed")
    values = [_converted(one, leaves[i], i) for i, one in enumerate(wanted, start=at)]
    return jax.tree.unflatten(structure, values), end


def _read_private(template: Private, leaves: list[Any], at: int) -> tuple[Private | None, int]:
    (writer, count), end = _read((template.writer, template.num_leaves), leaves, at)
    if marks_in(writer) <= {present_writer()}:
        return _read(template, leaves, at)
    return None, end + max(0, *marks_in(count))


def _read_function_and_rest(
    function: TracedFunction, nodes: list[Any], leaves: list[Any], at: int
) -> list[Any]:
    """Read a function, which has a vector of literals for each dtype among them, and then inputs.

    How many vectors were stored is not known. The first guess is as many as there are now.
    """

    def with_vectors(count: int) -> list[Any]:
        inputs, end = _read(function.inputs, leaves, at + count)
        return [function.replace(inputs=inputs), *_read_rest(nodes, leaves, end)]

    counts = range(_count_vectors_of_distinct_dtypes(leaves[at:]) + 1)
    *likelier, last = sorted(counts, key=lambda count: abs(count - len(function.literals)))
    for count in likelier:
        with contextlib.suppress(Mismatch):
            return with_vectors(count)
    return with_vectors(last)


def _count_vectors_of_distinct_dtypes(leaves: list[Any]) -> int:
    """Return how many of the first `leaves` could be the literals of one function."""
    dtypes = set()
    for leaf in leaves:
        array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        if not array.ndim or array.dtype in dtypes:
            break
        dtypes.add(array.dtype)
    return len(dtypes)


def _converted(wanted: Any, leaf: Any, index: int) -> Any:
    """Return `leaf` in the shape and dtype of `wanted`, unless that stands for any."""
    if not (hasattr(wanted, "dtype") and jnp.issubdtype(wanted.dtype, np.generic)):
        return leaf
    if wanted.dtype == SKIPPED and wanted.shape[-1:] == (0,):
        return leaf
    found = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    # Text formats keep neither the dtype nor the shape of an empty array.
    typed, empty = found is leaf, not math.prod(found.shape) + math.prod(wanted.shape)
    fits = np.can_cast(found.dtype, wanted.dtype, "same_kind")
    if typed and fits and wanted.dtype.kind in "fc":
        fits = found.dtype == wanted.dtype
    if not (empty or (found.shape == wanted.shape and fits)):
        needed, given = (f"{a.dtype}{list(a.shape)}" for a in (wanted, found))
        raise Mismatch(f"leaf {index} must be {needed} and not {given}")
    return jnp.asarray(leaf, wanted.dtype).reshape(wanted.shape)
