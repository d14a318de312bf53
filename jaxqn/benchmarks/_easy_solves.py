"""Easy solves inside larger programs: speed and compile time, against Newton's method."""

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
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import Entry, duration, enter, race, timed

_PEER = "optimistix Newton"
_HEADER = ["solver", "time", "speed", "compile", "against the peer", "solved"]


def _rows(entries: dict[str, Entry]) -> list[list[str]]:
    race(list(entries.values()))
    peer = entries[_PEER]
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
            "a plain Newton loop": contenders.plain_newton(work),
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
    f, newton = workloads.robertson_step, optx.Newton(contenders.ATOL, contenders.ATOL)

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
        gradient = jax.jit(jax.grad(functools.partial(_yield_after_steps, solve)))
        program, compiling = timed(lambda gradient=gradient: gradient.lower(step).compile())  # type: ignore[misc]
        call = functools.partial(program, step)
        is_right = np.isclose(call(), slope, rtol=1e-6, atol=0)
        entries[name] = Entry(call, "", compiling, float(is_right), 0, [timed(call)[1]])
    show("The gradient of 300 implicit steps", _HEADER, _rows(entries))
