"""`least_squares` on the classic problems, beside SciPy's solvers."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from tqdm import tqdm

import jaxqn
from jaxqn import problems
from jaxqn.benchmarks._table import show


class Run(NamedTuple):
    """‖F‖ at the end of a fit, whether that was called a success, and the calls of F."""

    norm: float
    success: bool
    calls: int


def _counted(fit: Callable[..., Any], problem: problems.Problem) -> Run:
    """Run `fit(f, x0)`, and count its calls of f."""
    calls: list[None] = []

    def f(x: np.ndarray) -> np.ndarray:
        calls.append(None)
        return problem.f(x)

    result = fit(f, problem.x0)
    return Run(float(np.linalg.norm(problem.f(np.asarray(result.x)))), result.success, len(calls))


def by_jaxqn(problem: problems.Problem) -> Run:
    fit = jaxqn.least_squares(problem.f, problem.x0)
    return Run(float(np.linalg.norm(fit.residual)), bool(fit.success), int(fit.num_evals))


def as_black_box(problem: problems.Problem) -> Run:
    return _counted(lambda f, x0: jaxqn.least_squares(jaxqn.blackbox(f), x0), problem)


def by_scipy(method: str) -> Callable[[problems.Problem], Run]:
    return lambda problem: _counted(
        lambda f, x0: scipy.optimize.least_squares(f, x0, method=method), problem
    )


SOLVERS = {
    "jaxqn": by_jaxqn,
    "jaxqn, black box": as_black_box,
    "SciPy lm": by_scipy("lm"),
    "SciPy trf": by_scipy("trf"),
}


def compare(suite: list[problems.Problem], names: list[str]) -> dict[str, np.ndarray]:
    """Return each solver's calls on each run, with infinity where it has missed the minimum.

    That is the least ‖F‖ which any solver has found for the problem from any start.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        runs = {name: [SOLVERS[name](p) for p in tqdm(suite, name, leave=False)] for name in names}
    least: dict[Any, float] = {}
    for results in runs.values():
        for p, run in zip(suite, results, strict=True):
            least[p.f, p.n] = min(least.get((p.f, p.n), np.inf), run.norm)
    bounds = [1.0001 * least[p.f, p.n] + 1e-7 for p in suite]
    return {
        name: np.array(
            [
                r.calls if r.success and r.norm <= b else np.inf
                for r, b in zip(results, bounds, strict=True)
            ]
        )
        for name, results in runs.items()
    }


def ratio_of_calls(calls: np.ndarray, reference: np.ndarray) -> float:
    """Return the geometric mean of the ratios, over the runs in which both found the minimum."""
    both = np.isfinite(calls) & np.isfinite(reference)
    return float(np.exp(np.mean(np.log(calls[both] / reference[both]))))


def fitting() -> None:
    calls = compare(problems.least_squares53(), list(SOLVERS))
    rows = [
        [name, np.isfinite(row).sum(), f"{ratio_of_calls(row, calls['SciPy lm']):.2f}"]
        for name, row in calls.items()
    ]
    show("53 runs of least squares", ["solver", "minima", "calls against lm"], rows)
