"""Easy solves inside larger programs: speed and compile time, against optimistix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxqn
from jaxqn.benchmarks import _contenders as contenders
from jaxqn.benchmarks import _workloads as workloads
from jaxqn.benchmarks._plain_newton import plain_newton
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import Entry, duration, enter, race, timed

_PEER = "optimistix Newton"
_HEADER = ["solver", "time", "speed", "compile", "against the peer", "solved"]


def _rows(entries: dict[str, Entry]) -> list[list[str]]:
    """Time the entries, and compare them with the first."""
    race(list(entries.values()))
    peer = next(iter(entries.values()))
    return [
        [
            name,
            duration(entry.seconds),
            f"{peer.seconds / entry.seconds:.2f}",
            f"{entry.compile_seconds:.1f} s",
            f"{entry.compile_seconds / peer.compile_seconds:.1f}",
            f"{entry.solved:.1%}",
        ]
        for name, entry in entries.items()
    ]


def easy_solves() -> None:
    """Time batches of small systems, each with the solver's default stopping test."""
    # The first compilation in a process also loads the compiler.
    enter(workloads.pair(2), contenders.optimistix(workloads.pair(2), "Newton"))
    for name in ("pair", "stiff", "batch", "scalar", "colebrook"):
        work = getattr(workloads, name)()
        solvers = {
            _PEER: contenders.optimistix(work, "Newton"),
            "a plain Newton loop": plain_newton(work),
            "jaxqn Newton()": contenders.solve(work, atol=None, strategy=jaxqn.Newton()),
            "jaxqn default": contenders.solve(work, atol=None),
        }
        if work.bracket is not None:
            solvers["jaxqn solve_scalar"] = contenders.solve_scalar(work, bracketed=False)
        show(name, _HEADER, _rows({label: enter(work, s) for label, s in solvers.items()}))


def _yield_after_steps(solve: Callable[[Array, Array], Array], step: Array) -> Array:
    """Return the product of Robertson's reactions after 300 backward Euler steps."""
    start = jnp.array([0.9, 2e-5, 0.1])
    return jax.lax.scan(lambda y, _: (solve(y, step), None), start, length=300)[0][2]


def time_stepper() -> None:
    """Time the gradient of a `scan` of implicit steps. A difference quotient checks it."""
    f = workloads.robertson_step
    newton: Any = optx.Newton(contenders.ATOL, contenders.ATOL)

    def by_optimistix(y: Array, step: Array) -> Array:
        return optx.root_find(lambda y, args: f(y, *args), newton, y, (y, step), throw=False).value

    def by_jaxqn(y: Array, step: Array, **options: Any) -> Array:
        return jaxqn.solve(f, y, (y, step), **options).x

    solvers: dict[str, Any] = {
        _PEER: by_optimistix,
        "jaxqn Newton()": functools.partial(by_jaxqn, strategy=jaxqn.Newton()),
        "jaxqn default": by_jaxqn,
    }
    step, gap, entries = jnp.asarray(0.1), 1e-5, {}
    final = jax.jit(functools.partial(_yield_after_steps, by_optimistix))
    slope = (final(step + gap) - final(step - gap)) / (2 * gap)
    for name, solve in solvers.items():
        gradient = jax.grad(functools.partial(_yield_after_steps, solve))
        entries[name] = _entry(gradient, step, lambda g: np.isclose(g, slope, rtol=1e-6, atol=0))
    show("The gradient of 300 implicit steps", _HEADER, _rows(entries))


def small_fits(size: int = 8192) -> None:
    peaks = workloads.peaks(size)
    peak, start = peaks.f, peaks.x0
    peer: Any = optx.LevenbergMarquardt(1e-8, 1e-8)
    solvers = {
        "optimistix LevenbergMarquardt": lambda y: (
            optx.least_squares(peak, peer, start, y, throw=False).value
        ),
        "jaxqn least_squares": lambda y: jaxqn.least_squares(peak, start, y).x,
    }
    entries = {
        name: _entry(jax.vmap(solver), peaks.data, peaks.is_solved)
        for name, solver in solvers.items()
    }
    show(f"{size} fits of 4 parameters", _HEADER, _rows(entries))


def _entry(
    function: Callable[[Array], Array], given: Array, is_right: Callable[[Array], Any]
) -> Entry:
    program, compiling = timed(lambda: jax.jit(function).lower(given).compile())
    call = functools.partial(program, given)
    return Entry(call, "", compiling, float(np.mean(is_right(call()))), 0, [timed(call)[1]])
