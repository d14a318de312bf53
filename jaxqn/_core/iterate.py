"""The part of the solver's state that every stage works on."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import Approximation
from jaxqn._core.trace import Trace, with_row
from jaxqn._models.limited import Limited
from jaxqn._plumbing.control import when
from jaxqn._plumbing.pytree import Record, select

S = TypeVar("S")


class Monitor(Record):
    """What decides when the default test for a root is worth running.

    Attributes:
        resume: The phase in which to go on if the test fails.
        noisy: Whether a stall with a tiny Newton step has shown F to be noisy.
        step: The length of the step that led to the last test.
        milestone: |F| when it last halved.
        reach: The size of each entry of x at that time.
    """

    resume: Array
    noisy: Array
    step: Array
    milestone: Array
    reach: Array


class Iterate(Record):
    """x_k and B_k, the request to the driver, and the record of the solve.

    Attributes:
        phase: A `Phase`, or the `Status` of a solve that has ended.
        query: The point at which F is wanted, or the vector to multiply the Jacobian with.
        best: The evaluation with the least |F|, or the root once the default test has passed.
        start_size: |x_0|.
        target: The norm of F that counts as success; negative if there is none.
    """

    phase: Array
    query: Array
    point: Point
    approximation: Approximation
    best: Point
    start: Point
    start_size: Array
    target: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    monitor: Monitor | None
    trace: Trace | None

    @property
    def running(self) -> Array:
        return self.phase < 0

    def at(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def entering(self, phase: int, condition: Array | None = None) -> "Iterate":
        """Go to a `Phase`, or end with a `Status`, where `condition` holds."""
        new = jnp.full_like(self.phase, int(phase))
        return self.replace(phase=new if condition is None else select(condition, new, self.phase))

    def asking(self, phase: Phase, query: Array) -> "Iterate":
        return self.replace(query=query).entering(phase)

    def affords(self, problem: Problem, evaluations: int = 1) -> Array:
        return self.num_evals <= problem.max_evals - evaluations

    def counted(self, trial: Point) -> "Iterate":
        """Count an evaluation, and keep it if it is the best."""
        best = select(trial.norm < self.best.norm, trial, self.best)
        return self.replace(best=best, num_evals=self.num_evals + 1)

    def with_rows_of(self, new: "Iterate") -> "Iterate":
        """Take over the rows of a limited-memory model, which spares selecting among them."""
        old, model = self.approximation.model, new.approximation.model
        if not isinstance(model, Limited):
            return self
        old = old.replace(u=model.u, c=model.c)
        return self.replace(approximation=self.approximation.replace(model=old))

    def stepped(self, step_length: Array, theta: Array) -> "Iterate":
        """Count a step and add its row to the trace."""
        return self.replace(num_steps=self.num_steps + 1).recorded(step_length, theta)

    def recorded(self, step_length: Array | float = 0.0, theta: Array | float = 1.0) -> "Iterate":
        if self.trace is None:
            return self
        size = self.point.norm
        row = Trace(
            residual_norm=size,
            step_length=step_length + jnp.zeros_like(size),
            num_evals=self.num_evals,
            history_size=self.approximation.history.count,
            theta=theta + jnp.zeros_like(size),
        )
        return self.replace(trace=with_row(self.trace, self.num_steps, row))


def transition(
    condition: Array,
    action: Callable[..., tuple[Iterate, S]],
    problem: Problem,
    pair: tuple[Iterate, S],
    *inputs: object,
) -> tuple[Iterate, S]:
    """Where `condition` holds, apply `action(stage, problem, iterate, *inputs)` to the `pair` of
    the iterate and a stage's state."""
    return when(condition, lambda pair: action(pair[1], problem, pair[0], *inputs), pair)
