"""The careful solver: a pure function from a state and a value of F to the next state and request.

It works by reverse communication, and never calls F. A driver reads the request from
`iterate.phase` and `iterate.query`, and answers it:

    F at the query:   solver.search_step(f).advance(f)
    a derivative:     solver.take_derivative(derivative).advance(...)
    nothing:          solver.advance(...)

`search_step` does the work of the search, which is most of the steps of most solves. It is apart
from `advance`, which does all the rest, so that a driver can repeat it in a small inner loop.
"""

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import select_given_any
from jaxqn._jax.loops import if_any, when
from jaxqn._jax.pytree import Record, select, static
from jaxqn._jax.xla.platforms import for_cpu
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._solver import start
from jaxqn._solver.fixed_point.plain_iteration import PlainIteration
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.line_search.scale_free import ScaleFreeSearch, is_unchecked_guess
from jaxqn._solver.noise.measurement import NoiseMeasurement
from jaxqn._solver.noise.noisy_root import NoisyRootTest
from jaxqn._solver.progress_line import show_progress
from jaxqn._solver.stage import Fallback, Search, strategy_of
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import AWAITS_VALUE_OUTSIDE_SEARCH, BETWEEN_STEPS, Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping
from jaxqn._solver.termination.jacobian_check import JacobianCheck, has_check
from jaxqn._solver.termination.root_test import RootTest


class Solver(Record):
    """The iterate, and the state of each stage. A stage that is None is left out of the program.

    Several methods take `pause`: the number of steps after which to wait, as `step` does, or None.

    Attributes:
        iterate: What all stages share.
        search: The quasi-Newton search.
        jacobian: The stage that evaluates true Jacobians.
        fallback: The stage that uses them.
        test: The root test.
        check: Its last step, which needs a Jacobian. It comes with the fallback, if there is one.
        plain_iteration: The last stage of the strategy `Iteration`.
        noisy_test: The root test for an F with known noise.
        measurement: The stage that measures noise.
        has_start: False once it has taken over from a search, and so needs no code for x₀ and B₀.
    """

    iterate: Iterate
    search: Search | None
    jacobian: JacobianStage[Any] | None
    fallback: Fallback[Any] | None
    test: RootTest | None
    check: JacobianCheck | None
    plain_iteration: PlainIteration | None
    noisy_test: NoisyRootTest | None = None
    measurement: NoiseMeasurement | None = None
    has_start: bool = static(default=True)

    @staticmethod
    def new(problem: Problem, x0: Array, aux: Any, warm: WarmStart | None) -> "Solver":
        """Return the solver of one system, with its first stage. It asks for F(x₀).

        A fallback behind a search is left out, since its matrices may never be needed.
        """
        plan, strategy = problem.plan, strategy_of(problem)
        it = strategy._extend_iterate(start.new_iterate(problem, x0, aux, warm))
        ends_with_plain_steps = plan.iteration_memory is not None and strategy._has_fallback
        has_own_check = it.monitor is not None and has_check(problem) and not strategy._has_fallback
        needs_jacobian = plan.first_model == "jacobian" or has_own_check
        solver = Solver(
            iterate=it,
            search=strategy._new_search(it.query, plan),
            jacobian=DenseJacobianStage.placeholder(it.query) if needs_jacobian else None,
            fallback=None,
            test=None if it.monitor is None else RootTest.placeholder(it.point),
            check=JacobianCheck.new(it.query) if has_own_check else None,
            plain_iteration=PlainIteration(jnp.int32(0)) if ends_with_plain_steps else None,
            noisy_test=NoisyRootTest.placeholder(it.point) if it.noise and it.monitor else None,
            measurement=NoiseMeasurement.placeholder(it.point) if plan.measures_noise else None,
        )
        has_first_stage = solver.search is not None or (plan.quick and strategy._has_search)
        return solver if has_first_stage else solver.with_all_stages(problem)

    def with_all_stages(self, problem: Problem) -> "Solver":
        """Add the fallback, if the strategy has one."""
        if self.fallback is not None or not problem.strategy._has_fallback:
            return self
        x, factors = self.iterate.query, problem.reusable_factors
        jacobian, fallback = strategy_of(problem)._new_fallback(x, problem.plan, factors)
        check = JacobianCheck.new(x) if self.test is not None and has_check(problem) else None
        return self.replace(jacobian=jacobian, fallback=fallback, check=check)

    def is_busy(self, pause: Array | None) -> Array:
        """Return whether the stages that are present have more to do."""
        it = self.iterate
        is_busy = it.running & ~it.at(Phase.AWAIT_PATTERN) & ~it.at(Phase.QUICK_STEP)
        if self.fallback is None:
            is_busy &= ~it.at(Phase.STUCK) & ~it.at(Phase.IN_DOUBT)
        if pause is None:
            return is_busy
        return is_busy & ~(BETWEEN_STEPS.contains(it.phase) & (it.num_steps >= pause))

    def is_searching(self, pause: Array | None) -> Array:
        """Return whether the search waits for a value, and may take another step."""
        waits = self.iterate.at(Phase.SEARCH_TRIAL)
        return waits if pause is None else waits & (self.iterate.num_steps < pause)

    def search_step(self, problem: Problem, f: Array, aux: Any, pause: Array | None) -> "Solver":
        """In the lanes that are searching, take in F and aux at the query, and ask for the next."""
        if self.search is None:
            return self
        active = self.is_searching(pause)
        if problem.plan.iteration_memory is None:
            # Lanes with limited memory wait for each other, to store their updates together. Those
            # of a fixed-point iteration cannot, since they reset B at different times.
            active = self.iterate.approximation.model.ready_lanes(active)

        def step(
            choose: Callable[..., Any], pair: tuple[Iterate, Search]
        ) -> tuple[Iterate, Search]:
            old, old_search = pair
            trial = Point.at(old.query, f, aux)
            it = old.count_evaluation(problem, trial)
            it, search = old_search.assess_trial(problem, it, trial, active)
            it = stopping.apply_tolerance_and_budgets(problem, it)
            return choose(active, (it, search), (old.with_rows_of(it), old_search))

        # On a CPU a branch costs nothing, and keeps XLA from repeating F in each use of its value.
        # On a GPU it would only add to the launches.
        pair = self.iterate, self.search
        if for_cpu():
            it, search = if_any(active, lambda pair: step(select_given_any, pair), pair)
        else:
            it, search = step(select, pair)
        return self.replace(iterate=show_progress(it) if problem.progress else it, search=search)

    def take_derivative(self, problem: Problem, derivative: Array) -> "Solver":
        """Take in the Jacobian or, if there is no stage for one, the product that was asked for."""
        if self.jacobian is not None:
            it, jacobian = self.jacobian.take_derivative(problem, self.iterate, derivative)
            return self.replace(iterate=it, jacobian=jacobian)
        it, fallback = cast(Fallback[Any], self.fallback).take_product(
            problem, self.iterate, derivative
        )
        return self.replace(iterate=it, fallback=fallback)

    def advance(self, problem: Problem, f: Array, aux: Any, pause: Array | None) -> "Solver":
        """Run each stage once. F and aux at the query are used only if a stage asked for them."""
        if self.plain_iteration is not None:
            problem = self.plain_iteration.extend_budget(problem)
        trial = Point.at(self.iterate.query, f, aux)
        solver = self._take_value(problem, trial)._take_for_noise(problem, trial)
        it = stopping.apply_tolerance_and_budgets(problem, solver.iterate)
        solver = solver.replace(iterate=it)._request_for_noise(problem)
        solver = solver._request_next(problem, pause)._request_for_noise(problem)
        if problem.progress:
            show_progress(solver.iterate, is_end_of_pass=True)
        return solver

    def _take_value(self, problem: Problem, trial: Point) -> "Solver":
        """Offer F at `trial` to each stage. A later stage can act on what an earlier one did."""
        it, search, jacobian, fallback = self.iterate, self.search, self.jacobian, self.fallback
        is_wanted = AWAITS_VALUE_OUTSIDE_SEARCH.contains(it.phase)
        it = select(is_wanted, it.count_evaluation(problem, trial), it)
        if self.has_start:
            it = start.advance(problem, it, trial)
        if jacobian is not None:
            it, jacobian = jacobian.advance(problem, it, trial)
        matrix = None if jacobian is None else jacobian.matrix
        if self.has_start:
            it, search = _begin_first_stage(problem, it, search, matrix)
        if fallback is not None:
            it, fallback = fallback.advance(problem, it, trial, matrix)
        if self.plain_iteration is not None:
            it = self.plain_iteration.advance(problem, it, trial)
        it, test = (it, None) if self.test is None else self.test.advance(problem, it, trial)
        if (check := self.check) is not None:
            it, check = check.advance(problem, it, trial, matrix)
        return self.replace(
            iterate=it, search=search, jacobian=jacobian, fallback=fallback, test=test, check=check
        )

    def _take_for_noise(self, problem: Problem, trial: Point) -> "Solver":
        """Offer the value to the stages for noise. They come last, as they resume the others."""
        it, test, solver = self.iterate, self.noisy_test, self
        if test is not None:
            it, test = test.advance(problem, it, trial)
        if self.measurement is None:
            return self.replace(iterate=it, noisy_test=test)
        it, measurement = self.measurement.advance(problem, it, trial)
        if self.fallback is not None:
            afresh = self.replace(fallback=None).with_all_stages(problem)
            solver = select(it.at(Phase.NEW_NOISE), afresh, self)
        it = select(it.at(Phase.NEW_NOISE), it.forget_attempt().enter(Phase.STUCK), it)
        return solver.replace(iterate=it, noisy_test=test, measurement=measurement)

    def _request_for_noise(self, problem: Problem) -> "Solver":
        it, test, measurement = self.iterate, self.noisy_test, self.measurement
        if measurement is not None:
            it, measurement = measurement.request(problem, it)
        if test is not None:
            it, test = test.request(problem, it)
        return self.replace(iterate=it, noisy_test=test, measurement=measurement)

    def _request_next(self, problem: Problem, pause: Array | None) -> "Solver":
        """If the solve is between two steps, let the stage whose turn it is begin the next."""
        it, search, jacobian, fallback = self.iterate, self.search, self.jacobian, self.fallback
        allowed = it.running if pause is None else it.num_steps < pause
        if search is not None:
            it, search = search.request_step(problem, it, allowed)
        matrix = None if jacobian is None else jacobian.matrix
        if fallback is not None:
            it, fallback = fallback.request_step(problem, it, allowed, matrix)
            if jacobian is not None:
                it, jacobian = jacobian.reuse_known_matrix(problem, it)
        if self.check is not None:
            it, fallback = self.check.request(problem, it, matrix, fallback)
        if not problem.strategy._has_fallback:
            it = it.enter(Status.SEARCH_STUCK, it.at(Phase.STUCK))
        it, plain = stopping.test_before_failing(problem, it), self.plain_iteration
        if plain is not None:
            it, plain = plain.request_step(problem, it, allowed)
        it = it if self.check is None else self.check.name_failure(it)
        return self.replace(
            iterate=it, search=search, jacobian=jacobian, fallback=fallback, plain_iteration=plain
        )

    def latest_model(self) -> WarmStart:
        """Return the B⁻¹ of the stage that has had the solve last, and whether it has one yet."""
        known = self.iterate.approximation
        latest = WarmStart(known.model, known.initialised)
        return latest if self.fallback is None else self.fallback.improve_warm_start(latest)

    def warm_start(self, plan: Plan, began_warm: Array | bool) -> WarmStart:
        """Return what a later solve can start from.

        It is marked as unusable if this solve has stalled, or failed for any reason but a budget.
        So is a guessed B that has learned next to nothing, unless this solve `began_warm`.
        """
        it, usable = self.iterate, self.iterate.approximation.initialised
        is_sound = it.phase <= int(Status.MAX_EVALS)
        if isinstance(self.search, ScaleFreeSearch):
            usable &= jnp.logical_not(is_unchecked_guess(plan, it)) | began_warm
        warm = WarmStart(it.approximation.model.resize(plan.capacity), usable)
        for stage in (self.fallback, self.jacobian):
            warm = warm if stage is None else stage.improve_warm_start(warm)
        factors = warm.factors and warm.factors.replace(valid=warm.factors.valid & is_sound)
        return warm.replace(usable=warm.usable & is_sound, factors=factors)


def _begin_first_stage(
    problem: Problem, it: Iterate, search: Search | None, jacobian: DenseMatrix | None
) -> tuple[Iterate, Search | None]:
    """Once B₀ is known, compute the first direction, and begin the search or else the fallback."""
    if problem.plan.first_model == "jacobian":
        is_first = it.at(Phase.FACTORISE) & ~it.approximation.initialised
        entries = cast(DenseMatrix, jacobian).entries
        it = when(is_first, lambda it: start.set_first_matrix(problem, it, entries), it)

    def begin(pair: tuple[Iterate, Search | None]) -> tuple[Iterate, Search | None]:
        it, search = pair
        approximation = it.approximation
        # The first row of the trace counts the evaluations for B₀ too.
        it = select(it.num_steps == 0, it.write_trace_row(), it)
        if search is None:
            return it.enter(Phase.STUCK), None
        if problem.preconditioner is not None:
            approximation = approximation.replace(preconditioned=problem.precondition(it.point.f))
        direction = -approximation.model.apply(approximation.preconditioned_residual(it.point))
        return search.begin(
            problem, it.replace(approximation=approximation).with_direction(direction)
        )

    return when(it.at(Phase.FIRST_DIRECTION), begin, (it, search))
