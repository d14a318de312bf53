"""The compiled driver for the strategy `Newton`, when its Jacobians are dense and exact.

The requests then come in a fixed order, so the loop of `loop.py` would spend most of its program on
asking which is next. This one calls the same methods of the same stage, one after the other:

    while the solver is busy:
        evaluate F at x₀ or at the next trial, and assess it
        if a Jacobian is wanted, evaluate and invert it

It leaves the solver between two steps, where either loop can take it up.
"""

from collections.abc import Callable
from typing import cast

import jax
from jax import Array

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import if_any, when, while_any
from jaxqn._jax.pytree import select
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.vectors import zero_nonfinite
from jaxqn._solver.newton.damped_newton import uses_updates
from jaxqn._solver.newton.standalone import StandaloneNewton
from jaxqn._solver.progress_line import show_progress
from jaxqn._solver.solver import Solver
from jaxqn._solver.start import set_start
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.termination.stopping import apply_tolerance_and_budgets

_Pair = tuple[Iterate, StandaloneNewton]


def can_drive(problem: Problem, solver: Solver) -> bool:
    plan = problem.plan
    is_dense_and_exact = plan.storage == "dense" and plan.has_exact_jacobian
    return (
        isinstance(solver.fallback, StandaloneNewton)
        and is_dense_and_exact
        and (plan.first_model == "none")
    )


def drive(
    problem: Problem,
    function: TracedFunction,
    derivative: Callable[[Iterate], Array] | None,
    solver: Solver,
    pause: Array | None,
) -> Solver:
    """Do as `loop.drive`. If there is no `derivative` by autodiff, the user's function serves."""

    def evaluate(x: Array) -> Point:
        return compute_once(Point.at(x, *function(x)))

    def take_first_value(it: Iterate) -> Iterate:
        starts = it.at(Phase.START)
        if pause is None:
            first = evaluate(it.point.x)
        else:
            first = if_any(starts, lambda point: evaluate(point.x), it.point)
        started = set_start(problem, it.count_evaluation(problem, first), first).write_trace_row()
        it = select(starts, started, it)
        it = it.enter(Phase.RENEW_JACOBIAN, it.at(Phase.FIRST_DIRECTION) | it.at(Phase.STUCK))
        return apply_tolerance_and_budgets(problem, it)

    def take_step(pair: _Pair) -> _Pair:
        it, stage = pair
        trial = evaluate(compute_once(stage.next_trial(problem, it)))
        it, stage = stage.assess_trial(problem, it.count_evaluation(problem, trial), trial, None)
        return apply_tolerance_and_budgets(problem, it), stage

    def take_jacobian(pair: _Pair) -> _Pair:
        it, stage = pair
        it = it.replace(num_jacobians=it.num_jacobians + 1)
        if derivative is None:
            entries = cast(TracedFunction, problem.jacobian)(it.point.x)
        else:
            entries, it = derivative(it), it.replace(num_evals=it.num_evals + 1)
        it, stage = stage.adopt_jacobian(problem, it, DenseMatrix(zero_nonfinite(entries)))
        return apply_tolerance_and_budgets(problem, it), stage

    def wants_step(it: Iterate) -> Array:
        is_ready = it.at(Phase.FALLBACK_STEP)
        return is_ready if pause is None else is_ready & (it.num_steps < pause)

    def advance(pair: _Pair) -> _Pair:
        it, stage = pair = when(wants_step(pair[0]), take_step, pair)
        is_due = it.at(Phase.RENEW_JACOBIAN)
        if uses_updates(problem.plan, len(it.query)):
            # A lane that wants a Jacobian waits for the others, so that they share its cost.
            is_due &= ~lane_max(wants_step(it))
        it, stage = when(is_due, take_jacobian, pair)
        return show_progress(it, is_end_of_pass=True) if problem.progress else it, stage

    def is_busy(pair: _Pair) -> Array:
        return wants_step(pair[0]) | pair[0].at(Phase.RENEW_JACOBIAN)

    # A scalar of each lane meets that lane's vectors by broadcasting.
    with jax.numpy_rank_promotion("allow"):
        pair = take_first_value(solver.iterate), cast(StandaloneNewton, solver.fallback)
        it, stage = while_any(is_busy, advance, pair)
    return solver.replace(iterate=it, fallback=stage)
