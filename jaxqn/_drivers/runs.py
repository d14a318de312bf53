"""A solve and a fit as a `Run`, the form in which `host.py`, `rounds.py` and `tell` drive them."""

import functools
from typing import Any, ClassVar, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._drivers.task import is_small
from jaxqn._jax.chunks import plain_vmap, with_batch_rule
from jaxqn._jax.loops import when, while_loop
from jaxqn._jax.pytree import Record, select, static
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._linalg.vectors import max_norm, zero_nonfinite
from jaxqn._solver import start
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxqn._solver.least_squares.new_starts import Ending, FitAttempts
from jaxqn._solver.progress_line import print_progress, show_progress
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import (
    AWAITS_DERIVATIVE,
    AWAITS_TEST_VALUE,
    AWAITS_VALUE,
    LABELS,
    Phase,
)
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status

# A guessed difference changes F by up to this many times its size, and so stands out from noise.
_CLEAR = 1e4


class Run(Protocol):
    """A pytree with all the state of a solve or a fit, which works by reverse communication."""

    @property
    def phase(self) -> Array:
        """A `Phase`, which says what is wanted, or the `Status` at the end."""

    @property
    def is_busy(self) -> Array:
        """Whether it has neither ended nor paused."""

    @property
    def query(self) -> Array:
        """The point at which F is wanted."""

    @property
    def may_fail(self) -> Array:
        """Whether that is a point of our own choosing, which may lie outside the domain of F."""

    @property
    def shown(self) -> tuple[Array, ...]:
        """The iterate, and for a solve that is being watched also F there and the next step."""

    @property
    def num_steps(self) -> Array: ...

    @property
    def is_small(self) -> bool:
        """Whether `tell` is best compiled as one CPU kernel."""

    def tell(self, f: Array, aux: Any) -> Self:
        """Take in F and aux at the query, if that was asked for, and go on to the next request."""

    def take_derivative(self, derivative: Array) -> Self: ...

    def guess(self, share: Array) -> Array:
        """Return `share` times F at the iterate or, for a difference, a value clearly beside it."""

    def with_unused(self, count: Array) -> Self:
        """Count evaluations that were not asked for after all."""

    def show_progress(self) -> None: ...


R = TypeVar("R", bound=Run)


def tell(run: R, f: Array, aux: Any) -> R:
    """Return `run.tell(f, aux)`, compiled as in `host.py`, so that both have the same rounding."""

    def plain(inputs: tuple[R, Array, Any]) -> R:
        return inputs[0].tell(*inputs[1:])

    if not run.is_small:
        return on_each_platform(plain)((run, f, aux))
    return with_batch_rule(functools.partial(one_kernel, plain), plain_vmap(plain))((run, f, aux))


def _guess(phase: Array, f: Array, first_norm: Array, share: Array) -> Array:
    """Do as `Run.guess`, given F at the iterate."""
    differences = [number for number, label in LABELS.items() if label == "Jacobian"]
    is_difference = jnp.isin(phase, jnp.array(differences, jnp.int32))
    guess = jnp.where(is_difference, f + _CLEAR * share * (max_norm(f) + first_norm), share * f)
    return jnp.where(phase == Phase.START, share, guess)


class RootRun(Record):
    """A solve. It waits after `pause` steps, unless that is None."""

    problem: Problem
    solver: Solver
    pause: Array | None = None
    is_watched: bool = static(default=False)

    @property
    def phase(self) -> Array:
        return self.solver.iterate.phase

    @property
    def is_busy(self) -> Array:
        return self.solver.is_busy(self.pause)

    @property
    def query(self) -> Array:
        return self.solver.iterate.query

    @property
    def may_fail(self) -> Array:
        """The differences for the root test's Jacobian count as its probes."""
        is_probe, monitor = AWAITS_TEST_VALUE.contains(self.phase), self.solver.iterate.monitor
        return is_probe if monitor is None else is_probe | monitor.has_trigger(Trigger.IN_DOUBT)

    @property
    def shown(self) -> tuple[Array, ...]:
        it = self.solver.iterate
        return it.point.x, *(it.point.f, it.direction) * self.is_watched

    @property
    def num_steps(self) -> Array:
        return self.solver.iterate.num_steps

    @property
    def is_small(self) -> bool:
        return is_small(self.problem, self.query)

    @jax.numpy_rank_promotion("allow")
    def tell(self, f: Array, aux: Any) -> "RootRun":
        problem, it = self.problem.replace(progress=False), self.solver.iterate
        trial = Point.at(it.query, f, aux)
        it = when(it.at(Phase.RESUMED_QUERY), lambda it: start.resume(problem, it, trial), it)
        solver = self.solver.replace(iterate=it).search_step(problem, f, aux, self.pause)

        def has_work(carry: tuple[Array, Solver]) -> Array:
            is_first, phase = carry[0], carry[1].iterate.phase
            waits = AWAITS_DERIVATIVE.contains(phase) & problem.plan.driver_differentiates
            waits |= AWAITS_VALUE.contains(phase)
            return is_first | (carry[1].is_busy(self.pause) & ~waits)

        def advance(carry: tuple[Array, Solver]) -> tuple[Array, Solver]:
            return jnp.bool_(False), carry[1].advance(problem, f, aux, self.pause)

        return self.replace(solver=while_loop(has_work, advance, (jnp.bool_(True), solver))[1])

    def take_derivative(self, derivative: Array) -> "RootRun":
        return self.replace(solver=self.solver.take_derivative(self.problem, derivative))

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
    is_small: ClassVar[bool] = False

    @staticmethod
    def new(problem: FitProblem, first: Departure, f: Array, aux: Any) -> "FitRun":
        """Return the run that asks for F(x₀). Of `f` and `aux`, only the shapes matter."""
        fit = LevenbergMarquardt.new(problem, first, first.x0, f, aux)
        attempts = FitAttempts.before(Ending.placeholder(problem, fit), first)
        return FitRun(problem, attempts, fit.replace(phase=jnp.int32(Status.MAX_EVALS)))

    @property
    def is_busy(self) -> Array:
        return self.attempts.goes_on(self.problem)

    @property
    def phase(self) -> Array:
        between = jnp.where(self.is_busy, Phase.START, self.attempts.result.status)
        return jnp.where(self.fit.running, self.fit.phase, between)

    @property
    def query(self) -> Array:
        start = self.attempts.next_attempt(self.problem).start
        return jnp.where(self.fit.running, self.fit.query, start)

    @property
    def may_fail(self) -> Array:
        return AWAITS_TEST_VALUE.contains(self.phase) | (self.attempts.number > 0)

    @property
    def shown(self) -> tuple[Array, ...]:
        return (self.fit.point.x,)

    @property
    def num_steps(self) -> Array:
        return self.fit.num_steps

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
        return select(self.is_busy, self._after(fit), self)

    def take_derivative(self, derivative: Array) -> "FitRun":
        return self._after(self._with(self.fit, derivative))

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
