"""How many systems of a batch are worked on at once. `batch.py` explains the three units.

The sizes for a CPU were chosen by timing, and follow the sizes of its caches.
"""

import math
from typing import NamedTuple

from jaxqn._drivers.task import Task
from jaxqn._jax.chunks import balanced_length, lanes_that_fit
from jaxqn._jax.xla.platforms import for_cpu

# The lanes of a chunk on a CPU, with up to this many unknowns. Fewer leave the vector units idle,
# and more overflow the first-level cache. With one or two unknowns, four times or twice as many
# fit.
_LANES, _FEW_UNKNOWNS = 56, 16
# With more unknowns, the lanes fill an odd number of 32-byte vector registers. If the rows of B
# were a multiple of 4 KiB apart, they would push each other out of that cache.
_LANE_BYTES = 7 * 32
# For systems too large for lanes, the matrices B of a chunk fit into this much second-level cache.
_CACHED_BYTES = 2**19
# The results of this many systems stay in the cache until the careful solver has seen to them.
_CPU_BLOCK = 16_384
# About how many vectors a search holds, and how many matrices a fallback with its working copies.
_VECTORS, _MATRICES = 16, 8
# The lanes of the quick stage with up to this many unknowns. Its state is smaller than a search's.
_QUICK_LANES, _QUICK_UNKNOWNS = 128, 4
# On an accelerator, a group holds at most this many systems, since each waits for the hardest.
_GROUP = 64
# A progress bar moves at least this many times, once after each block.
_REPORTS = 50


class BatchSizes(NamedTuple):
    """The numbers of systems in a block, in a chunk and in a group."""

    block: int
    chunk: int
    group: int


def sizes_for(task: Task, size: int) -> BatchSizes:
    """Choose the sizes for a batch of `size` systems like the one in `task`."""
    n, itemsize = task.x0.shape[-1], task.x0.dtype.itemsize
    schedule, plan = task.schedule, task.problem.plan
    # The bytes for each system: of a vector, of B, of a search and of a fallback.
    vector, model = n * itemsize, plan.model_size(n) * itemsize
    searching = model + _VECTORS * vector
    sparsity, dense = plan.sparsity, plan.storage in ("dense", "mixed")
    falling_back = searching + (_MATRICES * n * vector if dense else 2 * searching)
    falling_back += 2 * plan.factors_size * itemsize
    if task.function is not None and task.function.program.callbacks:
        chunk = 1  # Callbacks run one by one anyway, and a finished lane must not call again.
    elif schedule.chunk is not None:
        chunk = schedule.chunk
    elif plan.quick and n <= _QUICK_UNKNOWNS and for_cpu():
        chunk = _QUICK_LANES
    elif task.is_small and for_cpu():
        chunk = _LANES * max(4 // n, 1) if n <= _FEW_UNKNOWNS else _LANE_BYTES // itemsize
    elif plan.storage == "dense" and for_cpu():
        chunk = max(_CACHED_BYTES // model, 1)
    else:
        chunk = balanced_length(
            size, lanes_that_fit(searching if task.problem.strategy._has_search else falling_back)
        )
    chunk = min(chunk, size)
    most = lanes_that_fit(searching if schedule.keep_models else _VECTORS * vector)
    most = min(most, _CPU_BLOCK) if for_cpu() else most
    if schedule.progress is not None:
        most = min(most, size // _REPORTS)
    block = chunk * balanced_length(math.ceil(size / chunk), max(most // chunk, 1))
    if not task.problem.strategy._hands_over and schedule.progress is None:
        block = size  # There are no groups to fill, so the loop over blocks is left out.
    # Systems that took turns with SuperLU would push each other's factors out of its cache.
    alone = for_cpu() or (sparsity is not None and sparsity.superlu == "always")
    group = 1 if alone else min(chunk, _GROUP, lanes_that_fit(falling_back))
    return BatchSizes(block, chunk, group)
