"""How many systems of a batch are at work at once."""

import math
from typing import NamedTuple

from jaxqn._drivers.task import Task
from jaxqn._linalg.vectors import TINY
from jaxqn._plumbing.chunks import equal_parts, lanes_that_fit, on_cpu
from jaxqn._sparse.factors import numbers_held

# On a CPU, fewer lanes than these leave the vector units idle, and more leave its fastest cache.
# The keys are the most unknowns for each number.
_LANES = {4: 64, 8: 48, 16: 40}
# With more, the lanes take an odd number of vector registers. Were the rows of B a multiple of
# 4 KiB apart, they would push each other out of that cache.
_LANE_BYTES = 7 * 32
# The matrices B of a chunk of larger systems take this much, which fits its second cache.
_CACHED_BYTES = 2**19
# A block of this many systems stays in the cache, and still gathers enough that need the fallback.
_CPU_BLOCK = 16_384
# Vectors in the state of a search, and matrices in that of a fallback with its working copies.
_VECTORS, _MATRICES = 16, 8
# A progress bar moves at least this often.
_REPORTS = 50
# A result holds its learned Jacobians, for warm starts, if together they take no more than this.
KEPT_BYTES = 2**28


class Sizes(NamedTuple):
    """The systems in a block, in a chunk of its search and in a group of its fallback.

    Blocks are `apart` if XLA must not merge their kernels, which pays only for tiny systems.
    """

    block: int
    chunk: int
    group: int
    apart: bool


def model_bytes(task: Task) -> int:
    """Return the size of one system's Jacobian approximation."""
    n, plan = task.x0.shape[-1], task.problem.plan
    return n * (n if plan.storage == "dense" else 2 * plan.capacity) * task.x0.dtype.itemsize


def factor_bytes(task: Task) -> int:
    """Return the size of one system's sparse factors."""
    sparsity = task.problem.plan.sparsity
    return 0 if sparsity is None else numbers_held(sparsity) * task.x0.dtype.itemsize


def sizes_for(task: Task, size: int) -> Sizes:
    n, schedule = task.x0.shape[-1], task.schedule
    vector = n * task.x0.dtype.itemsize
    searching = model_bytes(task) + _VECTORS * vector
    sparsity, dense = task.problem.plan.sparsity, task.problem.plan.storage in ("dense", "mixed")
    falling_back = searching + (_MATRICES * n * vector if dense else 2 * searching)
    falling_back += 2 * factor_bytes(task)
    if task.function is not None and task.function.program.callbacks:
        chunk = 1  # Callbacks run one by one anyway, and a finished lane must not call again.
    elif schedule.chunk is not None:
        chunk = schedule.chunk
    elif task.is_small and on_cpu():
        fewest = _LANE_BYTES // task.x0.dtype.itemsize
        chunk = next((lanes for most, lanes in _LANES.items() if n <= most), fewest)
    elif task.problem.plan.storage == "dense" and on_cpu():
        chunk = max(_CACHED_BYTES // model_bytes(task), 1)
    else:
        chunk = equal_parts(
            size, lanes_that_fit(searching if task.strategy._search else falling_back)
        )
    chunk = min(chunk, size)
    most = lanes_that_fit(searching if schedule.keep_models else _VECTORS * vector)
    most = min(most, _CPU_BLOCK) if on_cpu() else most
    if schedule.progress is not None:
        most = min(most, size // _REPORTS)
    block = chunk * equal_parts(math.ceil(size / chunk), max(most // chunk, 1))
    # Systems that took turns with SuperLU would push each other's factors off the host.
    alone = sparsity is not None and sparsity.superlu == "always"
    group = 1 if alone else min(chunk, lanes_that_fit(falling_back))
    return Sizes(block, chunk, group, apart=n > TINY)
