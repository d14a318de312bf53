"""The 154 bracketed equations of Alefeld, Potra and Shi, which SciPy ships."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import elementwise
from scipy.optimize._tstutils import get_tests

import jaxqn
from jaxqn.benchmarks._table import show

# That of `solve_scalar`. SciPy's solvers also want an absolute one, which matters for a root at 0.
_RELATIVE, _ABSOLUTE = 2 * np.finfo(float).eps ** 0.75, 1e-300
Solver = Callable[[Callable[[Any], Any], Any], Any]


def _ours(f: Any, ends: Any) -> float:
    sol = jaxqn.solve_scalar(jaxqn.blackbox(f), bracket=ends)
    return float(sol.x) if sol.success else np.nan


def _classic(method: Any, f: Any, ends: Any) -> float:
    return method(f, *ends, xtol=_ABSOLUTE, rtol=_RELATIVE, maxiter=2000)


def _elementwise(f: Any, ends: Any) -> float:
    tolerances = {"xatol": _ABSOLUTE, "xrtol": _RELATIVE}
    return elementwise.find_root(np.vectorize(f, [float]), ends, tolerances=tolerances).x


SOLVERS: dict[str, Solver] = {
    "solve_scalar": _ours,
    "brentq": functools.partial(_classic, scipy.optimize.brentq),
    "toms748": functools.partial(_classic, scipy.optimize.toms748),
    "elementwise.find_root": _elementwise,
}


def costs(solver: Solver) -> np.ndarray:
    """Return the calls of f for each equation, or infinity if its root is not found."""

    def cost(case: dict[str, Any]) -> float:
        points = []

        def f(x: Any) -> float:
            points.append(x)
            return case["f"](float(x), *case["args"])

        x = solver(f, case["bracket"])
        right = np.isclose(x, case["root"], rtol=1e-9, atol=0) or case["f"](x, *case["args"]) == 0
        return len(points) if right else np.inf

    with np.errstate(all="ignore"):
        return np.array([cost(case) for case in get_tests("aps")], float)


def brackets() -> None:
    rows = []
    for name, solver in SOLVERS.items():
        calls = costs(solver)
        calls = calls[calls < np.inf]
        rows.append([name, len(calls), f"{calls.sum():.0f}", f"{calls.max():.0f}"])
    title = f"The bracketed equations of Alefeld, Potra and Shi, to a tolerance of {_RELATIVE:.0e}"
    show(title, ["solver", "solved", "evaluations", "most"], rows)
