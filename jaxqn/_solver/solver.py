"""The solver: a pure function from a state and a value of F to the next state and request."""

from typing import Any

from jax import Array

from jaxqn._core import stopping
from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Phase, between_steps
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import Factorised, Warm
from jaxqn._core.status import Status
from jaxqn._linalg.inverse import invert
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._plumbing.control import if_any, when
from jaxqn._plumbing.lanes import masked
from jaxqn._plumbing.platforms import by_platform
from jaxqn._plumbing.pytree import Record, select
from jaxqn._solver.sparse import SparseStages
from jaxqn._solver.strategies import Strategy, TrustRegion
from jaxqn._stages.dogleg import Dogleg
from jaxqn._stages.hybrid import Hybrid
from jaxqn._stages.jacobian import Jacobian
from jaxqn._stages.li_fukushima import LineSearch
from jaxqn._stages.newton_krylov import NewtonKrylov
from jaxqn._stages.progress import STEP_CAP
from jaxqn._stages.root_test import RootTest
from jaxqn._stages.search import Search
from jaxqn._stages.sparse_jacobian import SparseJacobian
from jaxqn._stages.start import Start, before_start, with_matrix


class Solver(Record):
    """The iterate, and the state of each stage that is present.

    `iterate.phase` and `iterate.query` are the request. A driver answers one for a value with
    `searched` and then `advanced`, and one for a derivative with `given` and then `advanced`.
    `pause` is a number of steps at which to wait, or None.
    """

    iterate: Iterate
    start: Start | None
    search: Search | LineSearch | None
    jacobian: Jacobian | SparseJacobian | None
    hybrid: Hybrid | None
    test: RootTest | None
    sparse: SparseStages | None = None

    @staticmethod
    def new(
        problem: Problem, strategy: Strategy, x0: Array, aux: Any, warm: Warm | None
    ) -> "Solver":
        """Return one system's solver, without the storage of a fallback behind its search."""
        it = before_start(problem, x0, aux, warm)
        solver = Solver(
            iterate=it if strategy._attempts else it.replace(barrier=None),
            start=Start.blank(x0),
            search=None if strategy._search is None else strategy._search.blank(x0),
            jacobian=Jacobian.blank(x0) if problem.plan.first_model == "jacobian" else None,
            hybrid=None,
            test=RootTest.blank(it.point) if problem.atol is None else None,
        )
        return solver.with_fallback(problem, strategy) if solver.search is None else solver

    def with_fallback(self, problem: Problem, strategy: Strategy) -> "Solver":
        """Add one system's stages for the trust region, if the strategy has them."""
        if self.hybrid is not None or strategy._attempts is None:
            return self
        x, dense = self.iterate.query, problem.plan.storage != "limited"
        solver = self.replace(hybrid=Hybrid.blank(problem, x, strategy._attempts))
        if problem.plan.sparsity is None:
            return solver.replace(jacobian=Jacobian.blank(x) if dense else None)
        jacobian = SparseJacobian.blank(problem, x)
        return solver.replace(jacobian=jacobian, sparse=SparseStages.blank(problem, x))

    def fallback_only(self, problem: Problem, strategy: Strategy) -> "Solver":
        """Swap the stages that a stuck solve has left behind for those that it needs."""
        return self.replace(start=None, search=None).with_fallback(problem, strategy)

    def busy(self, pause: Array | None) -> Array:
        """Whether the stages that are present have more to do."""
        it = self.iterate
        stuck = it.at(Phase.STUCK) | it.at(Phase.SLOW)
        busy = it.running if self.hybrid is not None else it.running & ~stuck
        return (
            busy if pause is None else busy & ~(between_steps(it.phase) & (it.num_steps >= pause))
        )

    def searching(self, pause: Array | None) -> Array:
        it = self.iterate
        waiting = it.at(Phase.SEARCH_TRIAL)
        return waiting if pause is None else waiting & (it.num_steps < pause)

    def searched(
        self, problem: Problem, strategy: Strategy, f: Array, aux: Any, waiting: Array
    ) -> "Solver":
        """Take a step of the search in the `waiting` lanes, with F and aux at `query`."""
        if self.search is None:
            return self
        model = self.iterate.approximation.model
        active = model.in_step(waiting) if isinstance(model, Limited) else waiting

        def step(choose: Any, pair: Any) -> Any:
            new = _search_step(problem, strategy, pair[0], pair[1], f, aux, active)
            return choose(active, new, (pair[0].with_rows_of(new[0]), pair[1]))

        # A branch costs a CPU nothing, and keeps XLA from repeating F in each use of its value.
        # On a GPU it would wait for the host.
        it, search = by_platform(
            (self.iterate, self.search),
            cpu=lambda pair: if_any(active, lambda pair: step(masked, pair), pair),
            default=lambda pair: step(select, pair),
        )
        return self.replace(iterate=it, search=search)

    def given(self, problem: Problem, derivative: Array) -> "Solver":
        """Take the Jacobian or product that was asked for."""
        if self.jacobian is not None:
            it, jacobian = self.jacobian.given(problem, self.iterate, derivative)
            return self.replace(iterate=it, jacobian=jacobian)
        assert self.hybrid is not None and isinstance(self.hybrid.local, NewtonKrylov)
        it, local = self.hybrid.local.given(problem, self.iterate, derivative)
        return self.replace(iterate=it, hybrid=self.hybrid.replace(local=local))

    def advanced(
        self, problem: Problem, strategy: Strategy, f: Array, aux: Any, pause: Array | None
    ) -> "Solver":
        """Give F and aux at `query` to the stage that waits for them, and run each stage once."""
        it, start, search = self.iterate, self.start, self.search
        jacobian, hybrid, test, sparse = self.jacobian, self.hybrid, self.test, self.sparse
        trial = Point.at(it.query, f, aux)
        told = it.running & (it.phase > int(Phase.SEARCH_TRIAL))
        it = select(told, it.counted(trial), it)
        if start is not None:
            it, start = start.advance(problem, it, trial)
        if jacobian is not None:
            it, jacobian = jacobian.advance(problem, it, trial)
        if start is not None:
            it, search = _open(problem, it, search, jacobian, hybrid)
        if hybrid and sparse and isinstance(jacobian, SparseJacobian):
            problem, adopted = (
                problem.replace(factors=jacobian.factors),
                _adopts(problem, strategy, it, jacobian),
            )
            it, hybrid, sparse = sparse.advance(problem, it, hybrid, trial, adopted)
        elif hybrid is not None:
            assert not isinstance(jacobian, SparseJacobian)
            matrix, adopted = _true_or_first(problem, strategy, it, jacobian)
            it, hybrid = hybrid.advance(problem, it, trial, matrix, adopted)
        if test is not None:
            it, test = test.advance(problem, it, trial)
        it = stopping.conclude(problem, it)

        allowed = it.running if pause is None else it.num_steps < pause
        if search is not None:
            it, search = search.next_step(problem, it, allowed)
        if hybrid is not None:
            cap = strategy.initial_radius if isinstance(strategy, TrustRegion) else STEP_CAP
            if sparse is None:
                it, hybrid = hybrid.next_step(problem, it, allowed, cap)
            else:
                it, hybrid, sparse = sparse.next_step(problem, it, hybrid, allowed, cap)
            if (adopted := _adopts(problem, strategy, it, jacobian)) is not None:
                it = it.entering(Phase.FACTORISE, it.at(Phase.JACOBIAN) & adopted)
        return Solver(it, start, search, jacobian, hybrid, test, sparse)

    def learned(self) -> Warm:
        """Return the model for a later solve. One that led to a dead end is of no use."""
        it, hybrid = self.iterate, self.hybrid
        warm = Warm(model=it.approximation.model, usable=it.approximation.informed)
        if hybrid and isinstance(warm.model, Dense) and isinstance(hybrid.local, Dogleg):
            warm = select(hybrid.has_stepped, Warm(hybrid.local.model, hybrid.has_stepped), warm)
        hopeful = it.phase <= int(Status.MAX_EVALS)
        if isinstance(self.jacobian, SparseJacobian):
            factors = self.jacobian.factors
            usable = warm.usable & hopeful & ~factors.valid
            return Factorised(warm.model, usable, factors.replace(valid=factors.valid & hopeful))
        return warm.replace(usable=warm.usable & hopeful)


def _search_step(
    problem: Problem,
    strategy: Strategy,
    it: Iterate,
    search: Search | LineSearch,
    f: Array,
    aux: Any,
    active: Array,
) -> tuple[Iterate, Search | LineSearch]:
    trial = Point.at(it.query, f, aux)
    constants = (strategy,) if isinstance(search, LineSearch) else ()
    it, search = search.judged(problem, it.counted(trial), trial, active, *constants)
    return stopping.conclude(problem, it), search


def _open(
    problem: Problem,
    it: Iterate,
    search: Search | LineSearch | None,
    jacobian: Jacobian | SparseJacobian | None,
    hybrid: Hybrid | None,
) -> tuple[Iterate, Search | LineSearch | None]:
    """Once B_0 is known, compute the first direction and hand over to the first stage."""
    if isinstance(jacobian, Jacobian) and problem.plan.first_model == "jacobian":
        first = it.at(Phase.FACTORISE) & (True if hybrid is None else hybrid.attempt < 0)
        it = when(first, lambda it: with_matrix(it, jacobian.matrix), it)

    def begin(pair: Any) -> Any:
        it, known = pair[0].recorded(), pair[0].approximation
        if search is None:
            return it.entering(Phase.STUCK), None
        known = known.replace(direction=-known.model.apply(known.residual(it.point)))
        return pair[1].opened(problem, it.replace(approximation=known))

    return when(it.at(Phase.FIRST_DIRECTION), begin, (it, search))


def _adopts(
    problem: Problem, strategy: Strategy, it: Iterate, jacobian: Jacobian | SparseJacobian | None
) -> Array | None:
    """Return where a trust region with no search before it starts from a B_0 that is known."""
    if isinstance(jacobian, SparseJacobian):
        untouched = (it.num_steps == 0) & (it.num_jacobians == 0)
        return None if problem.earlier is None else jacobian.factors.valid & untouched
    if strategy._search is not None or jacobian is None:
        return None
    return it.approximation.informed & (it.num_steps == 0)


def _true_or_first(
    problem: Problem, strategy: Strategy, it: Iterate, jacobian: Jacobian | None
) -> tuple[Array | None, Array | None]:
    """Return the matrix from which the trust region starts afresh, and where that is B_0."""
    adopted, model = _adopts(problem, strategy, it, jacobian), it.approximation.model
    matrix = None if jacobian is None else jacobian.matrix
    if adopted is not None and isinstance(model, Dense):
        matrix = when(adopted & it.at(Phase.FACTORISE), lambda _: invert(model.inverse), matrix)
    return matrix, adopted
