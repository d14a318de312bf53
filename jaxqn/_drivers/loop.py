"""The compiled driver: a `lax.while_loop` that holds F once, and its derivative once."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Phase, wants_derivative, wants_value
from jaxqn._drivers.task import Outcome, Task
from jaxqn._plumbing import autodiff
from jaxqn._plumbing.caches import bounded_jit
from jaxqn._plumbing.control import if_any, when, while_any
from jaxqn._plumbing.lanes import lane_max
from jaxqn._plumbing.one_kernel import IN_PLACE, one_kernel
from jaxqn._plumbing.platforms import by_platform
from jaxqn._plumbing.pytree import Record
from jaxqn._plumbing.staging import Staged
from jaxqn._solver.solver import Solver

Derivative = Callable[[Iterate], Array]


class _Evaluated(Record):
    """A solver, the latest value of F, and whether a stage other than the search needs one."""

    solver: Solver
    f: Array
    aux: Any
    owed: Array


def derivative_of(task: Task, function: Staged | None) -> Derivative | None:
    """Return the answer to the solver's requests for derivatives, if `function` allows one."""
    plan = task.problem.plan
    if plan.jacobian in ("finite-difference", "function"):
        return None
    mode = None if function is None else autodiff.supported_mode(function, task.x0)
    if mode is None and plan.jacobian == "autodiff":
        raise ValueError(
            'jacobian="autodiff" needs an f that JAX can differentiate, and this one is not, as '
            'with blackbox. Use jacobian="finite-difference" or "auto".'
        )
    if function is None or mode is None or (plan.storage == "limited" and mode == "reverse"):
        return None
    if (sparsity := plan.sparsity) is not None:
        return lambda it: sparsity.colouring.of(function, it.point.x)
    if plan.storage == "limited":
        return lambda it: autodiff.product(function, it.point.x, it.query)
    return lambda it: function.apply(functools.partial(autodiff.jacobian, mode=mode), it.point.x)


def drive(task: Task, solver: Solver, pause: Array | None = None, kernels: bool = False) -> Solver:
    """Answer the solver's requests until its stages are through, or it has taken `pause` steps.

    A loop that is neither vmapped nor one CPU kernel itself may have `kernels` for its parts.
    """
    needs_jacobians = solver.jacobian is not None or solver.hybrid is not None
    derivative = derivative_of(task, task.function) if needs_jacobians else None
    problem, strategy = task.problem.planned(derivatives=derivative is not None), task.strategy

    evaluated: Any = functools.partial(one_kernel, only_loops=True) if kernels else operator.call
    solved: Any = one_kernel if kernels and task.x0.ndim > 1 else operator.call
    stepped: Any = one_kernel if kernels and IN_PLACE else solved

    def searched(solver: Solver, f: Array, aux: Any) -> Solver:
        return solver.searched(problem, strategy, f, aux, solver.searching(pause))

    def advanced(carry: _Evaluated) -> Solver:
        return carry.solver.advanced(problem, strategy, carry.f, carry.aux, pause)

    def evaluate(carry: _Evaluated) -> _Evaluated:
        solver, it = carry.solver, carry.solver.iterate
        x = it.query
        if solver.hybrid is not None and solver.jacobian is None:
            # In a batch, a lane that waits for a product must not send F its vector.
            x = jnp.where(wants_value(it.phase), x, it.point.x)
        f, aux = evaluated(Staged.__call__, task.function, x)
        solver = stepped(searched, solver, f, aux)
        return _Evaluated(solver=solver, f=f, aux=aux, owed=jnp.zeros_like(carry.owed))

    def search(carry: _Evaluated) -> _Evaluated:
        with jax.named_scope("search"):
            return while_any(lambda c: c.owed | c.solver.searching(pause), evaluate, carry)

    def answer(solver: Solver) -> Solver:
        it = solver.iterate
        owed = lane_max(wants_value(it.phase) & ~it.at(Phase.SEARCH_TRIAL))
        if derivative is not None:
            # Lanes wait for each other, so that they share the cost of a Jacobian.
            due = wants_derivative(it.phase) & ~(owed & it.at(Phase.JACOBIAN))
            solver = when(due, lambda s: s.given(problem, derivative(s.iterate)), solver)
        carry = _Evaluated(solver=solver, f=it.point.f, aux=it.point.aux, owed=owed)
        if solver.search is None:
            carry = if_any(owed, evaluate, carry)
        else:
            carry = by_platform(carry, cpu=search, default=search)
        return solved(advanced, carry)

    # A scalar of each lane meets that lane's vectors by broadcasting.
    with jax.numpy_rank_promotion("allow"):
        return while_any(lambda solver: solver.busy(pause), answer, solver)


def solve(task: Task, *, vmapped: bool = False) -> Outcome:
    """Solve one system."""
    if task.problem.plan.storage == "dense":
        return _run(_whole, vmapped, task, None)[1]
    # A fallback whose storage is far larger than the search's must not fill it for nothing.
    solver, outcome = _run(_search, vmapped, task, None)
    if solver is None:
        return outcome
    return when(solver.iterate.running, lambda _: _run(_rest, vmapped, task, solver)[1], outcome)


def solve_lazily(task: Task, decided: Callable[[], Task]) -> Outcome:
    """Solve one system outside `jit`. The fallback is not compiled until it is reached.

    Nor is a pattern looked for until then. `decided` does that, and returns the task with it.
    """
    solver, outcome = _compiled(_search, False, task, None)
    if int(outcome.status) < 0 and task.problem.plan.undecided:
        assert solver is not None
        task = decided()
        if task.problem.plan.sparsity is None and int(solver.iterate.phase) == Phase.SLOW:
            solver, outcome = _compiled(_search_on, False, task, solver)
    return _compiled(_rest, False, task, solver)[1] if int(outcome.status) < 0 else outcome


def _whole(task: Task, _: None) -> Solver:
    return task.solver().with_fallback(task.problem, task.strategy)


def _search(task: Task, _: None) -> Solver:
    return task.solver()


def _search_on(task: Task, slow: Solver) -> Solver:
    return slow.replace(iterate=slow.iterate.entering(Phase.SEARCH_STEP))


def _rest(task: Task, stuck: Solver) -> Solver:
    stuck = stuck.replace(iterate=stuck.iterate.entering(Phase.STUCK, stuck.iterate.at(Phase.SLOW)))
    return stuck.fallback_only(task.problem, task.strategy)


def _run(
    begin: Callable[[Task, Any], Solver], vmapped: bool, task: Task, given: Solver | None
) -> tuple[Solver | None, Outcome]:
    """Drive the solver `begin(task, given)`, and return it if a fallback may need it."""
    small = task.is_small and not vmapped

    def run(task: Task, given: Solver | None) -> tuple[Solver | None, Outcome]:
        solver = drive(task, begin(task, given), kernels=not (small or vmapped))
        unfinished = solver if solver.hybrid is None and task.has_fallback else None
        return unfinished, task.outcome(solver)

    return one_kernel(run, task, given) if small else run(task, given)


_compiled = bounded_jit(_run, static=2)
