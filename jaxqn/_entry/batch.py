"""`solve_batch`: its axes, and its split between devices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxqn._drivers.progress import progress_bar, require_tqdm
from jaxqn._drivers.sizes import KEPT_BYTES, model_bytes
from jaxqn._drivers.task import Schedule
from jaxqn._entry.arguments import as_tuple, is_array_like, is_numeric
from jaxqn._entry.blackbox import Blackbox
from jaxqn._entry.options import Options
from jaxqn._entry.results import Solution, State, without_factors
from jaxqn._entry.solve import warn_of_failure
from jaxqn._entry.system import System
from jaxqn._plumbing.checks import require_size
from jaxqn._plumbing.layout import as_arrays, broadcast_prefix, namespace
from jaxqn._plumbing.modes import in_plain_modes
from jaxqn._plumbing.pytree import take_leaves
from jaxqn._plumbing.staging import inside_jit, is_traced


@in_plain_modes
def solve_batch(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = (0, 0),
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Solve many systems, as `jax.vmap(solve)` does.

    It adds to `vmap` a choice of the chunk size, a split between devices and a progress bar, and
    drops the learned Jacobians if they are too large. It can be jitted and differentiated.

    Args:
        f: The residual of one system.
        x0: The starts.
        args: Further arguments of f.
        in_axes: The batch axes of the pair (x0, args), as in `jax.vmap`. None shares a value.
        chunk_size: The systems solved at once. None chooses by device and size.
        mesh: Devices to split the batch between, over all axes of the mesh.
        progress: Whether to show a tqdm bar.
        **options: As for `solve`, shared by all systems. `warm_start` may be a batch.

    Returns:
        A `Solution` whose arrays lead with the batch axis.
    """
    checked = Options.of(options)
    if chunk_size is not None:
        require_size("chunk_size", chunk_size)
    if progress:
        require_tqdm()
    inputs, mapped, size = _batch_first(as_arrays(x0, "x0"), args, checked.warm_start, in_axes)
    batch = _Batch(f, checked, mapped, size, chunk_size, progress)
    solution = batch.solve(inputs) if mesh is None or size == 0 else batch.split(inputs, mesh)
    return warn_of_failure(solution)


def _batch_first(x0: Any, args: Any, warm: Any, in_axes: Any) -> tuple[Any, list[bool], int]:
    """Return (x0, args, warm) with batch axes in front, which leaves have one, and its size."""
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
    leaves, structure = jax.tree.flatten(inputs)
    mapped = [axis is not None and not _is_static(a) for a, axis in zip(leaves, axes, strict=True)]
    for i in np.flatnonzero(mapped):
        leaves[i] = np.asarray(leaves[i]) if is_array_like(leaves[i]) else leaves[i]
        if not -np.ndim(leaves[i]) <= axes[i] < np.ndim(leaves[i]):
            raise ValueError(
                f"in_axes asks for axis {axes[i]} of a value with shape {np.shape(leaves[i])}. "
                "Give None as the axis of values that all systems share."
            )
        leaves[i] = namespace(leaves[i]).moveaxis(leaves[i], axes[i], 0)
    sizes = {len(leaves[i]) for i in np.flatnonzero(mapped)}
    if len(sizes) != 1:
        raise ValueError(f"solve_batch needs batch axes of one size, got sizes {sorted(sizes)}.")
    return jax.tree.unflatten(structure, leaves), mapped, sizes.pop()


def _is_static(leaf: Any) -> bool:
    return not (is_numeric(leaf) or is_array_like(leaf) or isinstance(leaf, int))


@dataclasses.dataclass(frozen=True)
class _Batch:
    f: Callable[..., Any]
    options: Options
    mapped: list[bool]
    size: int
    chunk_size: int | None
    progress: bool

    def solve(self, inputs: Any) -> Solution:
        """Solve on one device."""
        lanes, assemble = take_leaves(inputs, self.mapped)
        known = not (is_traced((inputs, vars(self.options))) or inside_jit())
        if not (known and self.size and isinstance(self.f, Blackbox)):
            return jax.vmap(lambda lane: self._solve_one(*assemble(lane)))(lanes)
        lanes, systems = jax.tree.map(np.asarray, lanes), range(self.size)
        solutions = [
            self._solve_one(*assemble([np.asarray(array[i]) for array in lanes]))
            for i in (progress_bar(self.size, systems) if self.progress else systems)
        ]
        if len({jax.tree.structure(solution) for solution in solutions}) > 1:
            solutions = [without_factors(solution) for solution in solutions]
        return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *solutions)

    def _solve_one(self, x0: Any, args: Any, warm: Any) -> Solution:
        system = System(self.f, x0, args, dataclasses.replace(self.options, warm_start=warm))
        keep = self.size * model_bytes(system.task) <= KEPT_BYTES
        solution = system.solve(
            Schedule(self.chunk_size, keep, self.size if self.progress else None)
        )
        return solution if keep else dataclasses.replace(solution, _warm=None)

    def split(self, inputs: Any, mesh: Mesh) -> Solution:
        """Give each device an equal share, padded with copies of the last system."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
        if jax.sharding.get_abstract_mesh().empty:
            # Outside `jax.set_mesh`, the caller's arrays carry no explicit sharding.
            mesh = Mesh(mesh.devices, mesh.axis_names)
        explicit = AxisType.Explicit in mesh.axis_types
        lanes, assemble = take_leaves(inputs, self.mapped)
        padded = math.ceil(self.size / mesh.size) * mesh.size
        spec = PartitionSpec(mesh.axis_names)

        def place(array: jax.Array, spec: PartitionSpec) -> jax.Array:
            return jax.reshard(array, NamedSharding(mesh, spec)) if explicit else array

        def pad(array: jax.Array) -> jax.Array:
            if padded > self.size:
                array = place(array, PartitionSpec())[np.minimum(np.arange(padded), self.size - 1)]
            return place(array, spec)

        solve = jax.shard_map(
            lambda lanes: self.solve(assemble(lanes)), mesh=mesh, in_specs=spec, out_specs=spec
        )
        solution = solve([pad(jnp.asarray(array)) for array in lanes])
        if padded == self.size:
            return solution
        return jax.tree.map(lambda a: place(a, PartitionSpec())[: self.size], solution)
