"""The last stage of `Iteration`: plain steps x ← g(x) from x₀, once all else has failed.

It has a budget of its own. So if the plain iteration converges within that, `fixed_point` succeeds,
whatever the acceleration and the trust region have done before.
"""

import functools
import operator
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import norm
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

_STEP = new_phase(Kind.BETWEEN_STEPS, "plain steps")  # take the step x ← g(x)
_TRIAL = new_phase(Kind.VALUE, "plain steps")  # g(x)

# The failures after which this stage begins.
_FAILURES = Status.MAX_EVALS, Status.STALLED, Status.PLATEAU


class PlainIteration(Record):
    """The state of the stage.

    Attributes:
        failure: The `Status` that led here, or 0 before the stage has begun. The solve ends with it
            if the plain steps fail too.
    """

    failure: Array

    def extend_budget(self, problem: Problem) -> Problem:
        """Once the stage has begun, add the evaluations that were reserved for it."""
        reserved = jnp.where(self.failure > 0, cast(Array, problem.reserved_evals), 0)
        return problem.replace(max_evals=problem.max_evals + reserved)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> Iterate:
        """Take in F at `trial`, if that is a plain step."""
        has_trial = it.at(_TRIAL)
        return transition(has_trial, PlainIteration._move, problem, (it, self), trial)[0]

    def _move(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "PlainIteration"]:
        """Move to the trial. Fail if F is not finite there, or if x no longer changes."""
        is_stationary, is_finite = ~jnp.any(trial.x != it.point.x, axis=0), trial.norm < jnp.inf
        was_idle, one = trial.norm >= it.point.norm, jnp.ones_like(trial.norm)
        it = it.move_to(trial, is_finite).count_step(one, one).enter(_STEP)
        it = it.replace(phase=jnp.where(is_stationary | ~is_finite, self.failure, it.phase))
        it = it.with_direction(-it.point.f)
        size, step = norm(it.point.x), it.point.norm
        it = stopping.test_if_converged(problem, it, size, step, was_idle)
        it = stopping.test_if_stalled(problem, it, is_stationary, size, step, Trigger.STAGNATING)
        return it, self

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "PlainIteration"]:
        """Begin if the solve has just failed, and ask for a plain step if one is `allowed`."""
        has_failed = functools.reduce(operator.or_, (it.phase == int(s) for s in _FAILURES))
        has_reserve = it.num_evals - problem.max_evals < cast(Array, problem.reserved_evals)
        begins = has_failed & has_reserve & (self.failure == 0)
        stage = PlainIteration(jnp.where(begins, it.phase, self.failure))
        it = select(begins, it.forget_attempt().replace(point=it.start).enter(_STEP), it)
        requested = it.request(_TRIAL, problem.clip(it.point.x - it.point.f))
        failed = it.replace(phase=stage.failure)
        it = select(allowed & it.at(_STEP), requested, it)
        is_spent = (self.failure > 0) & (it.phase == int(Status.MAX_EVALS))
        return select(is_spent, failed, it), stage
