"""The compiled driver for one system: a `lax.while_loop` that answers the solver's requests.

The loop holds F once, and its derivative once, however many stages ask for them. In outline:

    while the solver is busy:
        if it wants a derivative, give it one
        while it is searching, or once if another stage wants a value:
            evaluate F, and take a step of the search
        run all other stages once

The search is the first stage, whose steps need no Jacobian, and the fallback is the stage with true
Jacobians that follows it. In a batch the loop runs several systems, or lanes, side by side. A solve
with a quick stage runs the loop of `quick.py` first, and this one only if that gives up.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers import quick
from jaxqn._drivers.handover import Handover
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import if_any, when, while_any
from jaxqn._jax.pytree import Record
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.one_kernel import has_products_that_fit, one_kernel
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import (
    AWAITS_DERIVATIVE,
    AWAITS_VALUE,
    AWAITS_VALUE_OUTSIDE_SEARCH,
    Phase,
)

T = TypeVar("T")
# Answers a request at `Phase.JACOBIAN` or `Phase.PRODUCT`, given the iterate and the query.
Derivative = Callable[[Any, Any], Array]


class _InnerCarry(Record):
    """The state of the inner loop.

    Attributes:
        f: The latest value of F.
        aux: The auxiliary output that came with it.
        is_owed: Whether, in any lane, a stage other than the search still waits for a value.
    """

    solver: Solver
    f: Array
    aux: Any
    is_owed: Array


def derivative_of(task: Task) -> Derivative | None:
    """Return the function that answers requests for derivatives, or None if autodiff is not
    used."""
    plan, function = task.problem.plan, task.function
    if plan.jacobian in ("finite-difference", "function"):
        return None
    mode = next(iter(autodiff.supported_modes(function, task.x0) if function else ()), None)
    if mode is None and plan.jacobian == "autodiff":
        raise ValueError(autodiff.NOT_DIFFERENTIABLE)
    if function is None or mode is None or (plan.storage == "limited" and mode == "reverse"):
        return None
    if (sparsity := plan.sparsity) is not None:
        return lambda x, _: sparsity.entries(function, x)
    if plan.storage == "limited":
        return lambda x, v: autodiff.product_with_jacobian(function, x, False)(v)
    if task.takes_columns_in_turn:
        return lambda x, _: autodiff.value_and_jacobian(function, x, mode, in_turn=True)[1]
    return lambda x, _: function.apply(functools.partial(autodiff.jacobian, mode=mode), x)


def drive(
    task: Task, solver: Solver, pause: Array | None = None, may_mark_f: bool = False
) -> Solver:
    """Answer the solver's requests until its stages have nothing more to do.

    With `pause`, stop once it has taken that many steps. With `may_mark_f`, an F that has loops is
    compiled as one CPU kernel. That is not possible under `vmap`, or inside such a kernel.
    """
    derivative = derivative_of(task) if solver.jacobian or solver.fallback else None
    problem = task.problem.with_plan(driver_differentiates=derivative is not None)
    function = cast(TracedFunction, task.function)

    def evaluate(carry: _InnerCarry) -> _InnerCarry:
        solver, it = carry.solver, carry.solver.iterate
        x = it.query
        if solver.fallback is not None and solver.jacobian is None:
            # In a batch, a lane that waits for a product has a vector as its query, and not a
            # point.
            x = jnp.where(AWAITS_VALUE.contains(it.phase), x, it.point.x)
        if may_mark_f:
            f, aux = one_kernel(TracedFunction.__call__, function, x, only_loops=True)
        else:
            f, aux = function(x)
        solver = solver.search_step(problem, f, aux, pause)
        return _InnerCarry(solver=solver, f=f, aux=aux, is_owed=jnp.zeros_like(carry.is_owed))

    def answer(solver: Solver) -> Solver:
        it = solver.iterate
        is_owed = lane_max(AWAITS_VALUE_OUTSIDE_SEARCH.contains(it.phase))
        if derivative is not None:
            # A lane that wants a Jacobian waits for the others, so that they share its cost.
            is_due = AWAITS_DERIVATIVE.contains(it.phase) & ~(is_owed & it.at(Phase.JACOBIAN))
            solver = when(
                is_due,
                lambda s: s.take_derivative(problem, derivative(it.point.x, it.query)),
                solver,
            )
        carry = _InnerCarry(solver=solver, f=it.point.f, aux=it.point.aux, is_owed=is_owed)
        if solver.search is None:
            carry = if_any(is_owed, evaluate, carry)
        else:
            with jax.named_scope("search"):
                carry = while_any(
                    lambda c: c.is_owed | c.solver.is_searching(pause), evaluate, carry
                )
        return carry.solver.advance(problem, carry.f, carry.aux, pause)

    # A scalar of each lane meets that lane's vectors by broadcasting.
    with jax.numpy_rank_promotion("allow"):
        return while_any(lambda solver: solver.is_busy(pause), answer, solver)


class Stop(NamedTuple):
    """Where a loop has stopped.

    Attributes:
        outcome: The result so far.
        handover: What a later fallback would need, if there may be one.
        paused: The whole solver, if it may be waiting at `Phase.AWAIT_PATTERN`.
    """

    outcome: Outcome
    handover: Handover | None
    paused: Solver | None


def solve(task: Task, *, vmapped: bool = False) -> Outcome:
    """Solve one system inside a traced program. `vmapped` says that the call is under `vmap`."""
    plan, handover = task.problem.plan, None
    if plan.quick:
        outcome = quick.solve(task) if vmapped else in_one_kernel(quick.solve, task)
    elif plan.storage == "dense":
        return _run(_all_stages, vmapped, task, None).outcome
    else:
        # The fallback's storage is far larger than the search's, so it is filled only if needed.
        outcome, handover, _ = _run(first_stage, vmapped, task, None)
    if not task.problem.strategy._hands_over:
        return outcome
    return when(outcome.running, lambda old: finish(task, old, handover, vmapped), outcome)


def finish(task: Task, outcome: Outcome, handover: Handover | None, vmapped: bool) -> Outcome:
    """Solve a system that the quick stage has left or, with a `handover`, that a search has."""
    if handover is None:
        return run_compiled(_all_stages, vmapped, task.after(outcome), None).outcome
    return run_compiled(fallback, vmapped, task, Stop(outcome, handover, None)).outcome


# The solvers with which a loop can begin.


def _all_stages(task: Task, _: None) -> Solver:
    return task.solver().with_all_stages(task.problem)


def first_stage(task: Task, _: None) -> Solver:
    return task.solver()


def fallback(task: Task, stop: Stop) -> Solver:
    return cast(Handover, stop.handover).resume(task, stop.outcome)


def _run(begin: Callable[[Task, Any], Solver], vmapped: bool, task: Task, earlier: Any) -> Stop:
    """Drive the solver `begin(task, earlier)`. A small solve is compiled as one CPU kernel."""
    is_one_kernel = task.is_small and not vmapped

    def run(task: Task, earlier: Any) -> Stop:
        problem = task.problem
        solver = drive(task, begin(task, earlier), may_mark_f=not (is_one_kernel or vmapped))
        may_pause = problem.plan.pattern_pending or problem.pauses_for_pattern is not None
        may_go_on = may_pause or (solver.fallback is None and problem.strategy._has_fallback)
        return Stop(
            outcome=task.outcome(solver),
            handover=Handover.of(solver) if may_go_on else None,
            paused=solver if may_pause else None,
        )

    return in_one_kernel(run, task, earlier) if is_one_kernel else run(task, earlier)


def in_one_kernel(run: Callable[..., T], task: Task, *more: Any) -> T:
    """Return `run(task, *more)` for one small system. A kernel holds no product of two matrices."""
    in_turn = has_products_that_fit(cast(TracedFunction, task.function).program.jaxpr)
    return one_kernel(run, task.replace(takes_columns_in_turn=in_turn), *more)


run_compiled = bounded_jit(on_each_platform(_run, static=2), static=2)
