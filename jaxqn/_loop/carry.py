"""What the loops carry."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.pytree import Frozen, Record
from jaxqn._loop.problem import Ledger, Point
from jaxqn._loop.status import Status
from jaxqn._methods.base import History
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited


class Phase(enum.IntEnum):
    """What a strategy does next."""

    SEARCH = 0
    STUCK = 1
    REBUILD = 2
    TRUST = 3


class Trace(Frozen):
    """The course of a solve. Row 0 is the start and row k follows step k.

    Rows after `num_steps` hold NaN, or -1 for integers.

    Attributes:
        residual_norm: |F| at the iterate.
        step_length: The step as a fraction of the full quasi-Newton step; 0 if it was rejected.
        num_evals: The evaluations of F so far.
        history_size: The secant equations that B keeps.
        theta: The damping of the update, which is 1 unless B would have become singular.
    """

    residual_norm: Array
    step_length: Array
    num_evals: Array
    history_size: Array
    theta: Array


class Carry(Record):
    """The state of a solve on flat vectors.

    Attributes:
        point: The iterate. Once the solve has ended, its result.
        target: The norm of F that counts as success; negative if there is none.
        informed: Whether `model` holds knowledge of F and not just its placeholder.
        direction: -H F at the iterate.
        preconditioned: The preconditioner applied to F at the iterate, if there is one.
        watch: The first stage's counters.
        recovery: The trust-region stage's counters and matrices.
        audit: The default stopping test's state.
    """

    point: Point
    start: Point
    ledger: Ledger
    target: Array
    status: Array
    phase: Array
    num_steps: Array
    num_jacobians: Array
    model: Dense | Limited
    informed: Array
    history: History
    direction: Array
    preconditioned: Array | None
    watch: Any
    recovery: Any
    audit: Any
    trace: Trace | None

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def in_phase(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def entering(self, phase: Phase, condition: Array | bool = True) -> "Carry":
        return self.replace(phase=jnp.where(condition, int(phase), self.phase))

    def ending(self, status: Status, condition: Array | bool = True) -> "Carry":
        """End with `status` if `condition` holds and the solve has not ended already."""
        return self.replace(status=jnp.where(self.running & condition, int(status), self.status))

    def stepped(self, step_length: Array, theta: Array) -> "Carry":
        """Count a step and add its row to the trace."""
        return self.replace(num_steps=self.num_steps + 1).recorded(step_length, theta)

    def recorded(self, step_length: Array | float, theta: Array | float) -> "Carry":
        if self.trace is None:
            return self
        row = {
            "residual_norm": self.point.norm,
            "step_length": step_length,
            "num_evals": self.ledger.num_evals,
            "history_size": self.history.count,
            "theta": theta,
        }
        columns = {
            name: getattr(self.trace, name).at[self.num_steps].set(value, mode="drop")
            for name, value in row.items()
        }
        return self.replace(trace=Trace(**columns))


def empty_trace(rows: int, dtype: Any) -> Trace:
    reals, integers = jnp.full(rows, jnp.nan, dtype), jnp.full(rows, -1, jnp.int32)
    return Trace(
        residual_norm=reals,
        step_length=reals,
        num_evals=integers,
        history_size=integers,
        theta=reals,
    )
