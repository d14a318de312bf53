"""Newton's method within the conserved totals, for a steady state that need not attract.

J is singular if there are totals, so the step is p = (σI − J)⁻¹ F with a small σ > 0. That keeps
every total, and is Newton's step in all modes whose eigenvalues are far larger than σ. A needlessly
small σ would only add rounding errors to the totals. So σ is lowered just until

    ‖σ (σI − J)⁻¹ p‖ ≤ ε^⅛ ‖p‖,

which is then the rate of convergence. A trial at x + λp is accepted by the natural monotonicity
test, ‖(σI − J)⁻¹ F(x + λp)‖ < (1 − λ/4) ‖p‖. These norms are relative to the size of each entry.

The first attempt starts at x₀. After one has failed, the integration of `time_stepping.py` goes on
for a while, and the next starts from where that has led. So an attracting state is found as usual,
and an oscillation offers ever new starts around the state that it circles. The scheme is our own.

References:
    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 3, for the test.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_any
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.resolvent import Resolvent
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import (
    fill_unknown_sizes,
    max_norm,
    norms,
    one_if_zero,
    reduce_axis,
)
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import LARGE_STEP, ROUNDINGS
from jaxqn._solver.steady_state import arrival
from jaxqn._solver.steady_state.accuracy import accuracy_of
from jaxqn._solver.steady_state.step_rounding import drift_ratio, rounding_of_step
from jaxqn._solver.steady_state.time_stepping import TIME_STEP, TimeStepper

_TRIAL = new_phase(Kind.VALUE, "Newton steps")  # x + λp
_RESUME = new_phase(Kind.VALUE, "steps in time")  # the point at which the integration was paused

# σ falls by this factor at a time.
_SHIFT_FACTOR = 4
# An attempt fails after this many trials, or if λ must be smaller than this.
_MOST_TRIALS, _SHORTEST = 60, 1e-3
# After k failed attempts, the integration takes k times this many steps.
_TIME_STEPS = 20
# While all entries are positive, as concentrations are, a step takes none further than this share
# of the way to zero.
_FRACTION_TO_ZERO = 0.9
# The attempt with this number does without that rule, and starts at x₀ again. It is for a flow that
# runs away from a steady state with negative entries, and comes at once after a blow-up.
_FREE_ATTEMPT = 6
# An entry that is passing through zero keeps this share of its size at the pause, as its unit.
_LEAST_SIZE = 1 / 16


class NewtonAttempts(Fallback[DenseMatrix | Factors]):
    """The state of the attempts, and of the integration between them.

    Attributes:
        stepper: The integration.
        paused_at: Its last x, while an attempt is under way.
        is_active: Whether one is.
        number: The number of attempts that have failed.
        ends_at: The number of the step at which the attempt or the integration gives way.
        resolvent: J, and the factors of σI − J. σ is zero before the first step of an attempt.
        step_length: λ.
        sizes: The sizes of the entries, in which lengths are measured.
    """

    stepper: TimeStepper
    paused_at: Array
    is_active: Array
    number: Array
    ends_at: Array
    resolvent: Resolvent
    step_length: Array
    sizes: Array

    @staticmethod
    def placeholder(stepper: TimeStepper, x: Array) -> "NewtonAttempts":
        return NewtonAttempts(
            stepper=stepper,
            paused_at=x,
            is_active=jnp.bool_(False),
            number=jnp.int32(0),
            ends_at=jnp.int32(0),
            resolvent=stepper.resolvent,
            step_length=jnp.ones((), x.dtype),
            sizes=jnp.ones_like(x),
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        cls, pair = type(self), (it, self)
        pair = transition(it.at(_RESUME), cls._resume_flow, problem, pair, trial)
        pair = transition(it.at(_TRIAL), cls._assess_trial, problem, pair, trial)
        has_jacobian = self.is_active & it.at(Phase.FACTORISE)
        it, stage = transition(has_jacobian, cls._find_direction, problem, pair, jacobian)
        it, stepper = stage.stepper.advance(problem, it, trial, jacobian)
        return it, stage.replace(stepper=stepper)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        cls, is_late = type(self), it.num_steps >= self.ends_at
        is_between_steps = it.at(Phase.FALLBACK_STEP) | it.at(Phase.RENEW_JACOBIAN)
        fails = allowed & self.is_active & (it.at(Phase.STUCK) | (is_between_steps & is_late))
        it, stage = transition(fails, cls._give_up, problem, (it, self))
        has_blown_up = (it.phase == int(Status.NO_REST)) & (self.number <= _FREE_ATTEMPT)
        is_due = is_late & (it.at(Phase.STUCK) | it.at(TIME_STEP))
        begins = allowed & ~self.is_active & (is_due | has_blown_up)
        it, stage = transition(begins, cls._begin, problem, (it, stage), has_blown_up)

        it = it.enter(Phase.JACOBIAN, allowed & it.at(Phase.RENEW_JACOBIAN))
        x = problem.add_step(it.point.x, stage.step_length * it.direction)
        it = select(allowed & it.at(Phase.FALLBACK_STEP), it.request(_TRIAL, x), it)
        it, stepper = stage.stepper.request_step(problem, it, allowed, jacobian)
        return it, stage.replace(stepper=stepper)

    def _begin(self, problem: Problem, it: Iterate, has_blown_up: Array) -> tuple[Iterate, Self]:
        """Pause the integration, and ask for the first Jacobian of an attempt."""
        number = jnp.where(has_blown_up, _FREE_ATTEMPT, self.number)
        point = select(number == _FREE_ATTEMPT, it.start, it.point)
        return it.forget_attempt().replace(point=point).enter(Phase.RENEW_JACOBIAN), self.replace(
            paused_at=it.point.x,
            is_active=jnp.ones_like(self.is_active),
            number=number,
            ends_at=it.num_steps + _MOST_TRIALS,
            resolvent=self.resolvent.replace(shift=jnp.zeros_like(self.step_length)),
            step_length=jnp.ones_like(self.step_length),
        )

    def _give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """End the attempt, and ask for F where the integration was paused."""
        return it.request(_RESUME, self.paused_at), self.replace(
            is_active=jnp.zeros_like(self.is_active),
            number=self.number + 1,
            ends_at=it.num_steps + _TIME_STEPS * (self.number + 1),
        )

    def _resume_flow(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        return it.forget_attempt().replace(point=trial).enter(TIME_STEP), self

    def _find_direction(
        self, problem: Problem, it: Iterate, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        """Compute p from a new Jacobian, and choose the first λ for it."""
        x, eps = it.point.x, problem.plan.eps
        # An entry that passes through zero must not take over the norms.
        sizes = fill_unknown_sizes(jnp.maximum(jnp.abs(x), _LEAST_SIZE * jnp.abs(self.paused_at)))
        resolvent, p, drift = self._lower_shift(problem, it.point, jacobian.entries, sizes)
        rounding = rounding_of_step(resolvent, it.point, eps)
        length = jnp.minimum(1, 4 * self.step_length)
        keeps_signs = reduce_axis(jnp.logical_and, x >= 0) & (self.number != _FREE_ATTEMPT)
        # An entry that passes zero only by rounding stops there, and does not shorten the step.
        negligible = jnp.minimum(rounding, problem.thresholds.tolerance * sizes)
        is_rounding = keeps_signs & (x + p < 0) & (-p <= x + negligible)
        p = jnp.where(is_rounding, -x, p)
        overshoot = max_norm(jnp.where(keeps_signs & (x + p < 0), p / x, 0))
        length = jnp.minimum(length, jnp.where(overshoot > 0, _FRACTION_TO_ZERO / overshoot, 1))

        it = it.with_direction(p).enter(Phase.FALLBACK_STEP)
        it = it.enter(Phase.STUCK, ~((length >= _SHORTEST) & (length * drift <= 1)))
        if it.monitor is not None:
            it = self._test_if_converged(problem, it, rounding, resolvent)
        return it, self.replace(resolvent=resolvent, step_length=length, sizes=sizes)

    def _test_if_converged(
        self, problem: Problem, it: Iterate, rounding: Array, resolvent: Resolvent
    ) -> Iterate:
        """Run the root test if, in every entry, p is below the tolerance or the `rounding` level.

        An entry that tends to zero never gets a small relative step. It is measured by the largest
        entry at the start of the attempt, which the root test gets as its baseline.
        """
        size, step = jnp.abs(it.point.x), jnp.abs(it.direction)
        tolerance = problem.thresholds.tolerance
        has_settled = step <= rounding / ROUNDINGS + tolerance / 4 * size
        reference = max_norm(self.paused_at)
        vanishes = (size + step <= tolerance * reference) & (step >= LARGE_STEP * size)
        baseline = it.baseline.replace(x=jnp.where(vanishes, reference, it.baseline.x))
        is_steady = reduce_axis(jnp.logical_and, has_settled | vanishes)
        return arrival.test_if(
            problem, it.replace(moving_baseline=baseline), is_steady, rounding, resolvent
        )

    def _lower_shift(
        self, problem: Problem, point: Point, values: Array, sizes: Array
    ) -> tuple[Resolvent, Array, Array]:
        """Return the factors for the module's σ, the step p, and its `drift_ratio`.

        σ also stops falling once p is mere rounding, or the totals would lose their `accuracy`.
        """
        x, eps = point.x, problem.plan.eps
        accuracy = accuracy_of(problem)
        old = self.resolvent.replace(values=values)
        totals = fill_unknown_sizes(jnp.abs(self.paused_at))
        # At first, σ is well below the fastest rate at which any entry drives another.
        fastest = one_if_zero(max_norm(old.terms(sizes) / sizes))
        first = jnp.where(old.shift > 0, _SHIFT_FACTOR * old.shift, eps**0.125 * fastest)

        def factorise(carry: _ShiftSearch) -> _ShiftSearch:
            resolvent = carry.resolvent.factorise(carry.next_shift, x)
            p = resolvent.solve_keeping_zeros(point.f)
            held_back, length, rounding = norms(
                resolvent.null_part(p) / sizes,
                p / sizes,
                rounding_of_step(resolvent, point, eps) / sizes,
            )
            drift = drift_ratio(resolvent, x, p, totals, accuracy, eps)
            is_too_large = (held_back > eps**0.125 * length) & (length > rounding)
            has_room = (_SHIFT_FACTOR * drift < 1) & (carry.next_shift > eps * fastest)
            new = _ShiftSearch(
                resolvent=resolvent,
                p=p,
                drift=drift,
                next_shift=carry.next_shift / _SHIFT_FACTOR,
                goes_on=is_too_large & has_room,
            )
            return select(carry.goes_on, new, carry)

        start = _ShiftSearch(
            resolvent=old, p=point.f, drift=first, next_shift=first, goes_on=first > 0
        )
        found = while_any(lambda carry: carry.goes_on, factorise, start)
        return found.resolvent, found.p, found.drift

    def _assess_trial(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Apply the module's test. A step within the rounding level passes if F is finite."""
        length = self.step_length
        rounding = rounding_of_step(self.resolvent, it.point, problem.plan.eps)
        vectors = self.resolvent.solve(trial.f), it.direction, rounding
        correction, full, noise = norms(*(v / self.sizes for v in vectors))
        accepted = correction < jnp.maximum((1 - length / 4) * full, noise)
        it = it.move_to(trial, accepted)
        it = it.count_step(jnp.where(accepted, length, 0), jnp.ones_like(length))
        it = it.enter(Phase.FALLBACK_STEP).enter(Phase.STUCK, length < 2 * _SHORTEST)
        shorter = jnp.where(accepted, length, length / 2)
        return it.enter(Phase.RENEW_JACOBIAN, accepted), self.replace(step_length=shorter)


class _ShiftSearch(Record):
    """The carry of the loop that lowers σ."""

    resolvent: Resolvent
    p: Array
    drift: Array
    next_shift: Array
    goes_on: Array
