"""Root finding in an optax loop, where the caller evaluates F once for each update.

The solver wants to call F itself, so it is given a table of the values seen so far. A point that
is not in the table reads as an exact root. That ends the step at once, and tells which point to
ask the caller for. The step is then taken again with the longer table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxqn

__all__ = ["QuasiNewtonState", "quasi_newton"]

# Above this size, repeating a step for each column of a Jacobian would cost too much.
_DENSE_SIZE = 128
# Rows of the table beyond those for a Jacobian: enough for the probes and trials of one step.
_SPARE_ROWS = 16


class _Table(NamedTuple):
    points: Array
    values: Array
    size: Array

    def lookup(self, x: Array) -> tuple[Array, Array]:
        """Return the value at `x`, or zero, and whether it was known."""
        match = jnp.all(self.points == x[None], axis=1) & (jnp.arange(len(self.points)) < self.size)
        return jnp.where(jnp.any(match), self.values[jnp.argmax(match)], 0), jnp.any(match)

    def add(self, x: Array, value: Array) -> "_Table":
        k = self.size
        return _Table(self.points.at[k].set(x), self.values.at[k].set(value), k + 1)

    def emptied(self, condition: Array) -> "_Table":
        return self._replace(size=jnp.where(condition, 0, self.size))


class _Replay(NamedTuple):
    solver: jaxqn.State
    started: Array
    table: _Table
    asked: Array
    first_norm: Array


class QuasiNewtonState(NamedTuple):
    """The state of `quasi_newton`.

    Attributes:
        done: Whether the solver has ended, so that the parameters are its result.
        internal: Private.
    """

    done: Array
    internal: Any


def quasi_newton(method: Any = "auto", **options: Any) -> optax.GradientTransformationExtraArgs:
    """Return a transformation that drives a residual to zero.

    Pass F(params) to `update` where a gradient would go, with `params`. Each update moves to the
    next point that `jaxqn.solve` would evaluate, so the residual need not fall every time. Once
    the tolerance or the limit of precision is reached the parameters stay put, until the residual
    there changes. F must be deterministic.

    Args:
        method: As for `jaxqn.solve`.
        **options: `strategy`, `atol` (0 by default) and `rtol`, as for `jaxqn.solve`.
    """
    if unknown := options.keys() - {"strategy", "atol", "rtol"}:
        raise TypeError(f"quasi_newton takes method, strategy, atol and rtol, got {unknown}.")
    if options.get("atol") is None:
        options["atol"] = 0.0

    def settings(x: Array) -> dict[str, Any]:
        return {
            "method": method,
            "has_aux": True,
            "limited_memory": x.size > _DENSE_SIZE,
            **options,
        }

    def init(params: optax.Params) -> QuasiNewtonState:
        x = _flat(params)
        rows = jnp.zeros((_SPARE_ROWS + (x.size <= _DENSE_SIZE) * x.size, x.size), x.dtype)
        table, no = _Table(rows, rows, jnp.int32(0)), jnp.bool_(False)
        shapes = jax.eval_shape(lambda: jaxqn.init(table.lookup, x, **settings(x)))
        solver = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        return QuasiNewtonState(no, _Replay(solver, no, table, x, jnp.zeros((), x.dtype)))

    @jax.jit
    def advance(residual: Any, state: QuasiNewtonState, params: Any) -> tuple[Any, Any]:
        x = _flat(params)
        value = _flat(residual).astype(x.dtype)
        if value.size != x.size:
            raise ValueError(f"The residual has {value.size} entries for {x.size} parameters.")
        replay = _continue(_record(state.internal, state.done, x, value), settings(x))
        done = replay.started & replay.solver.done
        return ravel_pytree(params)[1](replay.asked - x), QuasiNewtonState(done, replay)

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("quasi_newton needs the parameters: update(residual, state, params).")
        return advance(updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _flat(tree: Any) -> Array:
    flat = ravel_pytree(tree)[0]
    if not jnp.issubdtype(flat.dtype, jnp.floating):
        raise TypeError(f"quasi_newton needs real floating-point arrays, got {flat.dtype}.")
    return flat


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _record(replay: _Replay, done: Array, x: Array, value: Array) -> _Replay:
    """Enter F(x) in the table. Begin anew if F has changed or the table is full."""
    eps, size = jnp.finfo(x.dtype).eps, jnp.max(jnp.abs(value))
    # Another transformation may have shortened the update, which is then simply repeated.
    scale = jnp.maximum(jnp.abs(x), jnp.abs(replay.solver.x))
    arrived = jnp.all(jnp.abs(x - replay.asked) <= 4 * eps * jnp.maximum(scale, jnp.max(scale)))
    changed = jnp.max(jnp.abs(value - replay.solver.residual)) > eps**0.5 * replay.first_norm
    unused = ~replay.started & (replay.table.size == 0)
    full = replay.table.size == len(replay.table.points)
    anew = unused | full | (done & arrived & changed)
    table, asked = replay.table.emptied(anew), jnp.where(anew, x, replay.asked)
    return _Replay(
        solver=replay.solver,
        started=replay.started & ~anew,
        table=_where(anew | (arrived & ~done), table.add(asked, value), table),
        asked=asked,
        first_norm=jnp.where(anew, size, replay.first_norm),
    )


def _continue(replay: _Replay, settings: dict[str, Any]) -> _Replay:
    """Take steps until one needs a value that is not in the table, or the solver ends."""

    def attempt(replay: _Replay, take: Callable[[_Replay], jaxqn.State]) -> tuple[_Replay, Array]:
        solver = take(replay)
        known = solver.aux
        return replay._replace(
            solver=_where(known, solver, replay.solver),
            started=replay.started | known,
            table=replay.table.emptied(known),
            asked=solver.x,
        ), known & ~solver.done

    def begin(replay: _Replay) -> jaxqn.State:
        return jaxqn.init(replay.table.lookup, replay.table.points[0], **settings)

    def step(replay: _Replay) -> jaxqn.State:
        return jaxqn.step(replay.table.lookup, replay.solver, **settings)

    pair = jax.lax.cond(
        replay.started, lambda r: (r, ~r.solver.done), lambda r: attempt(r, begin), replay
    )
    return jax.lax.while_loop(lambda p: p[1], lambda p: attempt(p[0], step), pair)[0]
