"""The compiled driver: a `lax.while_loop` that holds F once, and its derivative once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import if_any, when, while_any
from jaxqn._jax.pytree import Record
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._jax.xla.platforms import by_platform
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase, wants_derivative, wants_value

Derivative = Callable[[Iterate], Array]


class _Evaluated(Record):
    """A solver, the latest value of F, and whether a stage other than the search needs one."""

    solver: Solver
    f: Array
    aux: Any
    owed: Array


def derivative_of(task: Task) -> Derivative | None:
    """Return the answer to the solver's requests for derivatives, if F allows one."""
    plan, function = task.problem.plan, task.function
    if plan.jacobian in ("finite-difference", "function"):
        return None
    mode = next(iter(autodiff.supported_modes(function, task.x0) if function else ()), None)
    if mode is None and plan.jacobian == "autodiff":
        raise ValueError(
            'jacobian="autodiff" needs an f that JAX can differentiate, and this one is not, as '
            'with blackbox. Use jacobian="finite-difference" or "auto".'
        )
    if function is None or mode is None or (plan.storage == "limited" and mode == "reverse"):
        return None
    if (sparsity := plan.sparsity) is not None:
        return lambda it: sparsity.entries(function, it.point.x)
    if plan.storage == "limited":
        return lambda it: autodiff.product_with_jacobian(function, it.point.x, False)(it.query)
    return lambda it: function.apply(functools.partial(autodiff.jacobian, mode=mode), it.point.x)


def drive(task: Task, solver: Solver, pause: Array | None = None, alone: bool = False) -> Solver:
    """Answer the solver's requests until its stages are through, or it has taken `pause` steps.

    If the loop is `alone`, neither vmapped nor inside one CPU kernel, F may be one.
    """
    derivative = derivative_of(task) if solver.jacobian or solver.fallback else None
    problem = task.problem.planned(derivatives=derivative is not None)
    function: Any = task.function

    def evaluate(carry: _Evaluated) -> _Evaluated:
        solver, it = carry.solver, carry.solver.iterate
        x = it.query
        if solver.fallback is not None and solver.jacobian is None:
            # In a batch, a lane that waits for a product must not send F its vector.
            x = jnp.where(wants_value(it.phase), x, it.point.x)
        f, aux = (
            one_kernel(TracedFunction.__call__, function, x, only_loops=True)
            if alone
            else function(x)
        )
        solver = solver.searched(problem, f, aux, pause)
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
        return carry.solver.advanced(problem, carry.f, carry.aux, pause)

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
    return when(outcome.running, lambda _: _run(_rest, vmapped, task, solver)[1], outcome)


def solve_lazily(task: Task, second_plan: Callable[[Task], Task], may_replan: bool) -> Outcome:
    """Solve one system outside `jit`. The fallback is not compiled until it is reached.

    Nor is a pattern looked for, which `second_plan` does: for a large system once the search needs
    one, and for another that `may_replan` once the first attempt with dense matrices has stalled.
    """
    solver, outcome = _compiled(_search, False, task, None)
    if solver is not None and int(outcome.status) < 0 and task.problem.plan.undecided:
        task = second_plan(task)
        if task.problem.plan.sparsity is None and int(solver.iterate.phase) == Phase.SLOW:
            solver, outcome = _compiled(_search, False, task, solver)
    if int(outcome.status) >= 0:
        return outcome
    if not may_replan:
        return _compiled(_rest, False, task, solver)[1]

    def dense(solver: Solver | None, pauses: bool) -> tuple[Solver | None, Outcome]:
        paused = task.replace(problem=task.problem.replace(pauses=np.bool_(pauses)))
        return _compiled(_rest, False, paused, solver)

    solver, outcome = dense(_fallback_only(task, solver), True)
    if int(outcome.status) >= 0:
        return outcome
    if (sparse := second_plan(task).replace(warm=None)).problem.plan.sparsity is None:
        return dense(solver, False)[1]
    # The next solve will begin with the first plan again, and needs a model of that kind.
    warm = outcome.warm and outcome.warm.replace(usable=np.False_)
    return _compiled(_moved, False, sparse, solver)[1].replace(warm=warm)


def _whole(task: Task, _: None) -> Solver:
    return task.solver().complete(task.problem)


def _search(task: Task, slow: Solver | None) -> Solver:
    return slow.replace(iterate=slow.iterate.entering(Phase.SEARCH_STEP)) if slow else task.solver()


def _rest(task: Task, stuck: Solver) -> Solver:
    return stuck.fallback_only(task.problem)


def _moved(task: Task, stalled: Solver) -> Solver:
    """Carry the iterate over to the storage of a second plan."""
    solver = task.solver()
    it = stalled.iterate.replace(approximation=solver.iterate.approximation)
    return solver.replace(iterate=it).fallback_only(task.problem)


def _run(
    begin: Callable[[Task, Any], Solver], vmapped: bool, task: Task, given: Solver | None
) -> tuple[Solver | None, Outcome]:
    """Drive the solver `begin(task, given)`, and return it if a fallback may need it."""
    small = task.is_small and not vmapped

    def run(task: Task, given: Solver | None) -> tuple[Solver | None, Outcome]:
        solver = drive(task, begin(task, given), alone=not (small or vmapped))
        unfinished = solver.fallback is None and task.problem.strategy._has_fallback
        unfinished |= task.problem.pauses is not None
        return solver if unfinished else None, task.outcome(solver)

    return one_kernel(run, task, given) if small else run(task, given)


_compiled = bounded_jit(_run, static=2)
_fallback_only = bounded_jit(_rest)
