"""`solve` and `fixed_point`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxqn._core.status import ConvergenceWarning
from jaxqn._entry.options import Options
from jaxqn._entry.results import Solution, State
from jaxqn._entry.system import System
from jaxqn._methods.base import Method
from jaxqn._plumbing.layout import Layout, as_arrays
from jaxqn._plumbing.modes import in_plain_modes
from jaxqn._solver.strategies import Auto, Strategy

_AUTO = Auto()


@in_plain_modes
def solve(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    strategy: Strategy = _AUTO,
    jacobian: Any = "auto",
    atol: ArrayLike | None = None,
    rtol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    warm_start: Solution | State | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    trace: bool = False,
    limited_memory: bool | int | None = None,
    linear_solver: str = "auto",
    sparsity: Any = "auto",
) -> Solution:
    """Solve f(x, *args) = 0 for x.

    It works under `jit`, `vmap` and `shard_map`. `x` and `aux` of the result can be differentiated
    with respect to `args` and to values that f closes over.

    Args:
        f: The residual. It may return any pytree with as many entries as x.
        x0: The start: a number, an array, a list of numbers or a pytree; real or complex.
        args: Further arguments of f. Anything but a plain tuple is one argument.
        method: How the Jacobian approximation learns: "auto", "broyden", "gay-schnabel",
            "multipoint-secant", "interpolation", or an instance of one of their classes.
        strategy: How steps are made safe: `Auto()`, `TrustRegion()` or `LiFukushima()`.
        jacobian: The first approximation: "auto", "identity", "finite-difference", "autodiff", a
            matrix, or a function jac(x, *args). A way to compute it also serves for later
            Jacobians. A function may return a sparse matrix.
        atol: Success means |F(x)| <= max(atol, rtol |F(x0)|) in the Euclidean norm. None selects
            a test that suits the dtype and does not depend on the units of F or x.
        rtol: See `atol`.
        max_steps: The most steps.
        max_evals: The most calls of f. With neither limit, a default one applies.
        has_aux: Whether f returns a pair (residual, aux).
        bounds: A pair (lower, upper) of scalars, pytrees like x0, or None. f is called only
            within them.
        warm_start: An earlier result, whose Jacobian approximation replaces the first one.
        preconditioner: A function v -> approximately J^-1 v. It implies limited memory.
        trace: Whether to record a `Trace`.
        limited_memory: Whether to do without n x n matrices; a number says how many updates to
            hold. None chooses by size.
        linear_solver: For derivatives of the result: "dense", "matrix-free" or "auto". With
            "superlu", SciPy makes all sparse factorisations, also under `jit`.
        sparsity: Where the Jacobian may be nonzero: a SciPy or BCOO matrix, a boolean array, or a
            tuple (lower, upper) of bandwidths. "auto" looks for it beyond 1024 unknowns, and None
            does without.

    Returns:
        A `Solution`. A numerical failure is reported in its status, and outside `jit` also by a
        `ConvergenceWarning`.
    """
    options = Options(
        method=method,
        strategy=strategy,
        jacobian=jacobian,
        atol=atol,
        rtol=rtol,
        max_steps=max_steps,
        max_evals=max_evals,
        has_aux=has_aux,
        bounds=bounds,
        warm_start=warm_start,
        preconditioner=preconditioner,
        trace=trace,
        limited_memory=limited_memory,
        linear_solver=linear_solver,
        sparsity=sparsity,
    )
    return warn_of_failure(System(f, x0, args, options).solve())


@in_plain_modes
def fixed_point(g: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Solution:
    """Solve x = g(x, *args), as a root of x - g(x, *args). The options are those of `solve`.

    A `jacobian` or `preconditioner` refers to that residual.
    """
    checked = Options.of(options)

    def residual(x: Any, *args: Any) -> Any:
        value = g(x, *args)
        if checked.has_aux and not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError("With has_aux=True, g must return a pair (value, aux).")
        image = as_arrays(value[0] if checked.has_aux else value, "The result of g")
        unknowns, layout = Layout.of(x), Layout.of(image)
        if layout.size != unknowns.size:
            raise ValueError(f"g returns {layout.size} real entries for {unknowns.size} unknowns.")
        gap = unknowns.unflatten(unknowns.flatten(x) - layout.flatten(image, unknowns.dtype))
        return (gap, value[1]) if checked.has_aux else gap

    return warn_of_failure(System(residual, x0, args, checked).solve())


def warn_of_failure(solution: Solution) -> Solution:
    """Warn the caller of the public function, if the status is known to be a failure."""
    status = solution.status
    if isinstance(status, jax.core.Tracer) or not status.is_fully_addressable:
        return solution
    if np.any(np.asarray(status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=4)
    return solution
