"""Large sparse systems with default options, beside Newton's method with SuperLU."""

import functools
from typing import Any

import jax
import numpy as np

import jaxqn
from jaxqn.benchmarks._processes import in_new_process, machine, peak_memory
from jaxqn.benchmarks._sparse_newton import SparseNewton
from jaxqn.benchmarks._sparse_systems import SYSTEMS
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import duration, timed

# Rounding decides the last digit of |F|, so the peer may stop this far above jaxqn's.
_SLACK = 10
# Solvers take turns for about this long, and at least so many times.
_SECONDS, _FEWEST_ROUNDS = 2, 3


def compare(name: str) -> dict[str, Any]:
    build, n = SYSTEMS[name]
    system = build(n)
    solve, peer = functools.partial(jaxqn.solve, system.f), SparseNewton(system)
    traced, tracing = timed(lambda: jax.jit(solve).trace(system.x0))
    jitted, compiling = timed(lambda: traced.lower().compile())
    sol, first = timed(lambda: solve(system.x0))
    target = _SLACK * np.linalg.norm(sol.residual)
    reached, factorisations = peer.solve(target)
    calls = lambda: peer.solve(target), lambda: solve(system.x0), lambda: jitted(system.x0)
    times: list[list[float]] = []
    while len(times) < _FEWEST_ROUNDS or np.sum(times) < _SECONDS:
        times.append([timed(call)[1] for call in calls])
    return {
        "solved": bool(sol.success and jitted(system.x0).success),
        "counts": (int(sol.num_evals), int(sol.num_jacobians), factorisations),
        "norms": (target / _SLACK, reached),
        "times": np.median(times, axis=0),
        "set-up": (tracing, compiling, first),
    }


def scaled(name: str) -> list[Any]:
    build, n = SYSTEMS[name]
    system = build(10 * n)
    first = timed(lambda: jaxqn.solve(system.f, system.x0).x)[1]
    sol, seconds = timed(lambda: jaxqn.solve(system.f, system.x0))
    work = jaxqn.Status(int(sol.status)).name, int(sol.num_evals), int(sol.num_jacobians)
    return [name, f"{system.x0.size:,}", *work, duration(first), duration(seconds), peak_memory()]


def _show_comparison(results: dict[str, dict[str, Any]]) -> None:
    rows = [
        [name, f"{SYSTEMS[name][1]:,}", "yes" if r["solved"] else "no", *r["counts"]]
        + [f"{size:.0e}" for size in r["norms"]]
        + [duration(r["times"][0]), *(f"{t / r['times'][0]:.2f}" for t in r["times"][1:])]
        for name, r in results.items()
    ]
    header = ["system", "n", "solved", "evaluations", "factorisations", "Newton's", "norm of F"]
    header += ["Newton's", "Newton's time", "outside jit", "jitted"]
    show("Sparse systems; the last two are multiples of Newton's time", header, rows)
    ours, theirs = sum(
        (np.array(r["counts"][1:]) for name, r in results.items() if name != "volatilities"),
        np.zeros(2, int),
    )
    mean = np.exp(np.mean([np.log(r["times"][1] / r["times"][0]) for r in results.values()]))
    print(f"\nFactorisations, the diagonal system aside: {ours} against Newton's {theirs}")
    print(f"Time outside jit, in the geometric mean: {mean:.2f} of Newton's")
    header = [
        "system",
        "tracing, with detection",
        "compiling",
        "first call outside jit, after that",
    ]
    show("Set-up", header, [[name, *map(duration, r["set-up"])] for name, r in results.items()])


def main(only: list[str] | None, scaling: bool) -> None:
    print(f"{in_new_process(machine)}, float64, default options", flush=True)
    names = only or list(SYSTEMS)
    if not scaling:
        _show_comparison({name: in_new_process(compare, name) for name in names})
        return
    header = ["system", "n", "status", "evaluations", "factorisations", "first call", "repeated"]
    rows = [in_new_process(scaled, name) for name in names]
    show("At ten times the size, outside jit", [*header, "peak memory"], rows)
