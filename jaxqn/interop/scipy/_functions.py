"""`root` and `fsolve`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.optimize import OptimizeResult

from jaxqn import Status
from jaxqn._api.watched_solve import WatchedResult, solve_watched
from jaxqn._frontend.blackbox import Blackbox
from jaxqn._frontend.bounds import flat_bounds
from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._jax.layout import Layout
from jaxqn.interop.scipy import _fields as fields
from jaxqn.interop.scipy._calls import Calls, in_present_mode
from jaxqn.interop.scipy._options import MINPACK, WITHOUT_JACOBIAN, XTOL, Request, request
from jaxqn.interop.scipy._stopping import Watcher

# After a root is found, this many more evaluations, plus n, may be spent on meeting a tolerance on
# ‖F‖.
_POLISHING = 10


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = "auto",
    jac: Callable[..., Any] | bool | None = None,
    tol: float | None = None,
    callback: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Find a root of a NumPy function, in double precision whatever JAX's global setting.

    Args:
        fun: The residual fun(x, *args), with as many entries as x.
        x0: The start.
        args: Further arguments of `fun` and `jac`.
        method: A name of SciPy's, which chooses the options and the fields of the result, or a
            method of jaxqn's. The default stands for "hybr".
        jac: A function jac(x, *args), or True if `fun` returns a pair (F, Jacobian).
        tol: Stop once x has converged to this relative tolerance and |F| is below it. A root that
            passes jaxqn's default test is a success also where rounding keeps |F| above it.
        callback: Called as callback(x, F) after each step.
        options: Those of the method, and jaxqn's `atol`, `rtol`, `max_steps`, `max_evals`,
            `strategy`, `bounds`, `limited_memory` and `sparsity`. One with no effect warns.

    Returns:
        The fields that SciPy returns for the method, with `njev` and `nit`.
    """
    method = method.lower() if isinstance(method, str) else method
    return _root(fun, x0, args, method, jac, tol, callback, options or {}, ("fun", "jac"))


def fsolve(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    xtol: float = XTOL,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Any = None,
) -> Any:
    """Find a root of a NumPy function. A failure gives a `RuntimeWarning`, or with `full_output`
    an `ier` other than 1.

    Args:
        func: The residual func(x, *args), with as many entries as x.
        x0: The start, which is flattened.
        args: Further arguments of `func` and `fprime`.
        fprime: The Jacobian fprime(x, *args), dense or sparse.
        full_output: Whether to return (x, infodict, ier, mesg) and not just x.
        col_deriv: Whether `fprime` returns the transpose.
        xtol: The relative change in x at which to stop. The default selects jaxqn's own test.
        maxfev: The most calls of `func`; 0 for the default.
        band: The diagonals (below, above) of a banded Jacobian.
        epsfcn: It has no effect, and gives a warning.
        factor: The same.
        diag: The same.
    """
    options = {"col_deriv": col_deriv, "xtol": xtol, "maxfev": maxfev, "band": band}
    options |= {"epsfcn": epsfcn or None, "factor": factor, "diag": diag}
    names = "func", "fprime"
    result = _root(func, x0, args, "hybr", fprime, None, None, options, names, full_output)
    if full_output:
        keys = ("nfev", *(["njev"] if fprime else []), "fjac", "r", "qtf")
        info = {key: result[key] for key in keys} | {"fvec": result.fun}
        return result.x, info, result.status, result.message
    if not result.success:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result.x


def _root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    method: Any,
    jac: Any,
    tol: float | None,
    callback: Any,
    options: dict[str, Any],
    names: tuple[str, str],
    with_factors: bool = True,
) -> OptimizeResult:
    """Do the work of `root` and `fsolve`. `names` are those of `fun` and `jac` in the user's
    call."""
    args, uses_jac = args if isinstance(args, tuple) else (args,), bool(jac)
    x0 = np.array(x0, np.complex128 if np.iscomplexobj(x0) else np.float64)
    if method in WITHOUT_JACOBIAN:
        if jac is not None:
            message = f"Method {method} does not use the jacobian (jac)."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        uses_jac = False
    else:
        x0 = x0.ravel() if method in (*MINPACK, "auto") else np.atleast_1d(x0)
    if bounds := flat_bounds(options.get("bounds"), Layout.of(x0)):
        x0 = np.clip(x0.ravel(), *bounds).reshape(x0.shape)
    calls = Calls(fun, jac, args, x0, names, bool(options.get("col_deriv")))
    if method == "lm" and calls.first.size > x0.size:
        # This is a fit by least squares, and no root.
        fit = scipy.optimize.root(fun, x0, args, method, jac, tol, callback, options)
        fit.nfev += calls.count
        return fit
    wanted = request(method, tol, options, uses_jac)
    if uses_jac:
        wanted.settings["jacobian"] = Blackbox(calls.jacobian, None)
    callback = callback and in_present_mode(callback)
    with jax.enable_x64(True):
        found = _solved(calls, x0, wanted, callback, from_start=method == "df-sane")
    x, f, extra = np.asarray(found.x), found.f.ravel(), {}
    if method == "lm":
        free = calls.count + x.size <= wanted.settings.get("max_evals", np.inf)
        free = free and wanted.settings.get("bounds") is None
        extra = fields.lm_factors(
            _jacobian_at(calls, found, uses_jac) if free or uses_jac else None, f
        )
    elif method not in WITHOUT_JACOBIAN and with_factors:
        extra = fields.hybr_factors(found.jacobian(), f)
    return OptimizeResult(
        x=x,
        success=found.status == Status.SUCCESS,
        status=fields.code(method, found.status),
        message=fields.message(found.status, wanted.budget),
        method="hybr" if method == "auto" else method,
        fun=f if method in (*MINPACK, *WITHOUT_JACOBIAN) else found.f,
        nfev=calls.count,
        njev=found.num_jacobians,
        nit=found.num_steps,
        **extra,
    )


def _solved(
    calls: Calls, x0: np.ndarray, wanted: Request, callback: Any, from_start: bool
) -> WatchedResult:
    """Solve, and decide the status by the user's SciPy tolerances where there are any.

    With `from_start`, the callback is also called at x0.
    """
    f, tolerances, settings = Blackbox(calls.residual, None), wanted.tolerances, wanted.settings
    watch = None
    if tolerances or callback or wanted.display:
        first = calls.first
        watch = Watcher(tolerances, first, callback, display=wanted.display, from_start=from_start)
    found = solve_watched(f, x0, watch, **settings)
    if found.status == Status.RUNNING:
        return dataclasses.replace(found, status=Status.SUCCESS)
    if settings.keys() & {"atol", "rtol"}:
        return found
    if found.status == Status.PRECISION_LIMIT and not (tolerances and tolerances.x_relative < XTOL):
        # The Newton step is then below SciPy's default for xtol in every entry.
        found = dataclasses.replace(found, status=Status.SUCCESS)
    if tolerances is None or found.status != Status.SUCCESS:
        return found
    # The default test has passed, which may leave a few roundings to gain in F.
    limit = tolerances.f_limit(calls.first)
    spare = min(settings.get("max_evals", np.inf) - calls.count, _POLISHING + x0.size)
    if spare > 1 and (
        np.linalg.norm(found.f) > tolerances.tol or tolerances.norm(found.f.ravel()) > limit
    ):
        more = settings | {"atol": min(tolerances.tol, limit), "max_evals": spare}
        better = solve_watched(f, found.x, None, **more)
        if np.linalg.norm(better.x - found.x) <= XTOL * np.linalg.norm(found.x):
            found = dataclasses.replace(found, x=better.x, f=better.f)
    if tolerances.norm(found.f.ravel()) > limit:
        return dataclasses.replace(found, status=Status.PRECISION_LIMIT)
    return found


def _jacobian_at(calls: Calls, found: WatchedResult, uses_jac: bool) -> np.ndarray | None:
    """Return the true Jacobian at a root. A covariance from the approximation would mislead."""
    if found.status != Status.SUCCESS or found.x.size > DENSE_SIZE or np.iscomplexobj(found.x):
        return None
    if uses_jac:
        matrix = calls.jacobian(found.x.copy())
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    steps = np.finfo(float).eps ** 0.5 * np.where(found.x == 0, 1, np.abs(found.x))
    try:
        values = [calls.residual(found.x + step) for step in np.diag(steps)]
    except (ValueError, ArithmeticError):
        return None  # The root is at the edge of the domain.
    return (np.array(values) - found.f).T / steps
