"""The timed solvers, each as a function (x0, own, shared) -> (x, work)."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix as optx
import scipy.optimize
import scipy.sparse.linalg

import jaxqn
from jaxqn.benchmarks._plain_newton import ATOL, MAX_STEPS, Solver, jitted
from jaxqn.benchmarks._workloads import Workload

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

PLAIN = "jaxopt plain iteration"


def solve(work: Workload, **options: Any) -> Solver:
    options = {"atol": ATOL, "preconditioner": work.preconditioner, **options}

    def solver(x0: Any, own: Any, shared: Any) -> tuple[Any, Any]:
        sol = jaxqn.solve(work.f, x0, (own, shared), **options)
        return sol.x, sol.num_evals

    return jitted(work, solver)


def solve_batch(work: Workload, atol: float | None = ATOL) -> Solver:
    def solver(x0: Any, own: Any, shared: Any) -> tuple[Any, Any]:
        sol = jaxqn.solve_batch(work.f, x0, (own, shared), in_axes=(0, (0, None)), atol=atol)
        return sol.x, sol.num_evals

    return jax.jit(solver)


def solve_scalar(work: Workload, bracketed: bool) -> Solver:
    def solver(x0: Any, own: Any, shared: Any) -> tuple[Any, Any]:
        start, bracket = (None, work.bracket) if bracketed else (x0, None)
        sol = jaxqn.solve_scalar(work.f, start, (own.T, shared), bracket=bracket)
        return sol.x, sol.num_evals

    return jax.jit(solver)


def optimistix(work: Workload, name: str) -> Solver:
    method = getattr(optx, name)(rtol=ATOL, atol=ATOL, norm=optx.two_norm)

    def solver(x0: Any, *args: Any) -> tuple[Any, Any]:
        sol: Any = optx.root_find(
            lambda x, args: work.f(x, *args), method, x0, args, max_steps=MAX_STEPS, throw=False
        )
        return sol.value, sol.stats["num_steps"]

    return jitted(work, solver)


def _jaxopt(work: Workload, method: Any) -> Solver:
    def solver(x0: Any, *args: Any) -> tuple[Any, Any]:
        x, state = method.run(x0, *args)
        return x, state.iter_num

    return jitted(work, solver)


def _newton_krylov(work: Workload, preconditioner: Callable[[Any], Any]) -> Solver:
    shape, n = work.x0.shape, work.x0.size
    inverse = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda v: preconditioner(v.reshape(shape)).ravel(), dtype=float
    )

    def solver(x0: Any, *args: Any) -> tuple[Any, Any]:
        steps: list[None] = []
        x = scipy.optimize.newton_krylov(
            lambda x: work.f(x, *args),
            np.asarray(x0),
            inner_M=inverse,
            f_tol=ATOL,
            tol_norm=np.linalg.norm,
            callback=lambda x, f: steps.append(None),
        )
        return x, len(steps)

    return solver


def peers(work: Workload) -> dict[str, Solver]:
    if work.preconditioner is not None:
        return {"SciPy newton_krylov": _newton_krylov(work, work.preconditioner)}
    solvers = {
        f"optimistix {name}": optimistix(work, name) for name in ("Newton", "Chord", "Dogleg")
    }
    limits = {"tol": ATOL, "maxiter": MAX_STEPS}
    solvers["jaxopt Broyden"] = _jaxopt(work, jaxopt.Broyden(work.f, history_size=50, **limits))

    def iteration(x: Any, *args: Any) -> Any:
        return x - work.sign * work.f(x, *args)

    solvers[PLAIN] = _jaxopt(work, jaxopt.FixedPointIteration(iteration, **limits))
    for history in (5, 10):
        method = jaxopt.AndersonAcceleration(
            iteration,
            history_size=history,
            ridge=1e-30,  # The default of 1e-5 takes up to 20 times the steps to this tolerance.
            **limits,
        )
        solvers[f"jaxopt Anderson {history}"] = _jaxopt(work, method)
    return solvers
