"""Translating SciPy's methods and options into those of jaxqn."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxqn.interop.scipy._stopping import Tolerances

MINPACK = ("hybr", "lm")
_INEXACT_NEWTON = (
    "broyden1",
    "broyden2",
    "anderson",
    "linearmixing",
    "diagbroyden",
    "excitingmixing",
    "krylov",
)
WITHOUT_JACOBIAN = (*_INEXACT_NEWTON, "df-sane")

# jaxqn's own options, which every method takes.
_OWN = (
    "atol",
    "rtol",
    "max_steps",
    "max_evals",
    "strategy",
    "bounds",
    "limited_memory",
    "sparsity",
)
# SciPy's default. jaxqn's default test is stricter.
XTOL = 1.49012e-8
# An option that jaxqn ignores gives no warning if it has this value, which asks for nothing
# special.
_NEUTRAL: Any = {"factor": 100, "gtol": 0, "eps": 0, "ftol": XTOL, "line_search": "armijo"}


@dataclasses.dataclass
class Request:
    """A call in jaxqn's terms.

    Attributes:
        settings: The options of `jaxqn.solve`.
        tolerances: A test that may end the solve first.
        budget: The name of the option that limits the work.
    """

    settings: dict[str, Any]
    tolerances: Tolerances | None = None
    display: bool = False
    budget: str = "maxfev"


def request(method: Any, tol: float | None, options: dict[str, Any], has_jac: bool) -> Request:
    """Translate the options that `method` knows, and warn of any that are left.

    The function for each family of methods removes the options that it has read from `left`.
    """
    left = {name: value for name, value in options.items() if value is not None}
    known = isinstance(method, str) and method in (*MINPACK, *WITHOUT_JACOBIAN)
    settings = {"method": ("broyden" if method == "broyden1" else "auto") if known else method}
    result = Request(settings | {name: left.pop(name) for name in _OWN if name in left})
    if known and method in _INEXACT_NEWTON:
        _inexact_newton(result, tol, left)
    elif known and method == "df-sane":
        _df_sane(result, tol, left)
    else:
        _minpack(result, method, tol, left, has_jac)
    idle = [name for name, value in left.items() if not np.array_equal(value, _NEUTRAL.get(name))]
    if idle:
        message = f"Unknown solver options, or ones that have no effect in jaxqn: {', '.join(idle)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return result


def _minpack(
    result: Request, method: Any, tol: float | None, left: dict[str, Any], has_jac: bool
) -> None:
    left.pop("col_deriv", None)  # `Calls` has acted on it.
    result.budget = "maxiter" if method == "lm" else "maxfev"
    # A budget of 0 means the default.
    if evaluations := left.pop(result.budget, 0):
        result.settings["max_evals"] = evaluations
    if method != "lm" and (band := left.pop("band", None)) is not None and not has_jac:
        result.settings["sparsity"] = tuple(map(int, band[:2]))
    xtol = left.pop("xtol", tol)
    if xtol is not None and not xtol >= 0:
        raise TypeError(f"Improper input: xtol must be zero or more, got {xtol}.")
    if tol is not None or xtol not in (None, XTOL):
        result.tolerances = Tolerances(x_relative=_positive(xtol), tol=_given(tol))


def _inexact_newton(result: Request, tol: float | None, left: dict[str, Any]) -> None:
    result.display, result.budget = bool(left.pop("disp", False)), "maxiter"
    fixed = "nit" in left
    steps = [left.pop(name) for name in ("nit", "maxiter") if name in left]
    if steps:
        result.settings["max_steps"] = min(steps)
    norm = left.pop("tol_norm", lambda v: np.abs(v).max())
    # With a number of steps to take, SciPy sets the tolerances aside.
    if not fixed and (tol is not None or left.keys() & {"ftol", "fatol", "xtol", "xatol"}):
        result.tolerances = Tolerances(
            x_relative=_positive(left.pop("xtol", _given(tol))),
            x_absolute=left.pop("xatol", math.inf),
            f_relative=left.pop("ftol", math.inf),
            f_absolute=left.pop(
                "fatol", np.finfo(float).eps ** (1 / 3) if tol is None else math.inf
            ),
            tol=_given(tol),
            norm=norm,
        )


def _df_sane(result: Request, tol: float | None, left: dict[str, Any]) -> None:
    result.display = bool(left.pop("disp", False))
    if evaluations := left.pop("maxfev", 0):
        result.settings["max_evals"] = evaluations
    norm = left.pop("fnorm", np.linalg.norm)
    if left.keys() & {"ftol", "fatol"}:
        relative, added = left.pop("ftol", 1e-8 if tol is None else tol), left.pop("fatol", 0)
        result.tolerances = Tolerances(
            f_relative=relative, f_added=added, tol=_given(tol), norm=norm
        )
    elif tol is not None:
        result.tolerances = Tolerances(x_relative=_positive(tol), tol=tol, norm=norm)


def _given(tolerance: float | None) -> float:
    return math.inf if tolerance is None else tolerance


def _positive(tolerance: float) -> float:
    return max(tolerance, np.finfo(float).eps ** 2)
