"""A stand-in for `scipy.optimize.root`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

import jaxqn

__all__ = ["root"]

# SciPy's methods, which all run the default here. The first two flatten x.
_FLAT_METHODS = ("hybr", "lm")
_SHAPED_METHODS = ("broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing")
_METHODS = dict.fromkeys((*_FLAT_METHODS, *_SHAPED_METHODS, "krylov", "df-sane"), "auto")
_METHODS["broyden1"] = "broyden"
_OPTIONS = {"maxfev": "max_evals", "maxiter": "max_steps", "fatol": "atol", "ftol": "rtol"}
_OPTIONS |= {
    name: name
    for name in ("atol", "rtol", "max_steps", "max_evals", "strategy", "bounds", "limited_memory")
}
# MINPACK's codes, which SciPy passes on. All other failures are 4, for no progress.
_CODES = {
    jaxqn.Status.SUCCESS: 1,
    jaxqn.Status.MAX_STEPS: 2,
    jaxqn.Status.MAX_EVALS: 2,
    jaxqn.Status.PRECISION_LIMIT: 3,
}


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
        method: A method of jaxqn's, or a name of SciPy's, for which jaxqn chooses.
        jac: A function jac(x, *args), or True if `fun` returns a pair (F, Jacobian).
        tol: The largest Euclidean norm of F to accept. None selects jaxqn's default test.
        callback: Called as callback(x, F) after each step.
        options: `maxfev`, `maxiter`, `fatol`, `ftol`, and jaxqn's `atol`, `rtol`, `max_steps`,
            `max_evals`, `strategy`, `bounds` and `limited_memory`. Others give a warning.

    Returns:
        `x`, `success`, `status` (1 for success), `message`, `fun`, `nfev`, `njev` and `nit`.
    """
    x0 = np.asarray(x0)
    x0 = x0.astype(np.complex128 if np.iscomplexobj(x0) else np.float64)
    if isinstance(method, str):
        method = method.lower()
    x0 = x0.ravel() if method in _FLAT_METHODS else np.atleast_1d(x0)
    settings = _settings(method, tol, options or {})
    calls = _Calls(fun, jac, args if isinstance(args, tuple) else (args,))
    if jac:
        settings["jacobian"] = jaxqn.blackbox(calls.jacobian)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqn.ConvergenceWarning)
        result = _solve(jaxqn.blackbox(calls.residual), x0, settings, callback)
        return OptimizeResult(
            x=np.array(result.x),
            success=bool(result.success),
            status=_CODES.get(jaxqn.Status(int(result.status)), 4),
            message=result.message,
            fun=np.array(result.residual),
            nfev=calls.count,
            njev=int(result.num_jacobians),
            nit=int(result.num_steps),
        )


def _settings(method: Any, tol: float | None, options: dict[str, Any]) -> dict[str, Any]:
    if unknown := options.keys() - _OPTIONS.keys():
        warnings.warn(
            f"Unknown solver options, which have no effect: {', '.join(sorted(unknown))}",
            OptimizeWarning,
            stacklevel=3,
        )
    settings = {"method": _METHODS.get(method, method), "atol": tol}
    for name in options.keys() - unknown:
        # To SciPy, None and a budget of 0 evaluations both mean the default.
        if options[name] is not None and (name, options[name]) != ("maxfev", 0):
            settings[_OPTIONS[name]] = options[name]
    return settings


def _solve(f: Any, x0: np.ndarray, settings: dict[str, Any], callback: Any) -> Any:
    if callback is None:
        return jaxqn.solve(f, x0, **settings)
    state = jaxqn.init(f, x0, **settings)
    while not state.done:
        before, state = state.num_steps, jaxqn.step(f, state, **settings)
        if state.num_steps > before:
            callback(np.array(state.x), np.array(state.residual))
    return state


class _Calls:
    """The user's functions in one call of `root`."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        self.fun, self.jac, self.args = fun, jac, args
        self.paired = bool(jac) and not callable(jac)
        self.count = 0
        self.latest: tuple[bytes, Any] = (b"", None)

    def residual(self, x: np.ndarray) -> Any:
        self.count += 1
        key, value = x.tobytes(), self.fun(x, *self.args)
        if self.paired:
            value, self.latest = value[0], (key, value[1])
        return value

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.paired and self.latest[0] != x.tobytes():
            self.residual(x)
        matrix = np.atleast_2d(self.latest[1] if self.paired else self.jac(x, *self.args))
        if matrix.shape != (x.size, x.size):
            raise ValueError(f"jac must have shape ({x.size}, {x.size}), got {matrix.shape}.")
        return matrix
