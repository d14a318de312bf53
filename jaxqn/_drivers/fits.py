"""The driver of `least_squares`: a compiled loop, for one fit or for chunks of a batch."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._drivers.runs import FitRun
from jaxqn._drivers.side_by_side import lanes_first, lanes_last, with_lanes_last
from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.loops import if_any, when, while_any
from jaxqn._jax.pytree import Record, select, take_leaves
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction, callbacks_in
from jaxqn._jax.xla.platforms import for_cpu
from jaxqn._linalg.vectors import reduce_axis, zero_nonfinite
from jaxqn._solver.jacobian.differences import first_steps
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxqn._solver.least_squares.new_starts import Ending, FitAttempts, Orders
from jaxqn._solver.progress_line import print_progress
from jaxqn._solver.state.phase import Phase

# Up to this many unknowns, the fits of a batch run in lanes, this many at a time on a CPU.
_FEW_UNKNOWNS, _LANES = 8, 56
# A Jacobian and its factorisation take the memory of this many matrices.
_MATRICES = 6


class FitTask(Record):
    """One fit on flat vectors. `function` is None if Python evaluates F."""

    problem: FitProblem
    function: TracedFunction | None
    x0: Array

    @property
    def callbacks(self) -> list[Any]:
        return callbacks_in(self.function, self.problem.jacobian)


def _show(problem: FitProblem, fit: LevenbergMarquardt) -> LevenbergMarquardt:
    if problem.progress:
        print_progress(fit.phase, fit.point.norm, fit.num_evals, is_end_of_pass=True)
    return fit


def _begin(task: FitTask, orders: Orders) -> LevenbergMarquardt:
    value = cast(TracedFunction, task.function)(orders.start)
    fit = LevenbergMarquardt.new(
        orders.applied_to(task.problem), orders.earlier, orders.start, *value
    )
    return mark_varying(fit, varying_axes(task))


def _jacobian(function: TracedFunction, x: Array) -> Array:
    """Return the Jacobian by forward mode, or by reverse mode if that takes far fewer products."""
    modes, m = autodiff.supported_modes(function, x), function.program.jaxpr.outvars[0].aval.size
    return autodiff.jacobian(function, x, modes[-1] if 4 * m < len(x) else modes[0])


def _drive(task: FitTask, orders: Orders, fit: LevenbergMarquardt) -> LevenbergMarquardt:
    """Answer the solver's requests until the attempt has ended."""
    problem, function = orders.applied_to(task.problem), cast(TracedFunction, task.function)

    def take_value(fit: LevenbergMarquardt) -> LevenbergMarquardt:
        return fit.take_value(problem, *function(fit.query))

    def take_jacobian(is_due: Array, fit: LevenbergMarquardt) -> LevenbergMarquardt:
        if problem.jacobian is not None:
            jacobian, count = problem.jacobian(fit.point.x), fit.num_evals
        else:
            jacobian, count = function.apply(_jacobian, fit.point.x), fit.num_evals + 1
        is_finite = reduce_axis(jnp.logical_and, jnp.isfinite(jacobian))
        is_spoilt = is_due & ~reduce_axis(jnp.logical_and, is_finite)
        can_mend = count <= problem.max_evals - len(fit.query)
        jacobian, count = when(
            is_spoilt & can_mend,
            lambda pair: (_mended(task, fit, pair[0]), pair[1] + len(fit.query)),
            (jacobian, count),
        )
        fit = fit.replace(num_evals=jnp.where(is_due, count, fit.num_evals))
        fit = select(is_spoilt & ~can_mend, fit.out_of_evals(), fit)
        return select(is_due & fit.running, fit.take_jacobian(problem, jacobian), fit)

    def advance(fit: LevenbergMarquardt) -> LevenbergMarquardt:
        fit = when(fit.wants_value, take_value, fit)
        if not problem.uses_differences:
            is_due = fit.at(Phase.JACOBIAN) & (fit.num_evals < problem.max_evals)
            fit = if_any(is_due, lambda fit: take_jacobian(is_due, fit), fit)
        return _show(problem, fit.plan(problem))

    # A scalar of each lane meets that lane's vectors by broadcasting.
    with jax.numpy_rank_promotion("allow"):
        return while_any(lambda fit: fit.running, advance, fit)


def _mended(task: FitTask, fit: LevenbergMarquardt, jacobian: Array) -> Array:
    """Put differences in place of derivatives that are not finite, as for √(a t) at t = 0."""
    x, function, problem = fit.point.x, cast(TracedFunction, task.function), task.problem
    moved = problem.perturb(x, first_steps(x, fit.x0, 0 * x, problem.eps))

    def differences(function: TracedFunction, x: Array, moved: Array) -> Array:
        points = jnp.where(jnp.eye(len(x), dtype=bool), moved[None], x[None])
        return jax.vmap(lambda x: function(x)[0], 0, 1)(points)

    slopes = (function.apply(differences, x, moved) - fit.point.aux[0][:, None]) / (moved - x)[None]
    return jnp.where(jnp.isfinite(jacobian), jacobian, zero_nonfinite(slopes))


def _make_attempts(task: FitTask, each: Callable[..., Any]) -> Ending:
    """Make the attempts of `new_starts.py`. The program holds the solver's loop only once.

    `each(function, *values)` is `function(task, *values)`, for one fit or for each of the lanes.
    """

    def before(task: FitTask) -> FitAttempts:
        return new_run(task, *cast(TracedFunction, task.function).zero_output()).attempts

    def record(task: FitTask, attempts: FitAttempts, fit: LevenbergMarquardt) -> Any:
        attempts = attempts.record(task.problem, Ending.of(task.problem, fit))
        return attempts.goes_on(task.problem), attempts

    def advance(carry: tuple[Array, FitAttempts]) -> tuple[Array, FitAttempts]:
        orders = each(lambda task, attempts: attempts.next_attempt(task.problem), carry[1])
        return each(record, carry[1], _drive(task, orders, each(_begin, orders)))

    attempts = each(before)
    carry = mark_varying((attempts.number == 0, attempts), varying_axes(task))
    return while_any(lambda carry: carry[0], advance, carry)[1].result


def _fit_one(task: FitTask) -> Ending:
    return _make_attempts(task, lambda function, *values: function(task, *values))


def _fit_in_lanes(task: FitTask, mapped: tuple[bool, ...]) -> Ending:
    rows, assemble = take_leaves(task, mapped)
    columns = jax.tree.map(lanes_last, rows)

    def each(function: Callable[..., Any], *values: Any) -> Any:
        return jax.vmap(lambda row, *rest: function(assemble(row), *rest), -1, -1)(columns, *values)

    ends = _make_attempts(with_lanes_last(task, mapped, len(rows[0])), each)
    return jax.tree.map(lanes_first, ends)


def _fit_batch(task: FitTask, mapped: tuple[bool, ...]) -> Ending:
    """Fit a batch in chunks. The leaves that are `mapped` have the fits on their first axis."""
    rows, assemble = take_leaves(task, mapped)
    if chunks.must_stay_whole(task) or not len(rows[0]):
        return chunks.plain_vmap(_fit_one)(task, mapped)
    function, size, n = cast(TracedFunction, task.function), len(rows[0]), task.x0.shape[-1]
    if task.callbacks:
        # Callbacks run one by one anyway, and a fit that has ended must not call again.
        return jax.lax.map(lambda row: _fit_one(assemble(row)), rows)
    m = function.program.jaxpr.outvars[0].aval.size
    most = chunks.lanes_that_fit(_MATRICES * m * n * task.x0.dtype.itemsize)
    together: chunks.BatchFunction
    if n > _FEW_UNKNOWNS or task.problem.uses_differences or most < _FEW_UNKNOWNS:
        together, length = chunks.plain_vmap(_fit_one), chunks.balanced_length(size, most)
    else:
        together, length = _fit_in_lanes, min(size, most, _LANES if for_cpu() else most)
    return chunks.map_chunks(lambda part, _: together(assemble(part), mapped), rows, length)


@bounded_jit
def fit(task: FitTask) -> Ending:
    """Solve a task that has no tangents. Under `vmap`, this becomes the driver for a batch."""
    return chunks.with_batch_rule(_fit_one, _fit_batch)(task)


@jax.jit
def new_run(task: FitTask, f: Array, aux: Any) -> FitRun:
    return FitRun.new(task.problem, Departure.first(task.problem, task.x0), f, aux)
