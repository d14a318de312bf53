"""`solve` and `fixed_point`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn._api.dispatch import run_driver, run_in_rounds, solution_of, warn_of_failure
from jaxqn._api.results import Solution, State
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._quasi_newton.method import Method
from jaxqn._solver.strategies import Auto, Iteration, Strategy

_AUTO = Auto()


@without_debug_modes
def solve(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    strategy: Strategy = _AUTO,
    jacobian: Any = "auto",
    atol: Any = None,
    rtol: ArrayLike = 0.0,
    noise: Any = None,
    max_steps: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    warm_start: Solution | State | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    trace: bool | str = False,
    limited_memory: bool | int | None = None,
    linear_solver: str = "auto",
    sparsity: Any = "auto",
    progress: bool = False,
    failed_derivative: str = "nan",
) -> Solution:
    """Solve f(x, *args) = 0 for x.

    It works under `jit`, `vmap` and `shard_map`. `x` and `aux` of the result can be differentiated
    with respect to `args` and to values that f closes over.

    Args:
        f: The residual. It may return any pytree with as many entries as x.
        x0: The start: a number, an array, a list of numbers or a pytree; real or complex.
        args: Further arguments of f. Anything but a plain tuple is one argument.
        method: How the Jacobian approximation is updated: "auto", "broyden", "gay-schnabel",
            "multipoint-secant", "interpolation", or an instance of one of their classes.
        strategy: How steps are made safe: `Auto()`, `TrustRegion()` or `LiFukushima()`; `Newton()`
            for easy solves inside a larger program; `Iteration()` if x - f(x) is an iteration.
        jacobian: The first approximation: "auto", "identity", "finite-difference", "autodiff", a
            matrix, or a function jac(x, *args). A way to compute it also serves for later
            Jacobians. A function may return a sparse matrix.
        atol: Success means |F(x)| <= max(atol, rtol |F(x0)|) in the Euclidean norm. None selects
            a test that suits the dtype and does not depend on the units of F or x. A pytree like F
            gives a tolerance for each equation, all of which must hold.
        rtol: See `atol`.
        noise: The standard deviation of the errors in F, as a number or a pytree like F. It sets
            the length of differences, and what the default test accepts. That of a `blackbox` is
            measured if need be.
        max_steps: The most steps.
        max_evals: The most calls of f. With neither limit, a default one applies.
        has_aux: Whether f returns a pair (residual, aux).
        bounds: A pair (lower, upper) of scalars, pytrees like x0, or None. f is called only
            within them.
        warm_start: An earlier result, whose Jacobian approximation replaces the first one.
        preconditioner: A function v ↦ approximately J⁻¹v. It implies limited memory.
        trace: Whether to record a `Trace`; with "iterates", one that holds x too.
        limited_memory: Whether to do without n x n matrices; a number says how many updates to
            hold. None chooses by size.
        linear_solver: For derivatives of the result: "dense", "matrix-free" or "auto". With
            "superlu", SciPy makes all sparse factorisations, also under `jit`.
        sparsity: Where the Jacobian may be nonzero: a SciPy or BCOO matrix, a boolean array, or a
            tuple (lower, upper) of bandwidths. "auto" looks for it where it may help, and None
            does without.
        progress: Whether to show |F|, the evaluations and the stage on stderr as the solve runs.
        failed_derivative: The derivative of a solve that has failed: "nan", "zero", or "implicit"
            to differentiate at the returned x as if it were a root.

    Returns:
        A `Solution`. A numerical failure is reported in its status, and outside `jit` also by a
        `ConvergenceWarning`.
    """
    given = dict(locals())
    options = Options(**{name: given[name] for name in given.keys() - {"f", "x0", "args"}})
    return _solve(Residual(f, has_aux), x0, args, options)


@without_debug_modes
def fixed_point(g: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Solution:
    """Solve x = g(x, *args), faster than by iterating g. The options are those of `solve`.

    The default strategy is `Iteration()`. With a `method`, `jacobian` or `preconditioner` it is
    `Auto()`, and those refer to the residual x - g(x, *args).
    """
    checked = Options.of(options)
    if not options.keys() & {"strategy", "method", "jacobian"} and checked.preconditioner is None:
        checked = dataclasses.replace(checked, strategy=Iteration())
    residual = Residual(g, checked.has_aux, is_iteration=True)
    return _solve(residual, x0, args, checked)


def _solve(residual: Residual, x0: Any, args: Any, options: Options) -> Solution:
    workers = residual.workers(options.jacobian)
    call = prepare(residual, x0, args, options, workers=workers)
    outcome = run_driver(call) if workers == 1 else run_in_rounds(call, residual)
    return warn_of_failure(solution_of(call, outcome))
