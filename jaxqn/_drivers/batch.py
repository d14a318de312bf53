"""The driver for a batch, which `jax.vmap` of a solve turns into.

A plain `vmap` would hold the matrices of all systems at once, and make every system wait for the
hardest. Instead, the batch is worked through in three units of bounded size:

- A *block* is the part of the batch whose results are held in the cache together.
- A *chunk* is the part of a block whose systems run their searches side by side.
- A *group* is the part of a block's stuck systems that run the fallback side by side.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers import batch_progress, loop
from jaxqn._drivers.batch_sizes import sizes_for
from jaxqn._drivers.handover import Handover
from jaxqn._drivers.side_by_side import side_by_side
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.pytree import take_leaves
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.status import Status


@bounded_jit
def solve(task: Task) -> Outcome:
    """Solve a task that has no tangents. Under `vmap`, this becomes the driver for a batch."""
    return chunks.with_batch_rule(loop.solve, _vmap_rule)(task)


def _vmap_rule(task: Task, mapped: tuple[bool, ...]) -> Outcome:
    """Solve a batch.

    The leaves of `task` that are `mapped` have the systems on their first axis.
    """
    flags = jax.tree.unflatten(jax.tree.structure(task), mapped).function
    if task.function and task.function.program.batch_sensitive:
        leaves = take_leaves(task.function, jax.tree.leaves(flags))[0]
        if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise ValueError(
                "f draws from an rbg key that differs between systems, so under vmap its numbers "
                "depend on the batch. Use threefry keys, or draw outside f and pass the numbers."
            )
    if chunks.must_stay_whole(task) or not len(take_leaves(task, mapped)[0][0]):
        return chunks.plain_vmap(functools.partial(loop.solve, vmapped=True))(task, mapped)
    return _solve_in_blocks(task, mapped)


def _solve_in_blocks(task: Task, mapped: tuple[bool, ...]) -> Outcome:
    rows, assemble = take_leaves(task, mapped)
    size, total = len(rows[0]), task.schedule.progress
    sizes = sizes_for(task, size)

    def begin(task: Task, index: Array) -> Solver:
        return _finish_padding(index >= size, task.solver())

    def end(task: Task, solver: Solver) -> tuple[Outcome, Handover]:
        return task.outcome(solver), Handover.of(solver)

    def search(chunk: tuple[list[Array], Array], _: Array) -> tuple[Outcome, Handover]:
        rows, indices = chunk
        return side_by_side(assemble(rows), mapped, indices, begin, end)

    def solve_block(rows: list[Array], indices: Array) -> Outcome:
        outcome, handover = chunks.map_chunks(search, (rows, indices), sizes.chunk)
        if task.problem.strategy._hands_over:
            outcome = _fall_back(assemble(rows), mapped, outcome, handover, sizes.group)
        if total is not None:
            batch_progress.report(jnp.minimum(indices[-1] + 1, size), size, total, outcome.status)
        return outcome

    return chunks.map_chunks(solve_block, rows, sizes.block, sizes.apart)


def _fall_back(
    task: Task, mapped: tuple[bool, ...], outcome: Outcome, handover: Handover, group: int
) -> Outcome:
    """Finish those systems of a block that are stuck, a `group` of them at a time."""
    rows, assemble = take_leaves(task, mapped)

    def begin(task: Task, inputs: tuple[Outcome, Handover, Array]) -> Solver:
        outcome, handover, index = inputs
        return _finish_padding(index >= len(rows[0]), handover.resume(task, outcome))

    def solve_group(old: Outcome, part: tuple[list[Array], Handover], indices: Array) -> Outcome:
        rows, handover = part
        return side_by_side(assemble(rows), mapped, (old, handover, indices), begin, Task.outcome)

    return chunks.update_in_chunks(solve_group, outcome, (rows, handover), outcome.running, group)


def _finish_padding(is_padding: Array, solver: Solver) -> Solver:
    """End the solve at once in a lane that only fills up a chunk or a group."""
    return solver.replace(iterate=solver.iterate.enter(Status.SUCCESS, is_padding))
