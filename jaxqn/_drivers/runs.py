"""A solve and a fit in the form of a `rounds.Run`: all their state, and one method for a value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._drivers import host
from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import max_norm, zero_nonfinite
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxqn._solver.least_squares.new_starts import Ending, FitAttempts
from jaxqn._solver.progress_line import print_progress, show_progress
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import AWAITS_TEST_VALUE, LABELS, Phase
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.status import Status

# A guessed difference changes F by up to this many times its size, and so stands out from noise.
_CLEAR = 1e4


def _guess(phase: Array, f: Array, first_norm: Array, share: Array) -> Array:
    """Do as `Run.guess`, given F at the iterate."""
    differences = [number for number, label in LABELS.items() if label == "Jacobian"]
    is_difference = jnp.isin(phase, jnp.array(differences, jnp.int32))
    guess = jnp.where(is_difference, f + _CLEAR * share * (max_norm(f) + first_norm), share * f)
    return jnp.where(phase == Phase.START, share, guess)


class RootRun(Record):
    """A solve with all its stages."""

    problem: Problem
    solver: Solver

    @property
    def running(self) -> Array:
        return self.solver.iterate.running

    @property
    def query(self) -> Array:
        return self.solver.iterate.query

    @property
    def may_fail(self) -> Array:
        return AWAITS_TEST_VALUE.contains(host.shown_phase(self.solver.iterate))

    def tell(self, f: Array, aux: Any) -> "RootRun":
        quiet = self.problem.replace(progress=False)
        return self.replace(solver=host.tell(quiet, self.solver, f, aux))

    def guess(self, share: Array) -> Array:
        it = self.solver.iterate
        # Before F(x₀) is known, the guess must not meet a tolerance.
        first = share * (1 + _CLEAR * (0 if self.problem.atol is None else self.problem.atol))
        guess = _guess(it.phase, it.point.f, it.start.norm, share)
        return jnp.where(it.at(Phase.START), first, guess)

    def with_unused(self, count: Array) -> "RootRun":
        it = self.solver.iterate
        it = it.replace(num_evals=it.num_evals + count)
        it = it.enter(Status.MAX_EVALS, it.running & ~it.can_afford(self.problem))
        return self.replace(solver=self.solver.replace(iterate=it))

    def show_progress(self) -> None:
        if self.problem.progress:
            show_progress(self.solver.iterate, is_end_of_pass=True)


class FitRun(Record):
    """A fit with all its attempts.

    Attributes:
        attempts: Those that have ended.
        fit: The present one. If that has ended too, the next is waiting for F at its start.
    """

    problem: FitProblem
    attempts: FitAttempts
    fit: LevenbergMarquardt

    @staticmethod
    def new(problem: FitProblem, first: Departure, f: Array, aux: Any) -> "FitRun":
        """Return the run that asks for F(x₀). Of `f` and `aux`, only the shapes matter."""
        fit = LevenbergMarquardt.new(problem, first, first.x0, f, aux)
        attempts = FitAttempts.before(Ending.placeholder(problem, fit), first)
        return FitRun(problem, attempts, fit.replace(phase=jnp.int32(Status.MAX_EVALS)))

    @property
    def running(self) -> Array:
        return self.attempts.goes_on(self.problem)

    @property
    def phase(self) -> Array:
        between = jnp.where(self.running, Phase.START, self.attempts.result.status)
        return jnp.where(self.fit.running, self.fit.phase, between)

    @property
    def query(self) -> Array:
        start = self.attempts.next_attempt(self.problem).start
        return jnp.where(self.fit.running, self.fit.query, start)

    @property
    def may_fail(self) -> Array:
        return AWAITS_TEST_VALUE.contains(self.phase) | (self.attempts.number > 0)

    @property
    def _settings(self) -> FitProblem:
        return self.attempts.next_attempt(self.problem).applied_to(self.problem)

    @jax.numpy_rank_promotion("allow")
    def tell(self, f: Array, aux: Any) -> "FitRun":
        settings, orders = self._settings, self.attempts.next_attempt(self.problem)
        fit = lax.cond(
            self.fit.running,
            lambda: self.fit.take_value(settings, f, aux).plan(settings),
            lambda: LevenbergMarquardt.new(settings, orders.earlier, orders.start, f, aux),
        )
        if (jacobian := self.problem.jacobian) is not None:
            fit = when(
                fit.at(Phase.JACOBIAN), lambda fit: self._with(fit, jacobian(fit.point.x)), fit
            )
        return select(self.running, self._after(fit), self)

    def tell_jacobian(self, matrix: Array) -> "FitRun":
        return self._after(self._with(self.fit, matrix))

    def _with(self, fit: LevenbergMarquardt, jacobian: Array) -> LevenbergMarquardt:
        return fit.take_jacobian(self._settings, zero_nonfinite(jacobian)).plan(self._settings)

    def _after(self, fit: LevenbergMarquardt) -> "FitRun":
        """Hold this state of the present attempt, and record it if it has ended."""

        def record(attempts: FitAttempts) -> FitAttempts:
            return attempts.record(self.problem, Ending.of(self.problem, fit))

        return self.replace(fit=fit, attempts=when(~fit.running, record, self.attempts))

    def guess(self, share: Array) -> Array:
        return _guess(self.phase, self.fit.point.aux[0], self.fit.first_norm, share)

    def with_unused(self, count: Array) -> "FitRun":
        """The count goes to the present attempt or, if there is none, to those that have ended."""
        fit, best = self.fit.replace(num_evals=self.fit.num_evals + count), self.attempts.best
        spent = best.departure.replace(num_evals=best.departure.num_evals + count)
        between = self.replace(attempts=self.attempts.replace(best=best.replace(departure=spent)))
        return select(fit.running, self._after(fit.apply_budgets(self._settings)), between)

    @property
    def result(self) -> Ending:
        """The best ending or, while the fit is running, its iterate if that is better."""
        best, present = self.attempts.result, Ending.of(self.problem, self.fit)
        is_better = (self.attempts.number == 0) | (present.point.norm < best.point.norm)
        so_far = select(is_better, present, best).replace(departure=present.departure)
        ending = select(self.fit.running, so_far, best)
        return ending.replace(status=jnp.maximum(self.phase, int(Status.RUNNING)))

    def show_progress(self) -> None:
        if self.problem.progress:
            print_progress(self.phase, self.fit.point.norm, self.fit.num_evals, is_end_of_pass=True)
