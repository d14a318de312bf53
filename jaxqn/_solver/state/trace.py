"""The record of a solve's steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import per_lane
from jaxqn._jax.pytree import Frozen
from jaxqn._linalg.vectors import zero_rows


class Trace(Frozen):
    """A record of each step of a solve. Row 0 is the start and row k follows step k.

    Rows after `num_steps` hold NaN, or -1 for integers and under `jax_debug_nans`.

    Attributes:
        residual_norm: |F| at the iterate.
        step_length: The step as a fraction of the full (quasi-)Newton step; 0 if it was rejected.
        num_evals: The evaluations of F so far.
        history_size: The secant equations that B keeps.
        theta: The damping of the update, which is 1 unless B would have become singular.
        x: The iterate, in the structure of x0, with `trace="iterates"`. Otherwise None.
    """

    residual_norm: Array
    step_length: Array
    num_evals: Array
    history_size: Array
    theta: Array
    x: Any = None


def empty_trace(rows: int, x: Array, with_x: bool) -> Trace:
    """Return a trace of unused rows, with room for iterates like x if `with_x`."""
    reals, integers = jnp.full(rows, jnp.nan, x.dtype), jnp.full(rows, -1, jnp.int32)
    return Trace(
        residual_norm=reals,
        step_length=reals,
        num_evals=integers,
        history_size=integers,
        theta=reals,
        x=zero_rows(rows, x) + jnp.nan if with_x else None,
    )


def with_row(trace: Trace, index: Array, row: Trace) -> Trace:
    """Write `row` at `index`. If the trace is too short for that, nothing is written."""
    write = per_lane(lambda column, i, value: column.at[i].set(value, mode="drop"), index.shape)
    return jax.tree.map(lambda column, value: write(column, index, value), trace, row)
