"""`solve_batch`: how it reads `in_axes`, and how it splits a batch between devices."""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxqn._api.dispatch import run_solve, warn_of_failure
from jaxqn._api.results import Solution, State
from jaxqn._drivers import batch, threads
from jaxqn._drivers.batch_progress import progress_bar, require_tqdm
from jaxqn._drivers.task import BatchSchedule, Outcome, Task
from jaxqn._frontend.arguments import as_tuple, is_array_like
from jaxqn._frontend.blackbox import Blackbox
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual
from jaxqn._jax.checks import require_size
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import as_arrays, broadcast_prefix, namespace
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import explicit_shardings
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced
from jaxqn._jax.user_trees import in_key_order, key_order
from jaxqn._solver.state.problem import KEPT_BYTES

# Maps one system's entries of the batched leaves to its x0, args and warm start.
Assemble = Callable[[list[Any]], tuple[Any, Any, Any]]


@without_debug_modes
def solve_batch(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = (0, 0),
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    threads: int | None = None,
    **options: Any,
) -> Solution:
    """Solve many systems, as `jax.vmap(solve)` does.

    It adds to `vmap` a choice of the chunk size, a split between cores or devices and a progress
    bar, and keeps no Jacobians for warm starts if they are too large. It can be jitted and
    differentiated.

    Args:
        f: The residual of one system.
        x0: The starts.
        args: Further arguments of f.
        in_axes: The batch axes of the pair (x0, args), as in `jax.vmap`. None shares a value.
        chunk_size: The systems solved at once. None chooses by device and size.
        mesh: Devices to split the batch between, over all axes of the mesh.
        progress: Whether to show a tqdm bar.
        threads: How many solve a large batch on the CPU, outside `jit`. None is one for each core,
            but a single one for an f that calls Python, such as a `blackbox`.
        **options: As for `solve`, shared by all systems. `warm_start` may be a batch.

    Returns:
        A `Solution` whose arrays lead with the batch axis.
    """
    checked = Options.of(options)
    for name, size in (("chunk_size", chunk_size), ("threads", threads)):
        if size is not None:
            require_size(name, size)
    if progress:
        require_tqdm()
    lanes, assemble = _batch_first(as_arrays(x0, "x0"), args, checked.warm_start, in_axes)
    batch = _Batch(f, checked, assemble, lanes[0].shape[0], chunk_size, progress, threads)
    is_split = any(sharding and sharding.spec[0] for sharding in explicit_shardings(lanes))
    if mesh is None and is_split and not (present := jax.sharding.get_abstract_mesh()).empty:
        solution = batch.split(lanes, present)
    elif mesh is not None and batch.size:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
        solution = batch.split(lanes, mesh)
    else:
        solution = batch.solve(lanes)
    return warn_of_failure(in_key_order(solution, batch.orders[-1]))


def _batch_first(x0: Any, args: Any, warm: Any, in_axes: Any) -> tuple[list[Any], Assemble]:
    """Return the leaves that have a batch axis, with that axis moved to the front.

    The second result puts one system's entries of those leaves back into (x0, args, warm).
    """
    if in_axes is None or isinstance(in_axes, int):
        in_axes = (in_axes, in_axes)
    if not (isinstance(in_axes, tuple | list) and len(in_axes) == 2):
        raise ValueError(f"in_axes must be a pair for (x0, args), got {in_axes!r}.")
    args_axes = in_axes[1]
    if type(args) is not tuple and not (type(args_axes) is tuple and len(args_axes) == 1):
        args_axes = (args_axes,)
    warm_axis = 0 if isinstance(warm, Solution | State) and np.ndim(warm.status) else None
    inputs = (x0, as_tuple(args), warm)
    axes = broadcast_prefix(
        (in_axes[0], args_axes, warm_axis),
        inputs,
        "in_axes does not fit the structure of (x0, args).",
    )
    if not all(axis is None or isinstance(axis, int | np.integer) for axis in axes):
        raise TypeError(f"in_axes must hold integers or None, got {in_axes!r}.")
    leaves, order = jax.tree.leaves(inputs), key_order(inputs)
    mapped = [axis is not None and _has_numbers(a) for a, axis in zip(leaves, axes, strict=True)]
    lanes = [_axis_first(leaves[i], axes[i]) for i in np.flatnonzero(mapped)]
    if not lanes:
        raise ValueError("solve_batch needs a batch axis in x0 or args, but in_axes names none.")
    if len(sizes := {lane.shape[0] for lane in lanes}) != 1:
        raise ValueError(
            f"solve_batch needs batch axes of one size, got sizes {sorted(sizes, key=str)}."
        )
    rebuild = take_leaves(inputs, mapped)[1]

    def assemble(lane: list[Any]) -> tuple[Any, Any, Any]:
        x0, args, warm = in_key_order(rebuild(lane), order)
        return x0, tuple(map(_own_if_shared, inputs[1], args)), warm

    return lanes, assemble


def _has_numbers(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | int | float | complex) or is_array_like(leaf)


def _axis_first(leaf: Any, axis: int) -> Any:
    leaf = leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"in_axes asks for axis {axis} of a value with shape {leaf.shape}. "
            "Give None as the axis of values that all systems share."
        )
    return namespace(leaf).moveaxis(leaf, axis, 0)


def _own_if_shared(own: Any, rebuilt: Any) -> Any:
    """Return the user's `own` argument if none of its leaves is batched, and else the `rebuilt`
    one."""
    return own if all(map(operator.is_, *map(jax.tree.leaves, (own, rebuilt)))) else rebuilt


@dataclasses.dataclass(frozen=True)
class _Batch:
    """A call of `solve_batch`.

    Attributes:
        assemble: Gives one system's inputs from its entries of the batched leaves.
        size: The number of systems.
        orders: Receives the order of the keys in a system's result, which `vmap` would lose.
    """

    f: Callable[..., Any]
    options: Options
    assemble: Assemble
    size: int
    chunk_size: int | None
    progress: bool
    threads: int | None
    orders: list[Any] = dataclasses.field(default_factory=list)

    def solve(self, lanes: list[Any]) -> Solution:
        """Solve on one device: a black box outside `jit` one system at a time, and all else by
        `vmap`."""
        known = not (is_traced((self.assemble(lanes), vars(self.options))) or inside_jit())
        if not (known and self.size and isinstance(self.f, Blackbox)):
            return jax.vmap(self._solve_one)(lanes)
        lanes = list(map(np.asanyarray, lanes))
        systems = [[array[i, ...] for array in lanes] for i in range(self.size)]
        results = threads.in_threads(self._solve_one, systems, self.threads or 1)
        with contextlib.closing(results):
            solutions = list(progress_bar(self.size, results) if self.progress else results)
        if len({jax.tree.structure(solution) for solution in solutions}) > 1:
            solutions = [dataclasses.replace(solution, _warm=None) for solution in solutions]
        return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *solutions)

    def _solve_one(self, lane: list[Any]) -> Solution:
        x0, args, warm = self.assemble(lane)
        options = dataclasses.replace(self.options, warm_start=warm)
        call = prepare(Residual(self.f, options.has_aux), x0, args, options)
        plan, context = call.task.problem.plan, call.context
        numbers = plan.model_size(context.n) + plan.keeps_factors * plan.factors_size
        is_sized = not jax.export.is_symbolic_dim(self.size)
        keep = is_sized and self.size * numbers * context.itemsize <= KEPT_BYTES
        schedule = BatchSchedule(self.chunk_size, keep, self.size if self.progress else None)

        def driver(task: Task) -> Outcome:
            task = task.replace(schedule=schedule)
            return batch.solve(task) if call.in_jit else threads.solve(task, self.threads)

        solution = run_solve(call, driver)
        self.orders[:] = [key_order(solution)]
        return solution if keep else dataclasses.replace(solution, _warm=None)

    def split(self, lanes: list[Any], mesh: Any) -> Solution:
        """Give each device an equal share, padded with copies of the last system."""
        if jax.sharding.get_abstract_mesh().empty:
            # Outside `jax.set_mesh`, the caller's arrays carry no explicit sharding.
            mesh = Mesh(mesh.devices, mesh.axis_names)
        explicit = AxisType.Explicit in mesh.axis_types
        padded = math.ceil(self.size / mesh.size) * mesh.size
        spec = PartitionSpec(mesh.axis_names)

        def place(array: jax.Array, spec: PartitionSpec) -> jax.Array:
            return jax.reshard(array, NamedSharding(mesh, spec)) if explicit else array

        def pad(array: jax.Array) -> jax.Array:
            if padded > self.size:
                array = place(array, PartitionSpec())[np.minimum(np.arange(padded), self.size - 1)]
            return place(array, spec)

        solve = jax.shard_map(self.solve, mesh=mesh, in_specs=spec, out_specs=spec)
        solution = solve([pad(jnp.asarray(array)) for array in lanes])
        if padded == self.size:
            return solution
        return jax.tree.map(lambda a: place(a, PartitionSpec())[: self.size], solution)
