"""The driver for a batch: the compiled loop, on a chunk of systems side by side.

A block of systems searches chunk by chunk. Those that got stuck are then gathered, and go through
the fallback in groups. Blocks, chunks and groups all have bounded sizes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._drivers import batch_progress, loop
from jaxqn._drivers.batch_sizes import sizes_for
from jaxqn._drivers.side_by_side import side_by_side
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.loops import fori_loop, if_any
from jaxqn._jax.pytree import Record, take_leaves
from jaxqn._solver.solver import Solver
from jaxqn._solver.start import at_start
from jaxqn._solver.state.iterate import ConvergenceMonitor
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.status import Status


class _Handover(Record):
    """The result so far, and what else the fallback cannot work out for itself."""

    outcome: Outcome
    start_f: Array
    start_aux: Any
    monitor: ConvergenceMonitor | None

    @staticmethod
    def of(task: Task, solver: Solver) -> "_Handover":
        it, outcome = solver.iterate, task.outcome(solver)
        return _Handover(outcome, it.start.f, it.start.aux, it.monitor)

    def resumed(self, task: Task) -> Solver:
        result, problem = self.outcome, task.problem
        solver = task.replace(warm=result.warm).solver()
        start = Point.at(solver.iterate.query, self.start_f, self.start_aux)
        it = at_start(problem, solver.iterate, start).replace(
            best=Point.at(result.x, result.f, result.aux),
            num_steps=result.num_steps,
            num_evals=result.num_evals,
            num_jacobians=result.num_jacobians,
            monitor=self.monitor,
            trace=result.trace,
        )
        return solver.replace(iterate=it).fallback_only(problem)


def _solve_batch(task: Task, mapped: tuple[bool, ...]) -> Outcome:
    rows, assemble = take_leaves(task, mapped)
    size, total = len(rows[0]), task.schedule.progress
    sizes, end = sizes_for(task, size), functools.partial(_Handover.of, task)

    def begin(task: Task, index: Array) -> Solver:
        return _finish_padding(index >= size, task.solver())

    def search(part: tuple[list[Array], Array], _: Array) -> _Handover:
        return side_by_side(assemble(part[0]), mapped, part[1], begin, end)

    def solve_block(rows: list[Array], index: Array) -> Outcome:
        kept = chunks.map_chunks(search, (rows, index), sizes.chunk)
        if task.problem.strategy._has_fallback:
            kept = _fall_back(assemble(rows), mapped, kept, sizes.group)
        if total is not None:
            batch_progress.report(
                jnp.minimum(index[-1] + 1, size), size, total, kept.outcome.status
            )
        return kept.outcome

    return chunks.map_chunks(solve_block, rows, sizes.block, sizes.apart)


def _fall_back(task: Task, mapped: tuple[bool, ...], kept: _Handover, group: int) -> _Handover:
    """Finish the systems of a block that are stuck."""
    rows, assemble = take_leaves(task, mapped)
    size, end = len(rows[0]), functools.partial(_Handover.of, task)
    running = kept.outcome.running

    def stuck_first(beyond: Array) -> Array:
        rank = jnp.where(running, jnp.cumsum(running, dtype=jnp.int32) - 1, len(beyond))
        return beyond.at[rank].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    # The systems that still run, and then an index beyond the end.
    order = if_any(running, stuck_first, jnp.full(size + -size % group, size, jnp.int32))

    def begin(task: Task, extra: tuple[_Handover, Array]) -> Solver:
        return _finish_padding(extra[1] >= size, extra[0].resumed(task))

    def solve_group(number: Array, kept: _Handover) -> _Handover:
        chosen = lax.dynamic_slice_in_dim(order, number * group, group)
        part = jax.tree.map(lambda a: jnp.take(a, chosen, axis=0, mode="clip"), (rows, kept))
        done = side_by_side(assemble(part[0]), mapped, (part[1], chosen), begin, end)
        return jax.tree.map(lambda a, new: a.at[chosen].set(new, mode="drop"), kept, done)

    stuck = jnp.sum(running, dtype=jnp.int32)
    return fori_loop((stuck + group - 1) // group, solve_group, kept)


def _finish_padding(spare: Array, solver: Solver) -> Solver:
    """A lane that only fills up a chunk or group has nothing to solve."""
    return solver.replace(iterate=solver.iterate.entering(Status.SUCCESS, spare))


def _vmap_rule(task: Task, mapped: tuple[bool, ...]) -> Outcome:
    flags = jax.tree.unflatten(jax.tree.structure(task), mapped).function
    if task.function and task.function.program.batch_sensitive:
        leaves = take_leaves(task.function, jax.tree.leaves(flags))[0]
        if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise ValueError(
                "f draws from an rbg key that differs between systems, so under vmap its numbers "
                "depend on the batch. Use threefry keys, or draw outside f and pass the numbers."
            )
    if chunks.is_sharded(task) or not len(take_leaves(task, mapped)[0][0]):
        return chunks.plain_vmap(functools.partial(loop.solve, vmapped=True))(task, mapped)
    return _solve_batch(task, mapped)


@bounded_jit
def solve(task: Task) -> Outcome:
    """Solve a task that has no tangents. Under `vmap` this is the driver for a batch."""
    return chunks.with_batch_rule(loop.solve, _vmap_rule)(task)
