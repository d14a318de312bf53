"""`least_squares` and its result. The solver is in `_solver/least_squares`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api.dispatch import result_fields, warn_of_failure
from jaxqn._api.results import _Result
from jaxqn._derivative.implicit import Root, attach_derivative
from jaxqn._derivative.linear_solve import LinearSolver
from jaxqn._derivative.stationarity import stationarity
from jaxqn._drivers import fits
from jaxqn._drivers.fits import FitOutcome, FitTask
from jaxqn._frontend.fit_call import prepare_fit
from jaxqn._frontend.jacobians import jacobian_at
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.tracing.autodiff import supported_modes
from jaxqn._jax.tracing.callback import with_original_errors
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced, without_tangents
from jaxqn._solver.least_squares.covariance import Covariance
from jaxqn._solver.state.status import Status

_OPTIONS = "method jacobian atol rtol max_steps max_evals has_aux trace progress failed_derivative"


class Fit(_Result):
    """The result of `least_squares`.

    It has the fields of a `Solution`, in which `x` is the minimum and `residual` is F there.

    Attributes:
        cost: ½‖F‖² or, with a loss ρ, ½ Σ ρ(Fᵢ).
    """

    _messages: ClassVar[dict[Status, str]] = {
        Status.SUCCESS: "A minimum was found.",
        Status.MAX_STEPS: "The budget of steps is spent. Raise max_steps, or give a better start.",
        Status.MAX_EVALS: (
            "The budget of evaluations is spent. Raise max_evals, or give a better start. If x is "
            "very large, the cost may have no minimum."
        ),
        Status.STALLED: (
            "The cost falls no further. With atol, |F| is above it at this minimum. Without, F has "
            "noise, a kink or the edge of its domain here, or a wrong jacobian."
        ),
        Status.PLATEAU: (
            "The descent led onto a plateau or along an asymptote, where the cost is flat and has "
            "no minimum. Try another start, or bounds that keep x away from there."
        ),
    }

    cost: Array | None = None
    _covariance: Covariance | None = None

    @without_debug_modes
    def covariance(self) -> Array:
        """Return s²(JᵀJ)⁻¹, with s² = 2 cost / (m − rank J), for the flattened leaves of x.

        An unknown that the data do not determine has an infinite variance, and one that a bound
        holds has none. Their covariances with the others are zero. After a failure, all are NaN.
        """
        assert self._covariance is not None
        return jnp.where(self.success[..., None, None], self._covariance.matrix(), jnp.nan)


@without_debug_modes
def least_squares(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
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
        bounds: A pair (lower, upper), as for `solve`. The minimum may lie on them, and equal bounds
            fix an unknown.
        loss: "linear" for the sum of squares, or "huber" or "cauchy" to give outliers less weight.
        f_scale: The size of a residual beyond which such a loss takes effect.
        **options: Those of `solve` that apply: `method`, `jacobian`, `atol`, `rtol`, `max_steps`,
            `max_evals`, `has_aux`, `trace`, `progress` and `failed_derivative`.

    Returns:
        A `Fit`. Without `atol`, success means a local minimum. With it, success means
        |F| <= max(atol, rtol |F(x0)|).
    """
    checked = dataclasses.replace(Options.of(options, _OPTIONS.split()), bounds=bounds)
    residual = Residual(f, checked.has_aux, is_square=False)
    system, task = prepare_fit(residual, x0, args, checked, loss, f_scale)
    outcome, covariance = _run(system, task, checked)
    root = Root(
        x=outcome.x,
        aux=(outcome.f, task.problem.loss.cost(outcome.f), outcome.aux),
        status=outcome.status,
        num_jacobians=outcome.num_jacobians,
        x0=system.x0,
    )
    if (function := task.function) is not None and is_traced(task):
        # An F that has no derivative is passed on as it is, for the error that says so.
        if supported_modes(function, system.x0):
            function = stationarity(task.problem, function, outcome.x, covariance.is_held)
        root = attach_derivative(
            LinearSolver("dense", None), checked.failed_derivative, function, root, None
        )
    values, cost, aux = root.aux
    trees = system.unknowns.unflatten(root.x), system.equations.unflatten(values), aux
    fields = result_fields(system, outcome, *trees)
    return warn_of_failure(Fit(**fields, cost=cost, _covariance=covariance))


def _run(system: System, task: FitTask, options: Options) -> FitOutcome:
    """Run the fit: in Python for a black box outside `jit`, and otherwise compiled."""
    if system.evaluate is None or (task.function and (inside_jit() or is_traced(task))):
        return with_original_errors(task.callbacks, lambda: fits.fit(without_tangents(task)))

    def jacobian(x: Any) -> Array:
        return jacobian_at(options.jacobian, system, None, x, *system.args)

    untraced = FitTask(task.problem.replace(jacobian=None), None, task.x0)
    return fits.fit_on_host(
        untraced, system.evaluate, jacobian if callable(options.jacobian) else None
    )
