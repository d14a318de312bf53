"""The solver: a pure function from a state and a value of F to the next state and request."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import select_given_any
from jaxqn._jax.loops import if_any, when
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.platforms import by_platform
from jaxqn._solver import start
from jaxqn._solver.fallbacks import fallback_for
from jaxqn._solver.fixed_point.plain_iteration import PlainIteration
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.progress_line import show
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase, between_steps
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.stage import Fallback, Search
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping
from jaxqn._solver.termination.root_test import RootTest


class Solver(Record):
    """The iterate, and the state of each stage that is present.

    `iterate.phase` and `iterate.query` are the request. A driver answers one for a value with
    `searched` and then `advanced`, and one for a derivative with `given` and then `advanced`.
    `pause` is a number of steps at which to wait, or None.
    """

    iterate: Iterate
    search: Search | None
    jacobian: JacobianStage | None
    fallback: Fallback | None
    test: RootTest | None
    orbit: PlainIteration | None

    @staticmethod
    def new(problem: Problem, x0: Array, aux: Any, warm: WarmStart | None) -> "Solver":
        """Return one system's solver, without the storage of a fallback behind its search."""
        it = start.before_start(problem, x0, aux, warm)
        solver = Solver.around(it, problem.plan, problem.strategy)
        return solver if solver.search else solver.complete(problem)

    @staticmethod
    def around(it: Iterate, plan: Plan, strategy: Any) -> "Solver":
        x = it.query
        return Solver(
            iterate=it,
            search=strategy._first_stage(x, plan),
            jacobian=DenseJacobianStage.blank(x) if plan.first_model == "jacobian" else None,
            fallback=None,
            test=None if it.monitor is None else RootTest.blank(it.point),
            orbit=PlainIteration(jnp.int32(0))
            if plan.window is not None and strategy._attempts
            else None,
        )

    def with_fallback(self, plan: Plan, strategy: Any, factors: Any) -> "Solver":
        """Add one system's fallback, if the strategy has one. It may begin with some `factors`."""
        if self.fallback is not None or not strategy._attempts:
            return self
        jacobian, fallback = fallback_for(plan, strategy._attempts, self.iterate.query, factors)
        return self.replace(jacobian=jacobian, fallback=fallback)

    def complete(self, problem: Problem) -> "Solver":
        return self.with_fallback(problem.plan, problem.strategy, problem.reusable)

    def fallback_only(self, problem: Problem) -> "Solver":
        """Swap the stages that a stuck solve has left behind for those that it needs."""
        it = self.iterate.entering(Phase.STUCK, self.iterate.running)
        return self.replace(iterate=it, search=None).complete(problem)

    def busy(self, pause: Array | None) -> Array:
        """Whether the stages that are present have more to do."""
        it = self.iterate
        busy = it.running & ~it.at(Phase.SLOW)
        busy = busy & ~it.at(Phase.STUCK) if self.fallback is None else busy
        if pause is None:
            return busy
        return busy & ~(between_steps(it.phase) & (it.num_steps >= pause))

    def searching(self, pause: Array | None) -> Array:
        waiting = self.iterate.at(Phase.SEARCH_TRIAL)
        return waiting if pause is None else waiting & (self.iterate.num_steps < pause)

    def searched(self, problem: Problem, f: Array, aux: Any, pause: Array | None) -> "Solver":
        """Take a step of the search in the lanes that wait for F and aux at `query`."""
        if self.search is None:
            return self
        active = self.searching(pause)
        if problem.plan.window is None:
            # The lanes of an iteration clear their models at different times, and cannot wait.
            active = self.iterate.approximation.model.in_step(active)

        def step(choose: Any, pair: tuple[Iterate, Search]) -> tuple[Iterate, Search]:
            trial = Point.at(pair[0].query, f, aux)
            it, search = pair[1].judged(problem, pair[0].counted(problem, trial), trial, active)
            it = stopping.conclude(problem, it)
            return choose(active, (it, search), (pair[0].with_rows_of(it), pair[1]))

        # A branch costs a CPU nothing, and keeps XLA from repeating F in each use of its value.
        # On a GPU it would wait for the host.
        it, search = by_platform(
            (self.iterate, self.search),
            cpu=lambda pair: if_any(active, lambda pair: step(select_given_any, pair), pair),
            default=lambda pair: step(select, pair),
        )
        return self.replace(iterate=show(it) if problem.progress else it, search=search)

    def given(self, problem: Problem, derivative: Array) -> "Solver":
        """Take the Jacobian or, without a stage for one, the product that was asked for."""
        name = "fallback" if self.jacobian is None else "jacobian"
        it, stage = getattr(self, name).given(problem, self.iterate, derivative)
        return self.replace(iterate=it, **{name: stage})

    def advanced(self, problem: Problem, f: Array, aux: Any, pause: Array | None) -> "Solver":
        """Give F and aux at `query` to the stage that waits for them, and run each stage once."""
        it, search, jacobian, fallback, test, orbit = vars(self).values()
        problem = problem if orbit is None else orbit.budgeted(problem)
        # A solver that is only the fallback of a search has its start behind it.
        starts = search is not None or not problem.strategy._search
        trial = Point.at(it.query, f, aux)
        it = select(
            it.running & (it.phase > int(Phase.SEARCH_TRIAL)), it.counted(problem, trial), it
        )
        if starts:
            it = start.advance(problem, it, trial)
        if jacobian is not None:
            it, jacobian = jacobian.advance(problem, it, trial)
            problem = problem.replace(latest=jacobian.latest)
        if starts:
            it, search = _opened(problem, it, search)
        if fallback is not None:
            it, fallback = fallback.advance(problem, it, trial)
        if orbit is not None:
            it = orbit.advance(problem, it, trial)
        if test is not None:
            it, test = test.advance(problem, it, trial)
        it = stopping.conclude(problem, it)

        allowed = it.running if pause is None else it.num_steps < pause
        if search is not None:
            it, search = search.next_step(problem, it, allowed)
        if fallback is not None:
            it, fallback = fallback.next_step(problem, it, allowed)
            if jacobian is not None:
                it, jacobian = jacobian.spared(problem, it)
        if not problem.strategy._attempts:
            it = it.entering(Status.SEARCH_STUCK, it.at(Phase.STUCK))
        it = stopping.last_resort(problem, it)
        if orbit is not None:
            it, orbit = orbit.next_step(problem, it, allowed)
        it = show(it, last=True) if problem.progress else it
        return Solver(it, search, jacobian, fallback, test, orbit)

    def learned(self, plan: Plan) -> WarmStart:
        """Return the model for a later solve. One that led to a dead end is of no use."""
        known, hopeful = self.iterate.approximation, self.iterate.phase <= int(Status.MAX_EVALS)
        warm = WarmStart(model=known.model.resized(plan.capacity), usable=known.informed)
        for stage in (self.fallback, self.jacobian):
            warm = warm if stage is None else stage.learned(warm)
        factors = warm.factors and warm.factors.replace(valid=warm.factors.valid & hopeful)
        return warm.replace(usable=warm.usable & hopeful, factors=factors)


def _opened(problem: Problem, it: Iterate, search: Search | None) -> tuple[Iterate, Any]:
    """Once B_0 is known, compute the first direction and hand over to the first stage."""
    if problem.plan.first_model == "jacobian":
        first = it.at(Phase.FACTORISE) & ~it.approximation.informed
        it = when(first, lambda it: start.with_matrix(it, problem.latest.entries), it)

    def begin(pair: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        it, known = (
            select(pair[0].num_steps == 0, pair[0].recorded(), pair[0]),
            pair[0].approximation,
        )
        if search is None:
            return it.entering(Phase.STUCK), None
        if problem.preconditioner is not None:
            known = known.replace(preconditioned=problem.precondition(it.point.f))
        known = known.replace(direction=-known.model.apply(known.residual(it.point)))
        return pair[1].opened(problem, it.replace(approximation=known))

    return when(it.at(Phase.FIRST_DIRECTION), begin, (it, search))
