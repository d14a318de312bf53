"""The driver for several workers, which evaluate F at up to k points in each round.

The solvers ask for one value at a time. To find work for the other workers, a copy of the solver is
run ahead on guessed values, and then another copy on other guesses. The points that both ask for do
not depend on the values that are still to come. Such are the differences at the end of a step, and
the probes beside a candidate root. After the round, the solver itself takes those that it asks for.

So the points and the result do not depend on the order in which evaluations finish.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers.runs import R, tell
from jaxqn._jax.loops import fori_loop, while_loop
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.platforms import on_host

# A copy guesses that a step cuts F to this share, or to half of it.
_FALL = 0.1


class Request(Record):
    """The first `count` of the `points` are to be evaluated. The others repeat the first."""

    points: Array
    may_fail: Array
    count: Array

    @staticmethod
    def of(x: Array, workers: int, count: int) -> "Request":
        points = jnp.broadcast_to(x, (workers, len(x)))
        return Request(points, jnp.zeros(workers, bool), jnp.int32(count))


class _Pass(Record):
    """A `run`, its requests, and the points of the last round that are `unused`."""

    run: Any
    asked: Request
    unused: Array


def exchange(run: R, request: Request, values: Array, aux: Any) -> tuple[R, Request]:
    """Give the `run` F and aux at the points of its `request`, one in each row. Return the next."""
    workers = len(request.points)

    def matches(state: _Pass) -> Array:
        return state.unused & jnp.all(request.points == state.run.query[None], axis=1)

    def with_query(run: R, asked: Request) -> Request:
        return Request(
            points=asked.points.at[asked.count].set(run.query),
            may_fail=asked.may_fail.at[asked.count].set(run.may_fail),
            count=jnp.where(run.is_busy, asked.count + 1, asked.count),
        )

    # The program holds the solver once. Pass 0 is the real one, and passes 1 and 2 are the copies.
    def one_pass(number: Array, carry: tuple[R, Request, Request]) -> tuple[R, Request, Request]:
        real, _, latest = carry
        is_real, share = number == 0, _FALL / jnp.maximum(number, 1).astype(values.dtype)

        def goes_on(state: _Pass) -> Array:
            has_value = jnp.where(is_real, matches(state).any(), state.asked.count < workers)
            return state.run.is_busy & has_value

        def advance(state: _Pass) -> _Pass:
            row = jnp.argmax(matches(state))
            f = jnp.where(is_real, values[row], state.run.guess(share))
            run = tell(state.run, f, jax.tree.map(lambda a: a[row], aux))
            return _Pass(run, with_query(run, state.asked), state.unused.at[row].set(False))

        asked = with_query(real, Request.of(real.query, workers, 0))
        start = _Pass(real, asked, jnp.arange(workers, dtype=jnp.int32) < request.count)
        end = while_loop(goes_on, advance, start)
        told = end.run.with_unused(jnp.sum(end.unused, dtype=jnp.int32))
        return select(is_real, told, real), latest, end.asked

    run, first, second = fori_loop(3, one_pass, (run, request, request))
    run.show_progress()
    return run, _common(first, second)


def _common(first: Request, second: Request) -> Request:
    """Return the points with which both requests begin."""
    rows = jnp.arange(len(first.points), dtype=jnp.int32)
    differs = jnp.any(first.points != second.points, axis=1) & (rows > 0)
    count = jnp.minimum(first.count, second.count)
    count = jnp.min(jnp.where(differs & (rows < count), rows, count))
    points = jnp.where((rows < count)[:, None], first.points, first.points[:1])
    return Request(points, first.may_fail, count)


compiled_exchange = jax.jit(exchange)


def drive(
    run: R, request: Request, evaluate: Callable[[Request], tuple[Array, Any]], is_eager: bool
) -> R:
    """Answer this `request` and all that follow. `evaluate` returns a row for each point."""

    def one_round(pair: tuple[R, Request]) -> tuple[R, Request]:
        return compiled_exchange(*pair, *evaluate(pair[1]))

    def in_python(pair: tuple[R, Request]) -> R:
        while (pair := one_round(pair))[1].count:
            pass
        return pair[0]

    if is_eager:
        return on_host(in_python, (run, request))
    return while_loop(lambda pair: pair[0].is_busy, one_round, (run, request))[0]
