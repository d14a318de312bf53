"""A compiled loop on a chunk of systems, in the layout that suits their size.

Small systems are put on the last axis of every array, so that the vector units work across them
(see `_jax/lanes.py`). Larger ones have vectors that are long enough for that, and go through
`jax.vmap`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers.task import Task
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.fusion import row_major
from jaxqn._jax.xla.one_kernel import one_kernel

S = TypeVar("S")
E = TypeVar("E")
T = TypeVar("T")


def side_by_side(
    task: Task,
    mapped: tuple[bool, ...],
    extras: Any,
    begin: Callable[[Task, Any], S],
    drive: Callable[[Task, S], E],
    end: Callable[[Task, E], T],
) -> T:
    """Return `end(task, drive(task, begin(task, extra)))` for each system.

    The systems are on the first axis of the `mapped` leaves of `task`, of `extras`, and of the
    result. `begin` and `end` are written for one system, and `drive` for lanes.
    """
    rows, assemble = take_leaves(task, mapped)
    lanes = len(rows[0])

    def begun(task: Task, extra: Any) -> S:
        return mark_varying(begin(task, extra), varying_axes(rows))

    def alone(row: list[Array], extra: Any) -> T:
        task = assemble(row)
        return end(task, drive(task, begun(task, extra)))

    if lanes == 1:
        return jax.tree.map(lambda a: a[None], alone(*jax.tree.map(lambda a: a[0], (rows, extras))))
    if not task.is_small:
        return jax.vmap(alone)(rows, extras)

    def together(task: Task, extras: Any) -> T:
        rows, assemble = take_leaves(task, mapped)
        columns = jax.tree.map(lanes_last, (rows, extras))
        states = jax.vmap(lambda row, extra: begun(assemble(row), extra), -1, -1)(*columns)
        ended = drive(with_lanes_last(task, mapped, lanes), states)
        results = jax.vmap(lambda row, s: end(assemble(row), s), -1, -1)(columns[0], ended)
        return jax.tree.map(lanes_first, results)

    return one_kernel(together, task, extras)


def lanes_last(array: Array) -> Array:
    return row_major(jnp.moveaxis(array, 0, -1))


def lanes_first(array: Array) -> Array:
    return jnp.moveaxis(row_major(array), -1, 0)


def with_lanes_last(task: T, mapped: tuple[bool, ...], lanes: int) -> T:
    """Return the task with the systems on the last axis. Shared scalars need no such axis."""
    flags = iter(mapped)

    def convert(node: Any) -> Any:
        if isinstance(node, TracedFunction):
            leaves, structure = jax.tree.flatten(node)
            # A matrix that F reads stays contiguous for each system, as matrix products need it.
            axes = tuple((-1 if a.ndim <= 2 else 0) if next(flags) else None for a in leaves)
            leaves = [lanes_last(a) if i == -1 else a for a, i in zip(leaves, axes, strict=True)]
            return jax.tree.unflatten(structure, leaves).replace(lane_axes=axes)
        if next(flags):
            return lanes_last(node)
        return jnp.broadcast_to(node[..., None], (*node.shape, lanes)) if node.ndim else node

    return jax.tree.map(convert, task, is_leaf=lambda node: isinstance(node, TracedFunction))
