"""The part of the solver's state that every stage reads and changes."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import reduce_axis
from jaxqn._solver.state.approximation import Approximation
from jaxqn._solver.state.monitor import ConvergenceMonitor, Trigger
from jaxqn._solver.state.noise_levels import NoiseLevels
from jaxqn._solver.state.phase import AWAITS_TEST_VALUE, Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.trace import Trace, with_row

S = TypeVar("S")


class Iterate(Record):
    """xₖ and Bₖ, the solver's request to its driver, and the counts of the solve.

    It is immutable, so each method returns a changed copy. Variables of this type are named `it`.

    Attributes:
        phase: A `Phase`, or the `Status` of a solve that has ended.
        query: The point at which F is wanted, or the vector to multiply by the Jacobian.
        point: xₖ, with F there.
        approximation: Bₖ⁻¹, and the next step.
        best: The point with the least ‖F‖ so far, or the root once the root test has passed.
        start: x₀, with F there.
        start_size: ‖x₀‖.
        target: The value of ‖F‖ that counts as success. It is negative if there is none.
        monitor: The schedule of the root test, or None if the solve has none, as with `atol`.
        trace: The record of the steps, if the user asked for one.
        moving_baseline: For a stage that keeps its own `baseline`, that point. Otherwise None.
        noise: What is known of the noise in F, if it is given or may be measured.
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
    moving_baseline: Point | None = None
    noise: NoiseLevels | None = None

    @property
    def running(self) -> Array:
        return self.phase < 0

    def at(self, phase: int) -> Array:
        return self.phase == int(phase)

    @property
    def direction(self) -> Array:
        """p, the full step that the active stage expects next: its estimate of x* − xₖ."""
        return self.approximation.direction

    @property
    def test_monitor(self) -> ConvergenceMonitor:
        """The `monitor`, for code that runs only when there is a root test."""
        return cast(ConvergenceMonitor, self.monitor)

    @property
    def noise_levels(self) -> NoiseLevels:
        """The `noise`, for code that runs only when there is such a record."""
        return cast(NoiseLevels, self.noise)

    def precision(self, problem: Problem) -> Array | float:
        """Return the relative error of F: the machine epsilon, or more if F is noisy."""
        return problem.plan.eps if self.noise is None else self.noise.precision(problem)

    @property
    def has_met_plateau(self) -> Array:
        """Whether F has been exactly zero at a point that was not accepted as a root."""
        vanished = self.best.norm == 0
        if self.monitor is None:
            return vanished
        return vanished | self.monitor.has_trigger(Trigger.FLAT)

    @property
    def typical_sizes(self) -> Array:
        """max(|xₖ|, |x₀|), entry by entry."""
        return jnp.maximum(jnp.abs(self.point.x), jnp.abs(self.start.x))

    @property
    def baseline(self) -> Point:
        """The x and F beside which others count as small or large. As a rule it is the start."""
        return self.start if self.moving_baseline is None else self.moving_baseline

    def has_fallen_to(self, share: Array | float) -> Array:
        """Return whether every |Fᵢ| is at most `share` times its value at the `baseline`.

        Equations that were zero there are left out.
        """
        first = jnp.abs(self.baseline.f)
        return reduce_axis(jnp.logical_and, (jnp.abs(self.point.f) <= share * first) | (first == 0))

    def can_afford(self, problem: Problem, evaluations: Array | int = 1) -> Array:
        return self.num_evals <= problem.max_evals - evaluations

    def enter(self, phase: int, condition: Array | None = None) -> "Iterate":
        """Go to a `Phase`, or end with a `Status`. With a `condition`, do so only if it holds."""
        new = jnp.full_like(self.phase, int(phase))
        return self.replace(phase=new if condition is None else select(condition, new, self.phase))

    def request(self, phase: int, query: Array) -> "Iterate":
        """Ask the driver for F at `query`, or for a product with it, and wait in `phase`."""
        return self.replace(query=query).enter(phase)

    def start_from(self, start: Point) -> "Iterate":
        """Make `start` the iterate, the best point, and the point that later ones are held to."""
        return self.replace(
            point=start,
            best=start,
            start=start,
            moving_baseline=None if self.moving_baseline is None else start,
        )

    def move_to(self, trial: Point, accepted: Array) -> "Iterate":
        """Make `trial` the iterate if it is `accepted`."""
        return self.replace(point=select(accepted, trial, self.point))

    def with_direction(self, direction: Array) -> "Iterate":
        return self.replace(approximation=self.approximation.replace(direction=direction))

    def finish_jacobian(self, is_complete: Array) -> "Iterate":
        """If a Jacobian `is_complete`, pass it to the stage that asked for it."""
        it = self.enter(Phase.FACTORISE, is_complete)
        if self.monitor is None:
            return it
        return it.enter(
            Phase.JUDGE_JACOBIAN, is_complete & self.monitor.has_trigger(Trigger.IN_DOUBT)
        )

    def note_jacobian(self, is_singular: Array | bool = False) -> "Iterate":
        """Tell the root test of a new Jacobian, so that it need not take another.

        Before the first true Jacobian, the matrix is B₀ or comes from a warm start.
        """
        if self.monitor is None:
            return self
        step = jnp.where(self.num_jacobians > 0, self.num_steps, -1)
        singular = is_singular | jnp.zeros_like(self.monitor.singular)
        return self.replace(monitor=self.monitor.replace(singular=singular, jacobian_step=step))

    def count_evaluation(self, problem: Problem, trial: Point) -> "Iterate":
        """Count an evaluation of F, and keep it if it is the best so far."""
        best = select(trial.norm < self.best.norm, trial, self.best)
        counted = self.replace(best=best, num_evals=self.num_evals + 1)
        if self.noise is not None:
            is_probe = AWAITS_TEST_VALUE.contains(self.phase)
            counted = select(is_probe, counted, counted.note_candidate(problem, trial))
        return counted.apply_equation_atols(problem, trial)

    def note_candidate(self, problem: Problem, point: Point) -> "Iterate":
        """If F is zero within its noise at `point`, make that the best one, and ask for a test."""
        levels = self.noise_levels
        if self.monitor is None:
            return self
        is_due = levels.covers(problem, point.f) & (self.num_evals >= levels.earliest)
        noted = self.replace(best=point, noise=levels.replace(has_candidate=is_due))
        return select(is_due, noted, self)

    def suspect_noise(self, condition: Array) -> "Iterate":
        levels = self.noise_levels
        return self.replace(noise=levels.replace(is_suspected=levels.is_suspected | condition))

    def interrupt(self, phase: int, condition: Array) -> "Iterate":
        """If the `condition` holds, go to a `phase` of `_solver/noise`, to resume later."""
        levels = self.noise_levels.replace(resume_phase=self.phase, resume_query=self.query)
        return select(condition, self.replace(noise=levels).enter(phase), self)

    def resume(self, condition: Array | bool = True) -> "Iterate":
        levels = self.noise_levels
        resumed = self.replace(phase=levels.resume_phase, query=levels.resume_query)
        return select(jnp.asarray(condition), resumed, self)

    def apply_equation_atols(self, problem: Problem, point: Point) -> "Iterate":
        """If |Fᵢ| ≤ atolᵢ in every equation at `point`, let the solve succeed there.

        The point becomes the best one and its norm the target, so the usual test on ‖F‖ passes.
        """
        if problem.equation_atols is None:
            return self
        is_met = reduce_axis(jnp.logical_and, jnp.abs(point.f) <= problem.equation_atols)
        succeeded = self.replace(best=point, target=point.norm)
        return select(is_met & (self.target >= 0), succeeded, self)

    def forget_attempt(self) -> "Iterate":
        """Reset the monitor, which says nothing about a new attempt."""
        if self.monitor is None:
            return self
        new = ConvergenceMonitor.new(self.query)
        return self.replace(monitor=jax.tree.map(jnp.full_like, self.monitor, new))

    def with_rows_of(self, new: "Iterate") -> "Iterate":
        """Share the stored vectors of the limited-memory B⁻¹ in `new`.

        An update writes them only in the lanes that take it. So a later choice between this iterate
        and `new` can skip these large arrays.
        """
        model = self.approximation.model.with_rows_of(new.approximation.model)
        return self.replace(approximation=self.approximation.replace(model=model))

    def count_step(self, step_length: Array, theta: Array) -> "Iterate":
        """Count a step, and add its row to the trace."""
        return self.replace(num_steps=self.num_steps + 1).write_trace_row(step_length, theta)

    def write_trace_row(
        self, step_length: Array | float = 0.0, theta: Array | float = 1.0
    ) -> "Iterate":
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
    """Apply a method of a stage if `condition` holds. This is one edge of the state machine.

    `pair` is the iterate and the stage's state. The result is `action(stage, problem, iterate,
    *inputs)` in the lanes where the condition holds, and `pair` in the others. If it holds in no
    lane, the work is skipped.
    """
    return when(condition, lambda pair: action(pair[1], problem, pair[0], *inputs), pair)
