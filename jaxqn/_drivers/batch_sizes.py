"""How many systems of a batch are at work at once."""

import math
from typing import NamedTuple

from jaxqn._drivers.task import Task
from jaxqn._jax.chunks import balanced_length, lanes_that_fit, on_cpu
from jaxqn._linalg.vectors import UNROLLED_SIZE

# On a CPU, fewer lanes leave the vector units idle, and more leave its fastest cache. With
# under four unknowns, more of them fit.
_LANES, _FEW_UNKNOWNS = 56, 16
# With more unknowns, the lanes take an odd number of vector registers. Were the rows of B a
# multiple of 4 KiB apart, they would push each other out of that cache.
_LANE_BYTES = 7 * 32
# The matrices B of a chunk of larger systems take this much, which fits its second cache.
_CACHED_BYTES = 2**19
# A block of this many systems stays in the cache, and still gathers enough that need the fallback.
_CPU_BLOCK = 16_384
# Vectors in the state of a search, and matrices in that of a fallback with its working copies.
_VECTORS, _MATRICES = 16, 8
# A progress bar moves at least this often.
_REPORTS = 50


class BatchSizes(NamedTuple):
    """The systems in a block, in a chunk of its search and in a group of its fallback.

    Blocks are `apart` if XLA must not merge their kernels. Merging pays for tiny systems only.
    """

    block: int
    chunk: int
    group: int
    apart: bool


def sizes_for(task: Task, size: int) -> BatchSizes:
    n, schedule, plan, itemsize = (
        task.x0.shape[-1],
        task.schedule,
        task.problem.plan,
        task.x0.dtype.itemsize,
    )
    vector, model = n * itemsize, plan.model_size(n) * itemsize
    searching = model + _VECTORS * vector
    sparsity, dense = plan.sparsity, plan.storage in ("dense", "mixed")
    falling_back = searching + (_MATRICES * n * vector if dense else 2 * searching)
    falling_back += 2 * plan.factors_size * itemsize
    if task.function is not None and task.function.program.callbacks:
        chunk = 1  # Callbacks run one by one anyway, and a finished lane must not call again.
    elif schedule.chunk is not None:
        chunk = schedule.chunk
    elif task.is_small and on_cpu():
        chunk = _LANES * max(4 // n, 1) if n <= _FEW_UNKNOWNS else _LANE_BYTES // itemsize
    elif plan.storage == "dense" and on_cpu():
        chunk = max(_CACHED_BYTES // model, 1)
    else:
        chunk = balanced_length(
            size, lanes_that_fit(searching if task.problem.strategy._search else falling_back)
        )
    chunk = min(chunk, size)
    most = lanes_that_fit(searching if schedule.keep_models else _VECTORS * vector)
    most = min(most, _CPU_BLOCK) if on_cpu() else most
    if schedule.progress is not None:
        most = min(most, size // _REPORTS)
    block = chunk * balanced_length(math.ceil(size / chunk), max(most // chunk, 1))
    # Systems that took turns with SuperLU would push each other's factors off the host.
    alone = sparsity is not None and sparsity.superlu == "always"
    group = 1 if alone else min(chunk, lanes_that_fit(falling_back))
    return BatchSizes(block, chunk, group, apart=n > UNROLLED_SIZE)
