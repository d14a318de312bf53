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
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.tracing.traced_function import TracedFunction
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
    """

    x: Array
    levels: Array
    count: Array
    rounds: Array
    idle_rounds: Array
    num_evals: Array

    @property
    def full(self) -> Array:
        return self.count == len(self.x)

    def nearest(self, point: Array, width: Array, excluded: Array | int = -1) -> Array:
        """Return the row of the root nearest to `point`, other than the `excluded` row.

        Distances are in the 1-norm, relative to the `width` of the box.
        """
        rows, distances = jnp.arange(len(self.x)), jnp.abs((self.x - point[None]) / width[None])
        usable = (rows < self.count) & (rows != excluded)
        return jnp.argmin(jnp.where(usable, distances.sum(axis=1), jnp.inf))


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
    their logarithm. The other lanes, and any whose choice is outside the box, start at the Sobol
    point.
    """
    (lower, upper), least = _box(task), task.problem.thresholds.jump
    width, signed = upper - lower, 2 * point - 1
    one, other = (draws[:2] * known.count.astype(draws.dtype)).astype(jnp.int32)
    other = jnp.where(lane % 2 == 0, known.nearest(known.x[one], one_if_zero(width), one), other)
    share = 0.3 + 0.4 * draws[2]
    choices = [
        known.x[one] + width * signed * least ** draws[2],
        known.x[one] + share * (known.x[other] - known.x[one]),
        task.problem.clip(0 * width) + width * jnp.sign(signed) * least ** jnp.abs(signed),
    ]
    kind = lane // 2 % 8
    chosen = jnp.where(kind < 2, choices[0], jnp.where(kind == 2, choices[1], choices[2]))
    usable = (kind < 4) & (known.rounds > 0) & ((known.count > 0) | (kind == 3))
    return jnp.where(usable & (task.problem.clip(chosen) == chosen), chosen, lower + width * point)


def _add_distinct_roots(task: Task, known: RootSet, points: Array, is_new: Array) -> RootSet:
    """Add the `points` flagged as `is_new`, except for copies of a known root or of each other.

    Each pass of the loop drops the copies of known roots, and then adds one point.
    """
    problem, width = task.problem, jnp.subtract(*_box(task)[::-1])

    def function(x: Array) -> Array:
        return cast(TracedFunction, task.function)(x)[0]

    roundings = jax.vmap(lambda x: distinct_roots.rounding_level(function, problem, x, width))(
        points
    )
    levels = roundings + distinct_roots.RISE * jnp.abs(jax.vmap(function)(points))

    def rise(known: RootSet, x: Array) -> tuple[Array, Array]:
        k = known.nearest(x, one_if_zero(width))
        return k, distinct_roots.residual_between(function, problem, x, known.x[k], width)

    def add_one(carry: tuple[RootSet, Array]) -> tuple[RootSet, Array]:
        known, is_new = carry
        nearest, rises = jax.vmap(rise, (None, 0))(known, points)

        def are_copies(known: RootSet) -> Array:
            flat = rises <= jnp.maximum(levels, known.levels[nearest])
            return is_new & (known.count > 0) & flat.all(axis=1)

        # Some copies of a multiple root show the rounding errors of F, and others lie where F is
        # exactly zero. So the root keeps the highest level that any copy has shown.
        shown = jnp.where(are_copies(known)[:, None], roundings, 0)
        known = known.replace(levels=known.levels.at[nearest].max(shown))
        is_new &= ~are_copies(known)
        # Of the copies of a multiple root, the one with the least level is the nearest to it.
        k = jnp.argmin(jnp.where(is_new, levels.sum(axis=1), jnp.inf))
        longer = known.replace(
            x=known.x.at[known.count].set(points[k]),
            levels=known.levels.at[known.count].set(levels[k]),
            count=known.count + 1,
        )
        return select(is_new[k], longer, known), is_new.at[k].set(False) & is_new[k]

    return while_loop(lambda c: jnp.any(c[1]) & ~c[0].full, add_one, (known, is_new))[0]


@functools.partial(bounded_jit, static=2)
def search_box(most: int, starts: int, task: Task) -> RootSet:
    """Look for up to `most` roots within the task's bounds, with `starts` solves in each round.

    The roots are returned in ascending order.
    """
    x0, zero = task.x0, jnp.int32(0)
    sobol, uniform = (jnp.asarray(table, x0.dtype) for table in _sample_tables(len(x0), starts))
    lanes = jnp.asarray(np.arange(starts))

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
    )
    found = while_loop(goes_on, one_round, none)
    return found.replace(x=found.x[_sorting_order(found, task)])


def _sorting_order(found: RootSet, task: Task) -> Array:
    """Return the order that sorts by the first entry, then by the second, and so on.

    Entries that differ by under √ε of the largest count as equal, so that rounding does not decide.
    """
    x, used = found.x, jnp.arange(len(found.x)) < found.count
    slack = task.problem.thresholds.jump * jnp.max(jnp.where(used[:, None], jnp.abs(x), 0), axis=0)
    clearly_below = used[None, :, None] & (x[None] < x[:, None] - slack[None, None])
    ranks = clearly_below.sum(axis=1).astype(x.dtype)
    return jnp.lexsort([*x.T[::-1], *ranks.T[::-1], (~used).astype(x.dtype)])
