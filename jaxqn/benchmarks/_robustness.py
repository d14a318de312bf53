"""Runs solved and evaluations spent, beside SciPy's solvers."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix as optx
import scipy.optimize
from tqdm import tqdm

import jaxqn
from jaxqn import problems
from jaxqn.benchmarks._brackets import brackets
from jaxqn.benchmarks._curves import curves
from jaxqn.benchmarks._expensive import expensive
from jaxqn.benchmarks._families.singular import singular_verdicts
from jaxqn.benchmarks._families.table import verdicts_by_function
from jaxqn.benchmarks._fitting import fitting
from jaxqn.benchmarks._iterations import iterations
from jaxqn.benchmarks._near_root import near_root
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._verdicts import verdicts

_ATOL = 1e-8
# SciPy's own tests are switched off, so that every solver stops by the same one.
_SCIPY_OPTIONS: dict[str, Callable[[int], dict[str, Any]]] = {
    "hybr": lambda n: {"diag": np.ones(n), "xtol": 0, "maxfev": 10**6},
    "lm": lambda n: {"xtol": 0, "ftol": 0, "maxiter": 10**6},
    "broyden1": lambda n: {"fatol": 0, "maxiter": 10**6},
    "anderson": lambda n: {"fatol": 0, "maxiter": 10**6},
    "df-sane": lambda n: {"fatol": 0, "ftol": 0, "maxfev": 10**6},
}
_VARIANTS: dict[str, dict[str, Any]] = {
    **{
        name: {"method": name}
        for name in ("broyden", "gay-schnabel", "multipoint-secant", "interpolation")
    },
    "TrustRegion": {"strategy": jaxqn.TrustRegion()},
    "Newton": {"strategy": jaxqn.Newton()},
    "LiFukushima": {"strategy": jaxqn.LiFukushima()},
    "limited memory": {"limited_memory": True},
}


class _Stop(Exception):
    pass


def _budget(problem: problems.Problem) -> int:
    return 200 * (problem.n + 1)


def scipy_cost(method: str, problem: problems.Problem) -> float:
    """Return the evaluations until the tolerance is met, with x0 counted once; or infinity."""
    norms: list[float] = []

    def counted(x: np.ndarray) -> np.ndarray:
        value = problem.f(x)
        if not norms or not np.array_equal(x, problem.x0):
            norms.append(float(np.linalg.norm(value)))
        if norms[-1] <= _ATOL or len(norms) == _budget(problem):
            raise _Stop
        return value

    # SciPy's quasi-Newton solvers report a breakdown by raising.
    with contextlib.suppress(_Stop, ValueError, ArithmeticError):
        options = _SCIPY_OPTIONS[method](problem.n)
        scipy.optimize.root(counted, problem.x0, method=method, options=options)
    return len(norms) if norms[-1] <= _ATOL else np.inf


class Counter:
    """One black box for all problems, so that each size compiles once."""

    problem: problems.Problem
    calls: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        with np.errstate(all="ignore"):
            return self.problem.f(x)

    def cost(self, options: dict[str, Any], problem: problems.Problem) -> float:
        """Return the calls that jaxqn made, or infinity. A false success raises an error."""
        self.problem, self.calls = problem, 0
        sol = jaxqn.solve(
            jaxqn.blackbox(self), problem.x0, atol=_ATOL, max_evals=_budget(problem), **options
        )
        if sol.success and not np.linalg.norm(problem.f(np.asarray(sol.x))) <= _ATOL:
            raise AssertionError(f"False success on {problem}")
        return self.calls if sol.success else np.inf


def moved(suite: list[problems.Problem], seed: int) -> list[problems.Problem]:
    """Add to each entry of each start normal noise of 10% of its size, or of 0.1 if it is zero."""
    random = np.random.default_rng(seed)
    return [
        dataclasses.replace(
            p, x0=p.x0 + 0.1 * np.where(p.x0 == 0, 1, np.abs(p.x0)) * random.normal(size=p.n)
        )
        for p in suite
    ]


def summary(costs: np.ndarray, reference: np.ndarray) -> str:
    both = np.isfinite(costs) & np.isfinite(reference)
    ratio = np.exp(np.mean(np.log(costs[both] / reference[both]))) if both.any() else np.nan
    return f"{np.isfinite(costs).sum()} at {ratio:.2f}"


def classics(seeds: int, methods: bool) -> None:
    suites = {"MINPACK 55": problems.minpack55(), "paper 22": problems.paper22()}
    suites |= {f"moved {seed}": moved(problems.minpack55(), seed) for seed in range(seeds)}
    counter = Counter()
    solvers = {"jaxqn": functools.partial(counter.cost, {})}
    solvers |= {f"SciPy {name}": functools.partial(scipy_cost, name) for name in _SCIPY_OPTIONS}
    if methods:
        solvers |= {f"jaxqn {k}": functools.partial(counter.cost, v) for k, v in _VARIANTS.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        costs = {
            name: [np.array([solver(p) for p in suite]) for suite in suites.values()]
            for name, solver in tqdm(solvers.items(), unit=" solvers", leave=False)
        }
    show(
        f"Runs solved to |F| <= {_ATOL:g} within 200(n + 1) evaluations, at a multiple of hybr's "
        "evaluations\n(the geometric mean over the runs that both solve)",
        ["solver", *suites],
        [[name, *map(summary, rows, costs["SciPy hybr"])] for name, rows in costs.items()],
    )


def newton_methods() -> None:
    """Compare the damped Newton method with that of optimistix, which takes full steps."""

    def by_optimistix(f: Callable[[Any], Any], x0: Any) -> Any:
        return optx.root_find(lambda x, _: f(x), optx.Newton(1e-9, 1e-9), x0, throw=False).value

    def by_jaxqn(f: Callable[[Any], Any], x0: Any) -> Any:
        return jaxqn.solve(f, x0, strategy=jaxqn.Newton(), atol=_ATOL).x

    rows = []
    for name, solve in {"jaxqn Newton()": by_jaxqn, "optimistix Newton": by_optimistix}.items():
        compiled = jax.jit(solve, static_argnums=0)
        ends = (p.f(np.asarray(compiled(p.f, p.x0))) for p in problems.minpack55())
        with np.errstate(all="ignore"):
            rows.append([name, sum(np.linalg.norm(f) <= _ATOL for f in ends)])
    show(f"MINPACK's 55 runs solved to |F| <= {_ATOL:g}, with autodiff", ["solver", "solved"], rows)


def main(only: list[str], seeds: int, methods: bool, starts: int, solves: int) -> None:
    if "classics" in only:
        classics(seeds, methods)
    if "newton" in only:
        newton_methods()
    if "near-root" in only:
        near_root(starts)
    if "verdicts" in only:
        verdicts(solves)
    if "verdicts" in only or "singular" in only:
        singular_verdicts(solves)
    if "verdicts" in only or "functions" in only:
        verdicts_by_function(solves)
    if "brackets" in only:
        brackets()
    if "iterations" in only:
        iterations(seeds)
    if "fits" in only:
        fitting()
    if "curves" in only:
        curves()
    if "expensive" in only:
        expensive(seeds)
