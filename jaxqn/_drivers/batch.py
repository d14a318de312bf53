"""The driver for a batch: the compiled loop, on a chunk of systems side by side.

A block of systems searches chunk by chunk. Those that got stuck are then gathered, and go through
the fallback in groups. Blocks, chunks and groups all have bounded sizes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Monitor
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point
from jaxqn._core.status import Status
from jaxqn._drivers import loop, progress
from jaxqn._drivers.task import Outcome, Task
from jaxqn._plumbing import chunks
from jaxqn._plumbing.control import count_up
from jaxqn._plumbing.fusion import row_major
from jaxqn._plumbing.one_kernel import one_kernel
from jaxqn._plumbing.pytree import Record, take_leaves
from jaxqn._plumbing.sharding import vary, varying_axes
from jaxqn._plumbing.staging import Staged
from jaxqn._solver.solver import Solver
from jaxqn._stages.start import at_start

# The entries of all the matrices B in a chunk of small systems on a CPU: few enough for its fastest cache. The
# most lanes are enough to hide the launches of kernels, and the fewest fill its vector units.
_CACHED_ENTRIES, _MOST_LANES, _FEWEST_LANES = 4096, 256, 16
# A block of this many systems stays in the cache, and still gathers enough that need the fallback.
_CPU_BLOCK = 16_384
# Vectors in the state of a search, and matrices in that of a fallback with its working copies.
_VECTORS, _MATRICES = 16, 8
# A progress bar moves at least this often.
_REPORTS = 50


class _Handover(Record):
    """The result so far, and what else the fallback cannot work out for itself."""

    outcome: Outcome
    start_f: Array
    start_aux: Any
    monitor: Monitor | None

    @staticmethod
    def of(task: Task, solver: Solver) -> "_Handover":
        it, outcome = solver.iterate, Outcome.final(solver)
        outcome = outcome if task.schedule.keep_models else outcome.replace(warm=None)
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
        return solver.replace(iterate=it.entering(Phase.STUCK)).fallback_only(
            problem, task.strategy
        )


def model_bytes(task: Task, n: int) -> int:
    """Return the size of one system's Jacobian approximation."""
    plan = task.problem.plan
    return n * (n if plan.storage == "dense" else 2 * plan.capacity) * task.x0.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class _Batch:
    """A task, and which of its leaves lead with the batch axis."""

    task: Task
    mapped: tuple[bool, ...]

    @property
    def n(self) -> int:
        return self.task.x0.shape[-1]

    def sizes(self, size: int) -> tuple[int, int, int]:
        """Return the systems in a block, in a chunk and in a group."""
        task, n, schedule = self.task, self.n, self.task.schedule
        vector = n * task.x0.dtype.itemsize
        searching = model_bytes(task, n) + _VECTORS * vector
        limited = task.problem.plan.storage == "limited"
        falling_back = searching + (2 * searching if limited else _MATRICES * n * vector)
        chunk = chunks.lanes_that_fit(searching if task.strategy._search else falling_back)
        if self.task.is_small and chunks.on_cpu():
            chunk = 2 ** int(
                math.log2(min(max(_CACHED_ENTRIES / n**2, _FEWEST_LANES), _MOST_LANES))
            )
        else:
            chunk = chunks.equal_parts(size, chunk)
        chunk = min(schedule.chunk or chunk, size)
        if task.function is not None and task.function.program.callbacks:
            chunk = 1  # Callbacks run one by one anyway, and a finished lane must not call again.
        most = chunks.lanes_that_fit(searching if schedule.keep_models else _VECTORS * vector)
        most = min(most, _CPU_BLOCK) if chunks.on_cpu() else most
        if schedule.progress is not None:
            most = min(most, size // _REPORTS)
        block = chunk * chunks.equal_parts(math.ceil(size / chunk), max(most // chunk, 1))
        return block, chunk, min(chunk, chunks.lanes_that_fit(falling_back))

    def side_by_side(
        self, begin: Callable[[Task, Any], Solver], rows: list[Array], extras: Any
    ) -> _Handover:
        """Drive the solver `begin(task, extra)` of each system. Arrays lead with the systems."""
        assemble = take_leaves(self.task, self.mapped)[1]

        def started(row: list[Array], extra: Any) -> Solver:
            return vary(begin(assemble(row), extra), varying_axes(rows))

        def alone(row: list[Array], extra: Any) -> _Handover:
            return _Handover.of(self.task, loop.drive(assemble(row), started(row, extra)))

        if len(rows[0]) == 1:
            result = alone(*jax.tree.map(lambda a: a[0], (rows, extras)))
            return jax.tree.map(lambda a: a[None], result)
        if not self.task.is_small:
            return jax.vmap(alone)(rows, extras)

        def together(task: Task, extras: Any) -> _Handover:
            rows = take_leaves(task, self.mapped)[0]
            solver = jax.vmap(started, -1, -1)(*jax.tree.map(_lanes_last, (rows, extras)))
            solver = loop.drive(self._with_lanes_last(task, len(rows[0])), solver)
            kept = jax.vmap(functools.partial(_Handover.of, self.task), -1, -1)(solver)
            return jax.tree.map(lambda a: jnp.moveaxis(row_major(a), -1, 0), kept)

        return one_kernel(together, assemble(rows), extras)

    def _with_lanes_last(self, task: Task, lanes: int) -> Task:
        flags = iter(self.mapped)

        def convert(node: Any) -> Any:
            if not isinstance(node, Staged):
                if next(flags):
                    return _lanes_last(node)
                return (
                    jnp.broadcast_to(node[..., None], (*node.shape, lanes)) if node.ndim else node
                )
            leaves, structure = jax.tree.flatten(node)
            # A matrix of each system stays in one piece, as the library for products wants it.
            axes = tuple((-1 if a.ndim <= 2 else 0) if next(flags) else None for a in leaves)
            leaves = [_lanes_last(a) if i == -1 else a for a, i in zip(leaves, axes, strict=True)]
            return jax.tree.unflatten(structure, leaves).replace(lane_axes=axes)

        return jax.tree.map(convert, task, is_leaf=lambda node: isinstance(node, Staged))

    def solve(self) -> Outcome:
        rows = take_leaves(self.task, self.mapped)[0]
        size, total = len(rows[0]), self.task.schedule.progress
        block, chunk, group = self.sizes(size)

        def begin(task: Task, index: Array) -> Solver:
            solver = task.solver()
            return solver.replace(iterate=solver.iterate.entering(Status.SUCCESS, index >= size))

        def solve_block(rows: list[Array], index: Array) -> Outcome:
            kept = chunks.map_chunks(
                lambda part, _: self.side_by_side(begin, *part), (rows, index), chunk
            )
            if self.task.has_fallback:
                kept = self._fall_back(rows, kept, group)
            if total is not None:
                progress.report(jnp.minimum(index[-1] + 1, size), size, total, kept.outcome.status)
            return kept.outcome

        return chunks.map_chunks(solve_block, rows, block)

    def _fall_back(self, rows: list[Array], kept: _Handover, group: int) -> _Handover:
        size = len(rows[0])
        position, offsets = jnp.arange(size, dtype=jnp.int32), jnp.arange(group, dtype=jnp.int32)

        def resumed(task: Task, extra: tuple[_Handover, Array]) -> Solver:
            solver = extra[0].resumed(task)
            return solver.replace(iterate=solver.iterate.entering(Status.SUCCESS, extra[1] >= size))

        def solve_group(_: Array, kept: _Handover) -> _Handover:
            # The first systems that still run, and then indices beyond the end.
            running = kept.outcome.running
            rank = jnp.where(running, jnp.cumsum(running, dtype=jnp.int32) - 1, group)
            chosen = (size + offsets).at[rank].set(position, mode="drop")
            part = jax.tree.map(lambda a: jnp.take(a, chosen, axis=0, mode="clip"), (rows, kept))
            done = self.side_by_side(resumed, part[0], (part[1], chosen))
            return jax.tree.map(lambda a, new: a.at[chosen].set(new, mode="drop"), kept, done)

        stuck = jnp.sum(kept.outcome.running, dtype=jnp.int32)
        return count_up((stuck + group - 1) // group, solve_group, kept)


def _lanes_last(array: Array) -> Array:
    return row_major(jnp.moveaxis(array, 0, -1))


def _alone(task: Task, vmapped: bool = False) -> Outcome:
    outcome = loop.solve(task, vmapped=vmapped)
    return outcome if task.schedule.keep_models else outcome.replace(warm=None)


def _together(task: Task, mapped: tuple[bool, ...]) -> Outcome:
    if chunks.is_sharded(task) or not len(take_leaves(task, mapped)[0][0]):
        return chunks.plain_vmap(functools.partial(_alone, vmapped=True))(task, mapped)
    return _Batch(task, mapped).solve()


@jax.jit
def solve(task: Task) -> Outcome:
    """Solve a task that has no tangents. Under `vmap` this is the driver for a batch."""
    return chunks.with_batch_rule(_alone, _together)(task)
