"""A batch of tasks, solved chunk by chunk into preallocated results."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.implicit import Root, perturbed
from jaxqn._entry import progress
from jaxqn._entry.task import Outcome, Task, is_opaque, run
from jaxqn._kernels.control import count_up, lane_sum, vary, varying_axes
from jaxqn._kernels.pytree import take_leaves
from jaxqn._loop.status import Status

# The working memory of one chunk. A CPU is fastest within its cache; an accelerator needs many
# lanes to be busy.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**24, 2**29
# A chunk stops once no more than one lane in this many is busy. Those lanes start again, in
# chunks that are smaller by the same factor.
_STRAGGLER_SHARE = 8


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a batch is run.

    Attributes:
        mapped: Which leaves of the task lead with the batch axis.
        progress: The total that a progress bar shows, or None for no bar.
    """

    mapped: tuple[bool, ...]
    size: int
    chunk: int
    keep_models: bool
    progress: int | None


def model_bytes(task: Task) -> int:
    """Return the size of one system's Jacobian approximation."""
    n, plan = task.x0.size, task.problem.plan
    return n * (n if plan.storage == "dense" else 2 * plan.capacity) * task.x0.dtype.itemsize


def default_size(task: Task) -> int:
    """Return the systems in a chunk."""
    if is_opaque(task.problem.function):
        return 1  # Callbacks run one by one anyway, and a finished lane must not call again.
    budget = _CPU_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BYTES
    return max(1, budget // (model_bytes(task) + 16 * task.x0.nbytes))


def solve(schedule: Schedule, batch: Task) -> Outcome:
    outcome = _solve(schedule, lax.stop_gradient(batch))
    return outcome.replace(root=_differentiable(schedule, batch, outcome.root))


@functools.partial(jax.jit, static_argnums=0)
def _solve(schedule: Schedule, batch: Task) -> Outcome:
    lanes, assemble = take_leaves(batch, schedule.mapped)
    size, chunk = schedule.size, schedule.chunk
    few = max(1, chunk // _STRAGGLER_SHARE)
    # One CPU kernel takes the systems in turn, so none waits for another.
    example = assemble([jnp.zeros_like(a, shape=a.shape[1:]) for a in lanes])
    in_turn = jax.default_backend() == "cpu" and example.problem.is_one_kernel(example.x0)
    defer = not (in_turn or is_opaque(example.problem.function)) and chunk >= _STRAGGLER_SHARE

    def crowded(busy: Array) -> Array:
        return lane_sum(busy.astype(jnp.int32)) > few

    def solve_lane(early: bool, lane: list[Array]) -> Outcome:
        outcome = assemble(lane).run(crowded) if early else run(assemble(lane))
        return outcome if schedule.keep_models else outcome.replace(warm=None)

    # Jitted so that finding its shapes and running it share one trace.
    first = jax.jit(jax.vmap(functools.partial(solve_lane, defer)))
    shapes = jax.eval_shape(first, [jnp.zeros_like(a, shape=(chunk, *a.shape[1:])) for a in lanes])
    results = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    results = vary(results, varying_axes(batch))
    if size == 0:
        return results

    def first_pass(i: Array, results: Outcome) -> Outcome:
        start = jnp.minimum(i * chunk, size - chunk)  # The last chunk overlaps the one before.
        part = first([lax.dynamic_slice_in_dim(a, start, chunk) for a in lanes])
        if schedule.progress is not None:
            progress.report(start + chunk, size, schedule.progress, part.status)
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, start, 0), results, part
        )

    if chunk == size and schedule.progress is None:
        results = first(lanes)
    else:
        results = count_up(-(-size // chunk), first_pass, results)
    if not defer:
        return results

    unfinished = results.status == int(Status.RUNNING)
    count = jnp.sum(unfinished, dtype=jnp.int32)
    order = jnp.argsort(~unfinished)

    def second_pass(i: Array, results: Outcome) -> Outcome:
        chosen = order[jnp.minimum(i * few + jnp.arange(few, dtype=jnp.int32), count - 1)]
        part = jax.vmap(functools.partial(solve_lane, False))([a[chosen] for a in lanes])
        return jax.tree.map(lambda whole, new: whole.at[chosen].set(new), results, part)

    return count_up(-(-count // few), second_pass, results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(schedule: Schedule, batch: Task, roots: Root) -> Root:
    """Return `roots`, with the derivative of each system, computed in chunks."""
    return roots


def _differentiable_jvp(schedule: Schedule, primals: Any, tangents: Any) -> tuple[Root, Root]:
    batch, roots = primals
    # Only F carries a derivative to the root. The start and the settings do not.
    rebuild, values, changes = perturbed(batch.problem.function, tangents[0].problem.function)
    batch, roots = lax.stop_gradient((batch, roots))

    def attach(values: list[Array]) -> Root:
        task = batch.replace(problem=batch.problem.replace(function=rebuild(values)))
        lanes, assemble = take_leaves(task, schedule.mapped)

        # Recomputing each Jacobian in the backward pass keeps them all from being stored at once.
        @jax.checkpoint
        def one(lane: tuple[list[Array], Root]) -> Root:
            return assemble(lane[0]).differentiable(lane[1])

        return lax.map(one, (lanes, roots), batch_size=schedule.chunk)

    return jax.jvp(attach, (values,), (changes,))


_differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)
