"""The driver of `find_roots`: rounds of solves from many starts, and a list of what they find."""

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

# The search ends after so many rounds, or after so many in a row that found nothing new.
_ROUNDS, _QUIET_ROUNDS = 12, 2


class RootSet(Record):
    """The first `count` rows of `x` are distinct roots, where F is zero up to these `levels`."""

    x: Array
    levels: Array
    count: Array
    rounds: Array
    quiet: Array
    num_evals: Array

    @property
    def full(self) -> Array:
        return self.count == len(self.x)

    def nearest(self, point: Array, width: Array, but: Array | int = -1) -> Array:
        rows, distances = jnp.arange(len(self.x)), jnp.abs((self.x - point[None]) / width[None])
        usable = (rows < self.count) & (rows != but)
        return jnp.argmin(jnp.where(usable, distances.sum(axis=1), jnp.inf))


@functools.lru_cache(maxsize=8)
def _sample_tables(n: int, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Sobol's points for each round, and three more random numbers for each."""
    from scipy.stats import qmc  # It takes most of a second to load.

    total, random = _ROUNDS * starts, np.random.default_rng(0)
    points = qmc.Sobol(n, rng=random).random_base2((total - 1).bit_length())[:total]
    return points.reshape(_ROUNDS, starts, n), random.uniform(size=(_ROUNDS, starts, 3))


def _box(task: Task) -> tuple[Array, Array]:
    return cast(tuple[Array, Array], task.problem.bounds)


def _choose_start(task: Task, known: RootSet, point: Array, draws: Array, lane: Array) -> Array:
    """Return a start. After the first round, half of them are beside a known root, between two,
    or near the origin, at distances of all orders of magnitude."""
    (lower, upper), least = _box(task), task.problem.limits.jump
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


def _add_distinct_roots(task: Task, known: RootSet, points: Array, open_: Array) -> RootSet:
    """Add those of the `points` that are `open_`, and no copy of a known root or of each other."""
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
        known, open_ = carry
        nearest, rises = jax.vmap(rise, (None, 0))(known, points)

        def are_copies(known: RootSet) -> Array:
            flat = rises <= jnp.maximum(levels, known.levels[nearest])
            return open_ & (known.count > 0) & flat.all(axis=1)

        # Some copies of a multiple root show its rounding and some do not, so they share it.
        shown = jnp.where(are_copies(known)[:, None], roundings, 0)
        known = known.replace(levels=known.levels.at[nearest].max(shown))
        open_ &= ~are_copies(known)
        # Of the copies of a multiple root, the one with the least level is the nearest to it.
        k = jnp.argmin(jnp.where(open_, levels.sum(axis=1), jnp.inf))
        longer = known.replace(
            x=known.x.at[known.count].set(points[k]),
            levels=known.levels.at[known.count].set(levels[k]),
            count=known.count + 1,
        )
        return select(open_[k], longer, known), open_.at[k].set(False) & open_[k]

    return while_loop(lambda c: jnp.any(c[1]) & ~c[0].full, add_one, (known, open_))[0]


@functools.partial(bounded_jit, static=2)
def search_box(most: int, starts: int, task: Task) -> RootSet:
    """Look for at `most` so many roots within the bounds, and sort them."""
    x0, zero = task.x0, jnp.int32(0)
    spread, chance = (jnp.asarray(table, x0.dtype) for table in _sample_tables(len(x0), starts))
    lanes = jnp.asarray(np.arange(starts))

    def one_round(known: RootSet) -> RootSet:
        def solve(point: Array, draws: Array, lane: Array) -> tuple[Array, Array, Array]:
            outcome = batch.solve(task.replace(x0=_choose_start(task, known, point, draws, lane)))
            return outcome.x, outcome.status, outcome.num_evals

        points, status, evals = jax.vmap(solve)(spread[known.rounds], chance[known.rounds], lanes)
        # A start at which F is zero has had no test, and may be where F underflows.
        new = _add_distinct_roots(
            task, known, points, (status == int(Status.SUCCESS)) & (evals > 1)
        )
        return new.replace(
            rounds=known.rounds + 1,
            quiet=jnp.where(new.count > known.count, 0, known.quiet + 1),
            num_evals=known.num_evals + evals.sum(dtype=jnp.int32),
        )

    def goes_on(known: RootSet) -> Array:
        return (known.rounds < _ROUNDS) & (known.quiet < _QUIET_ROUNDS) & ~known.full

    rows = jnp.broadcast_to(task.problem.clip(x0), (most, len(x0)))
    none = RootSet(
        x=rows, levels=jnp.zeros_like(rows), count=zero, rounds=zero, quiet=zero, num_evals=zero
    )
    found = while_loop(goes_on, one_round, none)
    return found.replace(x=found.x[_sorting_order(found, task)])


def _sorting_order(found: RootSet, task: Task) -> Array:
    """Sort by each entry in turn. Values that agree but for rounding are a tie."""
    x, used = found.x, jnp.arange(len(found.x)) < found.count
    slack = task.problem.limits.jump * jnp.max(jnp.where(used[:, None], jnp.abs(x), 0), axis=0)
    clearly_below = used[None, :, None] & (x[None] < x[:, None] - slack[None, None])
    ranks = clearly_below.sum(axis=1).astype(x.dtype)
    return jnp.lexsort([*x.T[::-1], *ranks.T[::-1], (~used).astype(x.dtype)])
