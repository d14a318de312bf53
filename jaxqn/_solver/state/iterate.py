"""The part of the solver's state that every stage works on."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import reduce_axis
from jaxqn._solver.state.approximation import Approximation
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.trace import Trace, with_row

S = TypeVar("S")


class ConvergenceMonitor(Record):
    """What decides when the default test for a root is worth running.

    Attributes:
        resume: The phase in which to go on if the test fails.
        cause: The `Trigger` of the test.
        singular: Whether the last true Jacobian left x undetermined by rounding.
        vouched: The number of steps at which one determined it, or -1.
        failures: The tests that have failed.
        earliest: The number of steps before which only a stall brings another.
    """

    resume: Array
    cause: Array
    singular: Array
    vouched: Array
    failures: Array
    earliest: Array

    @staticmethod
    def new() -> "ConvergenceMonitor":
        zero = jnp.int32(0)
        return ConvergenceMonitor(
            zero, zero, singular=zero != 0, vouched=zero - 1, failures=zero, earliest=zero
        )

    def at(self, cause: Trigger) -> Array:
        return self.cause == int(cause)


class Iterate(Record):
    """x_k and B_k, the request to the driver, and the record of the solve.

    Attributes:
        phase: A `Phase`, or the `Status` of a solve that has ended.
        query: The point at which F is wanted, or the vector to multiply the Jacobian with.
        best: The evaluation with the least |F|, or the root once the default test has passed.
        start_size: |x_0|.
        target: The norm of F that counts as success; negative if there is none.
        peak: The largest |F| along the steps of an `Iteration`, which may begin beside a fixed
            point that repels. Otherwise None.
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
    monitor: ConvergenceMonitor | None
    trace: Trace | None
    peak: Array | None = None

    @property
    def running(self) -> Array:
        return self.phase < 0

    @property
    def watched(self) -> ConvergenceMonitor:
        """The `monitor`, for code that runs only with the default test."""
        return cast(ConvergenceMonitor, self.monitor)

    @property
    def is_flat(self) -> Array:
        """Whether F has been zero at a point that is no root."""
        vanished = self.best.norm == 0
        return vanished if self.monitor is None else vanished | self.monitor.at(Trigger.FLAT)

    @property
    def extent(self) -> Array:
        """The size of each entry, here or at the start."""
        return jnp.maximum(jnp.abs(self.point.x), jnp.abs(self.start.x))

    @property
    def origin(self) -> Point:
        """The start, with F raised to the `peak`: what a fall of F is measured from."""
        if self.peak is None:
            return self.start
        return self.start.replace(f=self.start.f / self.start.norm * self.peak, norm=self.peak)

    def climbed(self) -> "Iterate":
        return self.replace(peak=jnp.maximum(self.origin.norm, self.point.norm))

    def at(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def entering(self, phase: int, condition: Array | None = None) -> "Iterate":
        """Go to a `Phase`, or end with a `Status`, where `condition` holds."""
        new = jnp.full_like(self.phase, int(phase))
        return self.replace(phase=new if condition is None else select(condition, new, self.phase))

    def asking(self, phase: Phase, query: Array) -> "Iterate":
        return self.replace(query=query).entering(phase)

    def affords(self, problem: Problem, evaluations: Array | int = 1) -> Array:
        return self.num_evals <= problem.max_evals - evaluations

    def counted(self, problem: Problem, trial: Point) -> "Iterate":
        """Count an evaluation, and keep it if it is the best."""
        best = select(trial.norm < self.best.norm, trial, self.best)
        return self.replace(best=best, num_evals=self.num_evals + 1).meeting(problem, trial)

    def meeting(self, problem: Problem, point: Point) -> "Iterate":
        """If `point` meets a tolerance for each equation, make it the best, and good enough."""
        if problem.atols is None:
            return self
        meets = reduce_axis(jnp.logical_and, jnp.abs(point.f) <= problem.atols) & (self.target >= 0)
        return select(meets, self.replace(best=point, target=point.norm), self)

    def moved(self, trial: Point, accepted: Array) -> "Iterate":
        return self.replace(point=select(accepted, trial, self.point))

    def afresh(self) -> "Iterate":
        """Forget the tests so far, which say nothing of another attempt."""
        monitor = self.monitor and jax.tree.map(
            jnp.full_like, self.monitor, ConvergenceMonitor.new()
        )
        return self.replace(monitor=monitor, peak=None if self.peak is None else self.start.norm)

    def has_fallen_to(self, share: Array | float) -> Array:
        """Whether every equation has, since the start."""
        first = jnp.abs(self.origin.f)
        return reduce_axis(jnp.logical_and, (jnp.abs(self.point.f) <= share * first) | (first == 0))

    def with_rows_of(self, new: "Iterate") -> "Iterate":
        """Take over the rows of a limited-memory model, which spares selecting among them."""
        model = self.approximation.model.with_rows_of(new.approximation.model)
        return self.replace(approximation=self.approximation.replace(model=model))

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
            x=None if self.trace.x is None else self.point.x,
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
