"""The last stage of `Iteration`: plain steps from x0, once all else has failed."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import norm
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

_FAILURES = Status.MAX_EVALS, Status.STALLED, Status.PLATEAU


class PlainIteration(Record):
    """`failure` is the status that led here, or 0. It stands if these steps fail too."""

    failure: Array

    def budgeted(self, problem: Problem) -> Problem:
        """Add the evaluations that were kept for these steps, once they have begun."""
        spare = jnp.where(self.failure > 0, problem.spare_evals, 0)
        return problem.replace(max_evals=problem.max_evals + spare)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> Iterate:
        return transition(
            it.at(Phase.PLAIN_TRIAL), PlainIteration._arrived, problem, (it, self), trial
        )[0]

    def _arrived(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "PlainIteration"]:
        still, finite = ~jnp.any(trial.x != it.point.x, axis=0), trial.norm < jnp.inf
        idle, one = trial.norm >= it.point.norm, jnp.ones_like(trial.norm)
        it = it.moved(trial, finite).climbed().stepped(one, one).entering(Phase.PLAIN_STEP)
        it = it.replace(
            phase=jnp.where(still | ~finite, self.failure, it.phase),
            approximation=it.approximation.replace(direction=-it.point.f),
        )
        size, step = norm(it.point.x), it.point.norm
        it = stopping.observe(problem, it, size, step, idle)
        return stopping.last_chance(problem, it, still, size, step, Trigger.STAGNATING), self

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "PlainIteration"]:
        """Begin after a failure, and ask for the next plain step if that is `allowed`."""
        failed = functools.reduce(operator.or_, (it.phase == int(status) for status in _FAILURES))
        affords = it.num_evals - problem.max_evals < problem.spare_evals
        begins = failed & affords & (self.failure == 0)
        orbit = PlainIteration(jnp.where(begins, it.phase, self.failure))
        it = select(begins, it.afresh().replace(point=it.start).entering(Phase.PLAIN_STEP), it)
        asked = it.asking(Phase.PLAIN_TRIAL, problem.clip(it.point.x - it.point.f))
        ended = it.replace(phase=orbit.failure)
        it = select(allowed & it.at(Phase.PLAIN_STEP), asked, it)
        return select((self.failure > 0) & (it.phase == int(Status.MAX_EVALS)), ended, it), orbit
