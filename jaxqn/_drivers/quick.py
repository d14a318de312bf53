"""The compiled loop of the quick stage, for one system or for several in lanes.

    while some lane is running:
        evaluate F and J at the query
        make one pass of Newton's method
    probe, and give the verdict

The loop does not go through the `Solver` and its phases, and holds F and its derivative once.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.lanes import per_lane
from jaxqn._jax.loops import when, while_any
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.unrolled import every
from jaxqn._linalg.vectors import zero_nonfinite
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.progress_line import print_progress
from jaxqn._solver.quick.conclusion import conclude
from jaxqn._solver.quick.newton import QuickNewton
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem, QuickPlan
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace, empty_trace, with_row


class QuickCarry(Record):
    """The state of the loop.

    Attributes:
        jacobian: J at the stage's last trial.
        trace: The record of the steps, if the user asked for one.
    """

    stage: QuickNewton
    jacobian: Array
    trace: Trace | None


def begin(task: Task) -> QuickCarry:
    """Return the state of one system before its first pass."""
    x0, plan = task.problem.clip(task.x0), task.problem.plan
    aux = cast(TracedFunction, task.function).zero_output()[1]
    carry = QuickCarry(
        stage=QuickNewton.new(task.problem, x0, aux),
        jacobian=jnp.zeros((len(x0), len(x0)), x0.dtype),
        trace=empty_trace(plan.trace_rows, x0, plan.traces_x) if plan.trace_rows else None,
    )
    return mark_varying(carry, varying_axes(x0))


def drive(task: Task, carry: QuickCarry) -> Outcome:
    """Make passes until all lanes have ended. Those left to the careful solver are `RUNNING`."""
    make_pass = functools.partial(_make_pass, task)
    # A scalar of each lane meets that lane's vectors by broadcasting.
    with jax.numpy_rank_promotion("allow"), jax.named_scope("quick"):
        outcome = _outcome(task, while_any(lambda c: c.stage.is_running, make_pass, carry))
    return outcome if task.schedule.keep_models else outcome.replace(warm=None)


def solve(task: Task) -> Outcome:
    return drive(task, begin(task))


def take_step(task: Task, stage: QuickNewton, it: Iterate) -> tuple[QuickNewton, Iterate]:
    """Make one pass, for `init` and `step`, and show its result in the solver's iterate.

    If the stage gives up, the iterate is the one with which the careful solver begins.
    """
    task = task.replace(x0=it.start.x)

    def step(pair: tuple[QuickNewton, Iterate]) -> tuple[QuickNewton, Iterate]:
        old, it = pair
        # A solve that was resumed from a checkpoint has made more evaluations than passes.
        extra, problem = it.num_evals - old.passes, task.problem
        rest = task.replace(problem=problem.replace(max_evals=problem.max_evals - extra))
        carry = _make_pass(rest, begin(task).replace(stage=old, trace=it.trace))
        outcome, new = _outcome(rest, carry), carry.stage
        outcome = outcome.replace(
            num_evals=outcome.num_evals + extra, num_jacobians=it.num_jacobians + 1
        )
        following = task.after(outcome).solver().iterate
        shown = _show_pass(problem, it, following, new, cast(WarmStart, outcome.warm))
        # A `State` holds no NaN, lest `jax_debug_nans` raise. The next pass renews `last`.
        standing = jax.tree.map(lambda a: jnp.nan_to_num(a, nan=jnp.inf), new.standing)
        hands_over = outcome.running & ~new.is_running
        return new.replace(standing=standing, last=shown.point), select(
            hands_over, following, shown
        )

    with jax.numpy_rank_promotion("allow"):
        return when(stage.is_running, step, (stage, it))


def _show_pass(
    problem: Problem, old: Iterate, new: Iterate, stage: QuickNewton, warm: WarmStart
) -> Iterate:
    """Complete the `new` iterate, which has the counts after a pass, with the points and B."""
    has_moved = jnp.all(stage.x == stage.last.x)
    point = select(has_moved, stage.last, old.point)
    start = select(old.num_evals == 0, stage.last, old.start)
    approximation = old.approximation.replace(
        model=warm.model,
        initialised=warm.usable | stage.is_running,
        direction=jnp.where(has_moved, -warm.model.apply(point.f), old.direction),
    )
    return new.enter(Phase.QUICK_STEP, stage.is_running).replace(
        point=point,
        start=start,
        best=select(stage.is_running & (old.best.norm < new.best.norm), old.best, new.best),
        target=problem.target(start.norm),
        approximation=approximation,
    )


def _make_pass(task: Task, carry: QuickCarry) -> QuickCarry:
    trial, jacobian = _linearise(task, carry.stage.query)
    stage, step_length = carry.stage.advance(task.problem, trial, jacobian)
    if task.problem.progress:
        phase = jnp.full_like(stage.passes, Phase.QUICK_STEP)
        print_progress(phase, trial.norm, stage.passes, is_end_of_pass=False)
    if (trace := carry.trace) is not None:
        read_row = per_lane(lambda column, k: column[k], stage.passes.shape)
        before = read_row(trace.residual_norm, carry.stage.passes - 1)
        row = Trace(
            residual_norm=jnp.where(every(stage.x == trial.x), trial.norm, before),
            step_length=step_length,
            num_evals=stage.passes,
            history_size=jnp.zeros_like(stage.passes),
            theta=jnp.ones_like(step_length),
            x=None if trace.x is None else stage.x,
        )
        index = jnp.where(carry.stage.is_running, carry.stage.passes, len(trace.theta))
        trace = with_row(trace, index, row)
    return QuickCarry(stage=stage, jacobian=jacobian, trace=trace)


def _linearise(task: Task, x: Array) -> tuple[Point, Array]:
    """Return the point x with F there, and J from the user's function or by autodiff."""
    function = cast(TracedFunction, task.function)
    if (source := cast(QuickPlan, task.problem.plan.quick).jacobian) == "function":
        (f, aux), jacobian = function(x), cast(TracedFunction, task.problem.jacobian)(x)
    else:
        both = functools.partial(
            autodiff.value_and_jacobian, mode=source, in_turn=task.takes_columns_in_turn
        )
        (f, aux), jacobian = function.apply(both, x)
    f, jacobian = compute_once((f, jacobian))
    return Point.at(x, f, aux), jacobian


def _outcome(task: Task, carry: QuickCarry) -> Outcome:
    function, stage = cast(TracedFunction, task.function), carry.stage
    x0 = task.problem.clip(task.x0)
    end = conclude(task.problem, lambda x: function(x)[0], x0, stage, carry.jacobian)
    if task.problem.progress:
        print_progress(end.status, end.point.norm, end.num_evals, is_end_of_pass=True)
    is_sound = (end.status >= 0) & (end.status <= int(Status.MAX_EVALS))
    return Outcome(
        x=end.point.x,
        f=end.point.f,
        aux=end.point.aux,
        status=end.status,
        num_steps=stage.passes - 1,
        num_evals=end.num_evals,
        num_jacobians=stage.passes,
        trace=carry.trace,
        warm=WarmStart(DenseInverse(zero_nonfinite(end.inverse)), usable=is_sound & end.is_regular),
    )
