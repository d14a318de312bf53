"""From the arguments of `least_squares` to a task for its drivers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._drivers.fits import FitTask
from jaxqn._frontend import jacobians
from jaxqn._frontend.arguments import as_tuple
from jaxqn._frontend.bounds import flat_bounds, flat_flags, flat_for_equations
from jaxqn._frontend.call import python_calls_jacobian, scalar_setting
from jaxqn._frontend.options import Options, require_choice
from jaxqn._frontend.planning import DENSE_LIMIT, budgets, trace_rows
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.checks import require, require_flag
from jaxqn._jax.layout import Layout, as_arrays, namespace
from jaxqn._jax.sharding import Axes, replicated, trace_with_all_axes, varying_axes
from jaxqn._jax.tracing.autodiff import NOT_DIFFERENTIABLE, supported_modes
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced
from jaxqn._jax.user_trees import user_leaves
from jaxqn._solver.least_squares.fit_problem import LOSSES, FitProblem, Loss

# A fit may take hundreds of steps along a curved valley, so its budget is larger than a root's.
# Further attempts get as much again.
_BUDGET_FACTOR = 4


class FitOptions(NamedTuple):
    """The options that only `least_squares` has. It documents them."""

    loss: str = "linear"
    f_scale: Any = 1.0
    fixed: Any = None
    absolute_sigma: bool = False
    restarts: Any = 12


_SHARED_OPTIONS = """
    bounds method jacobian atol rtol noise max_steps max_evals has_aux trace progress
    failed_derivative
"""


def fit_options(given: dict[str, Any]) -> tuple[Options, FitOptions]:
    """Check the keyword arguments of a fit, and split them into those of `solve` and its own."""
    own = FitOptions(**{name: given[name] for name in given.keys() & FitOptions._fields})
    shared = {name: value for name, value in given.items() if name not in FitOptions._fields}
    options = Options.of(shared, [*_SHARED_OPTIONS.split(), *FitOptions._fields])
    require_choice("loss", own.loss, LOSSES)
    require("f_scale", own.f_scale, lambda v: (v > 0) & (v < np.inf), "positive and finite")
    require(
        "restarts", own.restarts, lambda v: (v >= 0) & (v == np.floor(v)), "a whole number >= 0"
    )
    require_flag("absolute_sigma", own.absolute_sigma)
    if options.jacobian_kind in ("identity", "matrix"):
        raise ValueError("least_squares needs true Jacobians. Give a function for jacobian.")
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(options.atol)) or np.ndim(options.atol):
        raise ValueError("least_squares takes one atol, for the norm of F. Weight F in f itself.")
    return options, own


def prepare_asked_fit(
    x0: Any, options: Options, own: FitOptions, workers: int
) -> tuple[System, FitProblem]:
    """Return the system and the problem of a fit whose F is not known, and not even its size."""
    system = System.without_f(x0, varying_axes(x0))
    _require_fits(1, system.x0.size)
    if options.noise is not None:
        system = dataclasses.replace(system, equations=Layout.of(as_arrays(options.noise, "noise")))
    bounds = flat_bounds(options.bounds, system.unknowns)
    return system, _problem(system, options, bounds, own, workers).replace(eps=system.unknowns.eps)


def prepare_fit(
    residual: Residual, x0: Any, args: Any, options: Options, own: FitOptions
) -> tuple[System, FitTask]:
    """Return the system and the task of a call of `least_squares`."""
    args = as_tuple(args)
    given = x0, user_leaves(args), vars(options), own
    known = not (inside_jit() or is_traced(given))

    def plan_for(axes: Axes) -> tuple[System, FitTask]:
        bare = System.without_f(x0, axes, args)
        _require_fits(1, bare.x0.size)
        bounds = flat_bounds(replicated(options.bounds), bare.unknowns)
        if bounds is not None and not is_traced(bounds):
            bare = bare.within(bounds)
        system = residual.system(
            bare, axes, known=known, needs_trace=options.jacobian_kind == "autodiff"
        )
        _require_fits(system.equations.size, system.x0.size)
        problem = _problem(system, options, bounds, own, residual.workers(options.jacobian))
        if callable(options.jacobian) and not python_calls_jacobian(system, options):
            problem = problem.replace(
                jacobian=jacobians.trace_jacobian(options.jacobian, system, None)
            )
        return system, FitTask(problem, system.function, system.x0)

    return trace_with_all_axes(plan_for, given, lambda pair: pair[1])


def _require_fits(m: int, n: int) -> None:
    if n > DENSE_LIMIT or m * n > DENSE_LIMIT**2:
        size = f"{n:,} unknowns" if m == 1 else f"{m:,} residuals and {n:,} unknowns"
        raise ValueError(
            f"least_squares forms a dense Jacobian, of at most {DENSE_LIMIT:,} columns and "
            f"{DENSE_LIMIT**2:,} entries, but this fit has {size}."
        )


def _typical_noise(noise: Any, system: System) -> Any:
    """Return the root mean square of the option `noise` over the residuals."""
    if noise is None:
        return scalar_setting(0, system.x0.dtype)
    sizes = flat_for_equations(noise, system.equations, "noise")
    largest = sizes.max() + np.finfo(sizes.dtype).tiny
    return (largest * ((sizes / largest) ** 2).mean() ** 0.5).astype(system.x0.dtype)


def _problem(
    system: System, options: Options, bounds: Any, own: FitOptions, workers: int
) -> FitProblem:
    """Return the settings, without the user's function for the Jacobian."""
    function, n, dtype = system.function, system.x0.size, system.x0.dtype
    has_derivative = function is not None and bool(supported_modes(function, system.x0))
    if options.jacobian_kind == "autodiff" and not has_derivative:
        raise ValueError(NOT_DIFFERENTIABLE)
    is_given = callable(options.jacobian)
    max_steps, max_evals, _ = budgets(options, n)
    reserved_evals: Any = 0
    if options.max_steps is None and options.max_evals is None:
        max_evals = reserved_evals = _BUDGET_FACTOR * max_evals
    bounds = bounds or (np.full(n, -np.inf, dtype), np.full(n, np.inf, dtype))
    if own.fixed is not None:
        is_fixed = flat_flags(own.fixed, system.unknowns)
        xp = namespace((is_fixed, system.x0, bounds))
        bounds = [xp.where(is_fixed, xp.clip(system.x0, *bounds), side) for side in bounds]
    return FitProblem(
        lower=bounds[0],
        upper=bounds[1],
        loss=Loss(scalar_setting(own.f_scale, dtype), own.loss),
        atol=None if options.atol is None else scalar_setting(options.atol, dtype),
        rtol=scalar_setting(options.rtol, dtype),
        max_steps=scalar_setting(max_steps, jnp.int32),
        max_evals=scalar_setting(max_evals, jnp.int32),
        reserved_evals=scalar_setting(reserved_evals, jnp.int32),
        restarts=scalar_setting(own.restarts, jnp.int32),
        is_scout=scalar_setting(False, bool),
        noise=_typical_noise(options.noise, system),
        relative_noise=scalar_setting(0, dtype),
        method=jax.tree.map(lambda value: scalar_setting(value, dtype), options.chosen_method),
        jacobian=None,
        workers=workers,
        eps=max(system.unknowns.eps, system.equations.eps),
        absolute_sigma=bool(own.absolute_sigma),
        has_given_jacobian=is_given,
        uses_differences=not is_given
        and (options.jacobian_kind == "finite-difference" or not has_derivative),
        trace_rows=trace_rows(options, n * dtype.itemsize),
        traces_x=options.trace == "iterates",
        progress=bool(options.progress),
    )
