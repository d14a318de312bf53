"""Answers and times on the default device. It needs no optional package."""

import concurrent.futures
import functools
import importlib
import importlib.util
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from jaxqn.benchmarks import _workloads as workloads
from jaxqn.benchmarks._device_checks import CHECKS, compare
from jaxqn.benchmarks._plain_newton import MAX_STEPS, plain_newton
from jaxqn.benchmarks._processes import machine
from jaxqn.benchmarks._sparse_systems import bratu_2d
from jaxqn.benchmarks._timing import duration, timed

# No check begins after the first of these shares of the time, and no timing after the second.
_FOR_CHECKS, _FOR_ALL = 0.5, 0.85
# In float32, the peers stop at this tolerance, and a system counts as solved at ten times that.
_TOLERANCE = 1e-5


class Race(NamedTuple):
    """Solvers that map the `inputs` to x, and a function that flags the x that are right."""

    inputs: tuple[Any, ...]
    solvers: dict[str, Callable[..., Any]]
    is_solved: Callable[[Any], Any]


def _optimistix() -> Any:
    return importlib.util.find_spec("optimistix") and importlib.import_module("optimistix")


def _systems(build: Callable[[int], workloads.Workload], size: int) -> Race:
    work = build(size)

    def each(solve: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(solve, (0, 0, None))

    def by_optimistix(x0: Any, *args: Any) -> Any:
        newton, options = (
            optx.Newton(_TOLERANCE, _TOLERANCE),
            {"max_steps": MAX_STEPS, "throw": False},
        )
        return optx.root_find(lambda x, args: work.f(x, *args), newton, x0, args, **options).value

    def is_solved(x: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jnp.abs(each(work.f)(x, work.own, work.shared)).max(axis=1) <= 10 * _TOLERANCE

    solvers = {"jaxqn": each(lambda x0, *args: jaxqn.solve(work.f, x0, args).x)}
    if optx := _optimistix():
        solvers["optimistix"] = each(by_optimistix)
    plain = plain_newton(work, _TOLERANCE)
    solvers["plain Newton"] = lambda *inputs: plain(*inputs)[0]
    return Race((work.x0, work.own, work.shared), solvers, is_solved)


def _fits(size: int) -> Race:
    peaks = workloads.peaks(size)
    solvers = {"jaxqn": jax.vmap(lambda y: jaxqn.least_squares(peaks.f, peaks.x0, y).x)}
    if optx := _optimistix():
        peer = optx.LevenbergMarquardt(_TOLERANCE, _TOLERANCE)
        fit = functools.partial(optx.least_squares, peaks.f, peer, peaks.x0, throw=False)
        solvers["optimistix"] = jax.vmap(lambda y: fit(y).value)
    return Race((peaks.data,), solvers, peaks.is_solved)


def _sparse(n: int) -> Race:
    system = bratu_2d(n)
    solvers = {"jaxqn": lambda x0: jaxqn.solve(system.f, x0).x}
    return Race((system.x0,), solvers, lambda x: jnp.abs(system.f(x)).max() <= 1e-12)


def _races(is_cpu: bool) -> Iterator[tuple[str, bool, Callable[[], Race]]]:
    """Yield the name of each race, whether it is in float64, and how to build it."""
    sizes = [10**3, 10**4] if is_cpu else [10**k for k in range(3, 8)]
    yield "equilibrium", False, lambda: _systems(workloads.equilibrium, 16 if is_cpu else 128)
    yield "fits", False, lambda: _fits(512 if is_cpu else 65536)
    yield "2-D Bratu", True, lambda: _sparse(40**2 if is_cpu else 300**2)
    for size in sizes:
        yield f"{size:,} pairs", False, functools.partial(_systems, workloads.pair, size)
    yield "n = 8", False, lambda: _systems(workloads.batch, sizes[-1] // 10)


def _time(race: Race, solver: Callable[..., Any]) -> str:
    program, compiling = timed(lambda: jax.jit(solver).lower(*race.inputs).compile())
    x, first = timed(lambda: program(*race.inputs))
    # A slow call is not repeated.
    times = [timed(lambda: program(*race.inputs))[1] for _ in range(min(int(2 / first), 7))]
    seconds, solved = float(np.median(times or [first])), float(np.mean(race.is_solved(x)))
    return f"{duration(seconds)}, compiled in {compiling:.1f} s, {solved:.1%} solved"


def _attempt(deadline: float, run: Callable[..., Any], *args: Any) -> Any:
    """Return the result of `run`, or a text that says why there is none."""
    if time.monotonic() > deadline:
        return "skipped: out of time"
    try:
        return run(*args)
    except Exception as error:
        return f"FAILED: {type(error).__name__}: {str(error)[:200]!r}"


def main(minutes: float, only: list[str]) -> None:
    began, rows = time.monotonic(), []

    def show(name: str, detail: str, text: str) -> None:
        rows.append(text)
        print(f"{name:<22} {detail:<13} {text}", flush=True)

    print(f"{machine()}, {jax.device_count()} device(s), {os.cpu_count()} CPU cores", flush=True)
    deadline = began + _FOR_CHECKS * 60 * minutes
    cases = list(itertools.product((np.float32, np.float64), CHECKS)) * ("checks" in only)
    # Compilations release the GIL, so several checks run at once.
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        verdicts = pool.map(
            lambda case: _attempt(deadline, compare, CHECKS[case[1]], case[0]), cases
        )
        for (dtype, name), verdict in zip(cases, verdicts, strict=True):
            show(name, dtype.__name__, verdict)

    deadline = began + _FOR_ALL * 60 * minutes
    for name, is_double, build in _races(jax.default_backend() == "cpu") if "times" in only else ():
        with jax.enable_x64(is_double):
            if isinstance(race := _attempt(deadline, build), str):
                show(name, "", race)
                continue
            for label, solver in race.solvers.items():
                show(name, label, _attempt(deadline, _time, race, solver))
    if failures := sum(row.startswith("FAILED") for row in rows):
        raise SystemExit(f"{failures} of {len(rows)} rows have failed.")
