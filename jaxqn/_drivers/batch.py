"""The driver for a batch, which `jax.vmap` of a solve turns into.

A plain `vmap` would hold the matrices of all systems at once, and make every system wait for the
hardest. Instead, the batch is worked through in three units of bounded size:

- A *block* is the part of the batch whose results are held in the cache together.
- A *chunk* is the part of a block whose systems run the first stage side by side.
- A *group* is the part of a block's remaining systems that go through the careful solver together.
  On a CPU that is a single system.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers import batch_progress, loop, quick
from jaxqn._drivers.batch_sizes import sizes_for
from jaxqn._drivers.handover import Handover
from jaxqn._drivers.side_by_side import side_by_side
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.pytree import take_leaves
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.status import Status

# The result of a first stage. A search passes on a `Handover` too.
_Stop = tuple[Outcome, Handover | None]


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

    def solve_chunk(chunk: tuple[list[Array], Array], _: Array) -> _Stop:
        rows, indices = chunk
        return _first_stage(assemble(rows), mapped, is_padding=indices >= size)

    def solve_block(rows: list[Array], indices: Array) -> Outcome:
        outcome, handover = chunks.map_chunks(solve_chunk, (rows, indices), sizes.chunk)
        if task.problem.strategy._hands_over:
            is_left = outcome.running & (indices < size)
            outcome = _finish(assemble(rows), mapped, (outcome, handover), is_left, sizes.group)
        if total is not None:
            batch_progress.report(jnp.minimum(indices[-1] + 1, size), size, total, outcome.status)
        return outcome

    return chunks.map_chunks(solve_block, rows, sizes.block)


def _first_stage(task: Task, mapped: tuple[bool, ...], is_padding: Array) -> _Stop:
    """Run the first stage on a chunk. Some of its lanes may only fill it up."""
    if task.problem.plan.quick:
        return side_by_side(
            task,
            mapped,
            None,
            lambda task, _: quick.begin(task),
            quick.drive,
            lambda _, o: (o, None),
        )

    def begin(task: Task, is_padding: Array) -> Solver:
        solver = task.solver()
        return solver.replace(iterate=solver.iterate.enter(Status.SUCCESS, is_padding))

    def end(task: Task, solver: Solver) -> _Stop:
        return task.outcome(solver), Handover.of(solver)

    return side_by_side(task, mapped, is_padding, begin, loop.drive, end)


def _finish(
    task: Task, mapped: tuple[bool, ...], stop: _Stop, is_left: Array, group: int
) -> Outcome:
    """Give the systems of a block that are left to the careful solver, a `group` at a time."""
    rows, assemble = take_leaves(task, mapped)

    def finish_one(row: list[Array], outcome: Outcome, handover: Handover | None) -> Outcome:
        return loop.finish(assemble(row), outcome, handover, vmapped=group > 1)

    def finish_group(old: Outcome, part: tuple[list[Array], Handover | None], _: Array) -> Outcome:
        inputs = part[0], old, part[1]
        if group > 1:
            return jax.vmap(finish_one)(*inputs)
        return jax.tree.map(lambda a: a[None], finish_one(*jax.tree.map(lambda a: a[0], inputs)))

    return chunks.update_in_chunks(finish_group, stop[0], (rows, stop[1]), is_left, group)
