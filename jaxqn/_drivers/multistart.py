"""The driver of `find_roots`: solves from many starts, and a list of the distinct roots.

It works in rounds, each of which is one batch of solves. The first round starts from a Sobol
sequence in the box. Roots that are close together, or near the origin, have basins too small for
that. So in later rounds, half of the starts are placed at all scales of distance from the known
roots and from the origin, and between known roots. That choice is our heuristic.

References:
    Sobol', The distribution of points in a cube and the accurate evaluation of integrals, Zh.
        Vychisl. Mat. i Mat. Phys. 7 (1967), 784-802.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers import batch
from jaxqn._drivers.task import Task
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.loops import while_loop
from jaxqn._jax.pytree import Record
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import distinct_roots

# The search ends after this many rounds, or after this many in a row that found nothing new.
_ROUNDS, _IDLE_ROUNDS = 12, 2


class RootSet(Record):
    """The distinct roots that have been found so far.

    Attributes:
        x: A row for each root, and then unused rows.
        levels: For each root and equation, the level up to which |F| counts as zero beside it.
        count: The number of roots.
        rounds: The rounds so far.
        idle_rounds: The rounds since the last new root.
        num_evals: The evaluations of F in all solves.
        has_finite_start: Whether F was finite at any start.
    """

    x: Array
    levels: Array
    count: Array
    rounds: Array
    idle_rounds: Array
    num_evals: Array
    has_finite_start: Array

    @property
    def full(self) -> Array:
        return self.count == len(self.x)


@functools.lru_cache(maxsize=8)
def _sample_tables(n: int, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each round and start, a Sobol point in the unit cube and three uniform
    numbers."""
    from scipy.stats import qmc  # It takes most of a second to load.

    total, random = _ROUNDS * starts, np.random.default_rng(0)
    points = qmc.Sobol(n, rng=random).random_base2((total - 1).bit_length())[:total]
    return points.reshape(_ROUNDS, starts, n), random.uniform(size=(_ROUNDS, starts, 3))


def _box(task: Task) -> tuple[Array, Array]:
    return cast(tuple[Array, Array], task.problem.bounds)


def _choose_start(task: Task, known: RootSet, point: Array, draws: Array, lane: Array) -> Array:
    """Return the start of one `lane` of a round, from its Sobol `point` and its three uniform
    `draws`.

    After the first round, of every 16 lanes, four start beside a known root, two between two roots,
    and two near the origin. Distances range from the size of the box down to √ε of that, evenly in
    their logarithm. Near the origin, every second lane goes down to ε², in case the box is far too
    large. The other lanes, and any whose choice is outside the box, start at the Sobol point.
    """
    (lower, upper), least = _box(task), task.problem.thresholds.negligible
    width, signed = upper - lower, 2 * point - 1
    one, other = (draws[:2] * known.count.astype(draws.dtype)).astype(jnp.int32)
    rows = jnp.arange(len(known.x), dtype=jnp.int32)
    neighbour = _nearest(known.x, (rows < known.count) & (rows != one), known.x[one], width)
    other = jnp.where(lane % 2 == 0, neighbour.astype(jnp.int32), other)
    closest = jnp.where(lane % 2 == 0, least, task.problem.plan.eps**2).astype(point.dtype)
    share = 0.3 + 0.4 * draws[2]
    choices = [
        known.x[one] + width * signed * least ** draws[2],
        known.x[one] + share * (known.x[other] - known.x[one]),
        task.problem.clip(0 * width) + width * jnp.sign(signed) * closest ** jnp.abs(signed),
    ]
    kind = lane // 2 % 8
    chosen = jnp.where(kind < 2, choices[0], jnp.where(kind == 2, choices[1], choices[2]))
    usable = (kind < 4) & (known.rounds > 0) & ((known.count > 0) | (kind == 3))
    return jnp.where(usable & (task.problem.clip(chosen) == chosen), chosen, lower + width * point)


def _add_distinct_roots(task: Task, known: RootSet, points: Array, is_root: Array) -> RootSet:
    """Add the `points` flagged as `is_root`, except for copies of a known root or of each other.

    Each point is compared with just one other: the nearest among the known roots and the better
    points. Of the copies of a multiple root, the one with the least level is the nearest to it, and
    so counts as better.
    """
    problem, width, most = task.problem, jnp.subtract(*_box(task)[::-1]), len(known.x)

    def function(x: Array) -> Array:
        return cast(TracedFunction, task.function)(x)[0]

    def levels_at(x: Array) -> tuple[Array, Array, Array]:
        f, rounding = function(x), distinct_roots.rounding_level(function, problem, x, width)
        is_clear = distinct_roots.is_clear_of_zero(f, rounding, problem)
        return rounding, rounding + distinct_roots.RISE * jnp.abs(f), is_clear

    roundings, levels, is_clear = jax.vmap(levels_at)(points)
    is_root &= ~is_clear
    order = jnp.argsort(jnp.where(is_root, levels.sum(axis=1), jnp.inf))
    points, is_root, roundings, levels = (a[order] for a in (points, is_root, roundings, levels))
    # From here on, the known roots and the points are rows of one table.
    table, table_levels = (
        jnp.concatenate([known.x, points]),
        jnp.concatenate([known.levels, levels]),
    )
    is_used = jnp.concatenate([jnp.arange(most, dtype=jnp.int32) < known.count, is_root])

    def compare(x: Array, row: Array) -> tuple[Array, Array]:
        is_better = is_used & (jnp.arange(len(table), dtype=jnp.int32) < row)
        k = _nearest(table, is_better, x, width)
        rise = distinct_roots.residual_between(function, problem, x, table[k], width)
        return k, jnp.where(is_better[k], rise, jnp.inf)

    nearest, rises = jax.vmap(compare)(points, most + jnp.arange(len(points), dtype=jnp.int32))

    def share_levels(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Some copies of a multiple root show the rounding errors of F, and others lie where F is
        # exactly zero. So all copies take the highest level that any of them has shown.
        old = carry[0]
        highest = jnp.maximum(old, table_levels)
        is_copy = is_root & (rises <= jnp.maximum(highest[most:], highest[nearest])).all(axis=1)
        shared = jnp.where(is_copy[:, None], jnp.maximum(old[most:], old[nearest]), 0)
        new = old.at[nearest].max(shared).at[most:].max(shared)
        return new, is_copy, jnp.any(new > old)

    start = jnp.concatenate([known.levels, roundings]), is_root, jnp.bool_(True)
    shared, is_copy, _ = while_loop(lambda carry: carry[2], share_levels, start)
    is_new = is_root & ~is_copy
    rows = jnp.where(is_new, known.count + jnp.cumsum(is_new, dtype=jnp.int32) - 1, most)
    return known.replace(
        x=known.x.at[rows].set(points, mode="drop"),
        levels=shared[:most].at[rows].set(jnp.maximum(levels, shared[most:]), mode="drop"),
        count=jnp.minimum(known.count + is_new.sum(dtype=jnp.int32), most),
    )


def _nearest(rows: Array, is_usable: Array, x: Array, width: Array) -> Array:
    """Return the usable row nearest to x, in the 1-norm relative to the `width` of the box."""
    distances = jnp.abs((rows - x[None]) / one_if_zero(width)[None]).sum(axis=1)
    return jnp.argmin(jnp.where(is_usable, distances, jnp.inf))


@functools.partial(bounded_jit, static=2)
@functools.partial(on_each_platform, static=2)
def search_box(most: int, starts: int, task: Task) -> RootSet:
    """Look for up to `most` roots within the task's bounds, with `starts` solves in each round.

    The roots are returned in ascending order.
    """
    x0, zero = task.x0, jnp.int32(0)
    sobol, uniform = (jnp.asarray(table, x0.dtype) for table in _sample_tables(len(x0), starts))
    lanes = jnp.arange(starts, dtype=jnp.int32)

    def one_round(known: RootSet) -> RootSet:
        def solve(point: Array, draws: Array, lane: Array) -> tuple[Array, Array, Array]:
            outcome = batch.solve(task.replace(x0=_choose_start(task, known, point, draws, lane)))
            return outcome.x, outcome.status, outcome.num_evals

        points, status, evals = jax.vmap(solve)(sobol[known.rounds], uniform[known.rounds], lanes)
        # A solve that begins at F = 0 succeeds without the root test, and that may be underflow.
        new = _add_distinct_roots(
            task, known, points, (status == int(Status.SUCCESS)) & (evals > 1)
        )
        return new.replace(
            rounds=known.rounds + 1,
            idle_rounds=jnp.where(new.count > known.count, 0, known.idle_rounds + 1),
            num_evals=known.num_evals + evals.sum(dtype=jnp.int32),
            has_finite_start=known.has_finite_start
            | jnp.any(status != int(Status.NONFINITE_START)),
        )

    def goes_on(known: RootSet) -> Array:
        return (known.rounds < _ROUNDS) & (known.idle_rounds < _IDLE_ROUNDS) & ~known.full

    rows = jnp.broadcast_to(task.problem.clip(x0), (most, len(x0)))
    none = RootSet(
        x=rows,
        levels=jnp.zeros_like(rows),
        count=zero,
        rounds=zero,
        idle_rounds=zero,
        num_evals=zero,
        has_finite_start=zero != 0,
    )
    found = while_loop(goes_on, one_round, none)
    return found.replace(x=found.x[_sorting_order(found, task)])


def _sorting_order(found: RootSet, task: Task) -> Array:
    """Return the order that sorts by the first entry, then by the second, and so on.

    Entries that differ by under √ε of the largest count as equal, so that rounding does not decide.
    """
    x, used = found.x, jnp.arange(len(found.x), dtype=jnp.int32) < found.count
    slack = task.problem.thresholds.negligible * jnp.max(
        jnp.where(used[:, None], jnp.abs(x), 0), axis=0
    )
    clearly_below = used[None, :, None] & (x[None] < x[:, None] - slack[None, None])
    ranks = clearly_below.sum(axis=1).astype(x.dtype)
    return jnp.lexsort([*x.T[::-1], *ranks.T[::-1], (~used).astype(x.dtype)])
