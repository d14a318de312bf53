"""A batch on several CPU cores, outside `jit`.

A compiled batch of small systems uses a single core. So the batch is cut into pieces, and threads
call one compiled program on them. The pieces do not depend on the number of threads, and so neither
do the results.
"""

import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxqn._drivers import batch
from jaxqn._drivers.batch_progress import progress_bar
from jaxqn._drivers.task import BatchSchedule, Outcome, Task
from jaxqn._jax import chunks
from jaxqn._jax.caches import LruCache
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.thread_settings import with_present_settings
from jaxqn._jax.tracing.traced_function import TracedFunction, inside_jit, is_traced
from jaxqn._jax.xla.platforms import expects_cpu

T = TypeVar("T")
# The unknowns in all systems of a piece. It then takes some milliseconds, far more than a call
# does.
_ENTRIES = 2**15
# JAX adopts an array with this alignment without a copy.
_ALIGNMENT = 64
_programs = LruCache(32)


def in_threads(
    function: Callable[[Any], T], items: Sequence[Any], threads: int
) -> Generator[T, None, None]:
    """Yield `function(item)` for each item, in their order, computed by a pool of `threads`.

    An error or an interrupt cancels the items that have not begun.
    """

    if threads == 1:
        yield from map(function, items)
        return
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield from pool.map(with_present_settings(function), items)
    finally:
        pool.shutdown(cancel_futures=True)


def solve(task: Task, threads: int | None) -> Outcome:
    """Solve as `batch.solve` does.

    Under `vmap`, use this many `threads`, or with None one a core.
    """
    function = custom_vmap(lambda task: batch.solve(task))

    @function.def_vmap
    def rule(size: int, flags: list[Any], task: Task) -> tuple[Outcome, Any]:
        return chunks.all_batched(_solve_in_pieces(threads, task, tuple(jax.tree.leaves(flags))))

    return function(task)


def _solve_in_pieces(threads: int | None, task: Task, mapped: tuple[bool, ...]) -> Outcome:
    """Solve a batch in threads if its values are known, it is large enough, and it is on a CPU."""
    if is_traced(task) or inside_jit() or chunks.is_sharded(task):
        return chunks.plain_vmap(batch.solve)(task, mapped)
    rows, sparsity = take_leaves(task, mapped)[0], task.problem.plan.sparsity
    size, most = len(rows[0]), max(_ENTRIES // task.x0.shape[-1], task.schedule.chunk or 1)
    if task.callbacks:
        # The user's Python may not be safe in threads.
        most = 1 if threads and threads > 1 else size
    fits = expects_cpu() and not (sparsity and sparsity.superlu == "always")
    # The pieces are joined in NumPy, which has no dtype for PRNG keys.
    aux = jax.tree.leaves(jax.eval_shape(cast(TracedFunction, task.function).zero_output)[1])
    fits = fits and not any(jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in aux)
    if size <= most or not fits:
        return chunks.plain_vmap(batch.solve)(task, mapped)

    total, length = task.schedule.progress, chunks.balanced_length(size, most)
    quiet = BatchSchedule(task.schedule.chunk, task.schedule.keep_models)
    leaves, structure = jax.tree.flatten(jax.device_put(task.replace(schedule=quiet)))

    def piece(first: Any, leaves: list[Any]) -> Outcome:
        rows, assemble = take_leaves(jax.tree.unflatten(structure, leaves), mapped)
        part = [lax.dynamic_slice_in_dim(row, first, length) for row in rows]
        return chunks.plain_vmap(batch.solve)(assemble(part), mapped)

    key = structure, mapped, length, tuple((jax.typeof(a), a.sharding) for a in leaves)
    program = _programs.get(key, lambda: jax.jit(piece).lower(np.int32(0), leaves).compile())
    results = jax.tree.map(
        lambda a: _aligned_empty((size, *a.shape[1:]), a.dtype), program.out_info
    )

    def run(first: int) -> int:
        """Solve the systems from `first` on, and return how many new results that gave.

        The last piece overlaps the one before, so that it has the same length and the same program.
        """
        start = min(first, size - length)
        parts = jax.tree.leaves(program(np.int32(start), leaves))
        for whole, part in zip(jax.tree.leaves(results), parts, strict=True):
            whole[first : start + length] = np.asarray(part)[first - start :]
        return start + length - first

    counts = contextlib.closing(in_threads(run, range(0, size, length), threads or _cores()))
    with counts as done, progress_bar(total) if total else contextlib.nullcontext() as bar:
        for count in done:
            if bar is not None:
                bar.update(count)
    device = next((a.device for a in leaves if a.committed), None)
    return jax.device_put(results, device, may_alias=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array that JAX can adopt without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
