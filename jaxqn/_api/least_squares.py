"""`least_squares`. The solver is in `_solver/least_squares`."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api.dispatch import result_fields, warn_of_failure
from jaxqn._api.fit import Fit
from jaxqn._derivative.failed_lanes import nan_derivative_if
from jaxqn._derivative.implicit import Root, attach_derivative
from jaxqn._derivative.stationarity import MinimumRule, stationarity
from jaxqn._drivers import fits, rounds
from jaxqn._drivers.fits import FitTask
from jaxqn._drivers.host import HostLoop
from jaxqn._drivers.runs import FitRun
from jaxqn._drivers.task import Outcome
from jaxqn._frontend.fit_call import FitOptions, fit_options, prepare_fit
from jaxqn._frontend.jacobians import jacobian_at
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual, System
from jaxqn._frontend.workers import round_evaluator
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.tracing.autodiff import supported_modes
from jaxqn._jax.tracing.callback import with_original_errors
from jaxqn._jax.tracing.traced_function import (
    TracedFunction,
    inside_jit,
    is_traced,
    without_tangents,
)
from jaxqn._solver.least_squares.new_starts import Ending


@without_debug_modes
def least_squares(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    absolute_sigma: bool = False,
    restarts: ArrayLike = 12,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **options: Any,
) -> Fit:
    """Minimise ½‖f(x, *args)‖², for any numbers of residuals and unknowns.

    It works under `jit`, `vmap` and `shard_map`. `x`, `residual`, `cost` and `aux` of the result
    can be differentiated with respect to `args`, to values that f closes over, and to the bounds.

    Args:
        f: The residuals, as any pytree, real or complex. It may be a `blackbox`.
        x0: The start, as for `solve`.
        args: Further arguments of f, as for `solve`.
        bounds: A pair (lower, upper) as for `solve`, or SciPy's `Bounds`. The minimum may lie on
            them.
        fixed: Flags in the structure of x0, for the unknowns that are to keep their start. A
            dictionary here, or in `bounds`, may leave keys out.
        absolute_sigma: Whether the residuals are already divided by their known errors. If not,
            the standard errors are scaled by the scatter of the residuals.
        restarts: The most further starts, for a fit that fails or ends at a singular Jacobian.
        loss: "linear" for the sum of squares. "huber", "soft_l1", "cauchy" and "arctan" give
            outliers less weight.
        f_scale: The size of a residual beyond which such a loss takes effect.
        **options: Those of `solve` that apply: `method`, `jacobian`, `atol`, `rtol`, `noise`,
            `max_steps`, `max_evals`, `has_aux`, `trace`, `progress` and `failed_derivative`.

    Returns:
        A `Fit`. Without `atol`, success means a local minimum. With it, success means
        |F| <= max(atol, rtol |F(x0)|).
    """
    named = dict(
        zip(FitOptions._fields, (loss, f_scale, fixed, absolute_sigma, restarts), strict=True)
    )
    checked, own = fit_options(options | named | {"bounds": bounds})
    residual = Residual(f, checked.has_aux, is_square=False)
    system, task = prepare_fit(residual, x0, args, checked, own)
    end = _run(residual, system, task, checked)
    (values, aux), spent, covariance = end.point.aux, end.departure, end.covariance
    results = values, task.problem.loss.cost(values), aux
    root = Root(end.point.x, results, end.status, spent.num_jacobians, system.x0)
    if task.function is not None and is_traced(task):
        root = _with_derivatives(task, root, end, checked.failed_derivative)
        covariance = nan_derivative_if(jnp.bool_(True), covariance, task)
    values, cost, aux = root.aux
    counts = spent.num_steps, spent.num_evals, spent.num_jacobians
    outcome = Outcome(root.x, values, aux, end.status, *counts, spent.trace, warm=None)
    trees = system.unknowns.unflatten(root.x), system.equations.unflatten(values), aux
    fields = result_fields(system, outcome, *trees)
    order = system.unknowns.order
    noise = end.noise if task.problem.uses_differences else None
    fit = Fit(**fields, cost=cost, _covariance=covariance, _order=order, _noise=noise)
    return warn_of_failure(fit)


def _with_derivatives(task: FitTask, root: Root, end: Ending, if_failed: str) -> Root:
    """Attach the implicit derivative. Where J is singular, x also depends on the way from x₀."""
    function = cast(TracedFunction, task.function)
    # An F that has no derivative is passed on as it is, for the error that says so.
    if supported_modes(function, task.x0):
        function = stationarity(task.problem, function, root.x, end.covariance.is_held)
    rule = MinimumRule(has_loss=task.problem.loss.name != "linear")
    root = attach_derivative(rule, if_failed, function, root, None)
    x, aux = nan_derivative_if(end.is_singular & root.success, (root.x, root.aux[2]), task.x0)
    return root.replace(x=x, aux=(*root.aux[:2], aux))


def _run(residual: Residual, system: System, task: FitTask, options: Options) -> Ending:
    """Run the fit: in Python for a black box outside `jit`, and otherwise compiled."""
    if task.problem.workers > 1:
        return _run_in_rounds(residual, system, task)
    if system.evaluate is None or (task.function and (inside_jit() or is_traced(task))):
        return with_original_errors(task.callbacks, lambda: fits.fit(without_tangents(task)))

    def jacobian(x: Any, _: Any) -> Array:
        return jacobian_at(options.jacobian, system, None, x, *system.args)

    host = HostLoop(system.evaluate, system.blank, jacobian if callable(options.jacobian) else None)
    untraced = FitTask(task.problem.replace(jacobian=None), None, task.x0)
    return host.run(fits.new_run, FitRun.result, untraced, *system.blank)


def _run_in_rounds(residual: Residual, system: System, task: FitTask) -> Ending:
    """Run the fit with the workers of a black box. Outside `jit`, F(x₀) is known already."""
    is_eager, task = task.function is None, without_tangents(task).replace(function=None)
    run = fits.new_run(task, system.blank[0], residual.blackbox.aux.zeros())
    request = rounds.Request.of(task.problem.clip(task.x0), task.problem.workers, int(is_eager))
    evaluate = round_evaluator(residual, system, task.x0)
    return _result_of(rounds.drive(run, request, evaluate, is_eager))


_result_of = jax.jit(FitRun.result)
