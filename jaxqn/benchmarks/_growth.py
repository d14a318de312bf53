"""How time and memory of a fit, an obstacle problem and a diagnosis grow with their size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._processes import in_new_process, peak_memory
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import duration, timed
from jaxqn.benchmarks._workloads import large

# A call, and a function that describes its result.
Case = tuple[Callable[[], Any], Callable[[Any], str]]


def _work(result: Any) -> str:
    return f"{jaxqn.Status(int(result.status)).name}, {result.num_jacobians} Jacobians"


def fit(points: int) -> Case:
    """Three peaks and a constant."""

    def peaks(x: Array, t: Array, y: Any) -> Array:
        return sum(x[k] * jnp.exp(-(((t - x[k + 3]) / x[k + 6]) ** 2)) for k in range(3)) + x[9] - y

    t, truth = jnp.linspace(-5, 5, points), jnp.array([1, 2, 1.5, -3, 0.2, 2.5, 0.7, 1, 0.6, 0.3])
    y = peaks(truth, t, 0.05 * np.random.default_rng(0).normal(size=points))
    return lambda: jaxqn.least_squares(peaks, 1.1 * truth, (t, y)), _work


def obstacle(side: int) -> Case:
    """A membrane on the unit square, under a load, above a paraboloid."""
    axis = np.arange(1, side + 1) / (side + 1) - 0.5
    floor = 0.1 - 2 * (axis[:, None] ** 2 + axis**2)

    def force(u: Array) -> Array:
        p = jnp.pad(u, 1)
        return (4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]) * (
            side + 1
        ) ** 2 + 1

    return lambda: jaxqn.complementarity(force, 0 * floor, bounds=(floor, None)), _work


def _bratu(side: int, call: Callable[..., Any], is_faulty: bool = False) -> Callable[[], Any]:
    work = large(side)

    def f(u: Array) -> Array:
        values = work.f(u, None, None)
        return values.at[5, 7].set(2 * values[50, 50]) if is_faulty else values

    return lambda: call(f, work.x0)


def solve(side: int) -> Case:
    return _bratu(side, jaxqn.solve), _work


def diagnosis(side: int, is_faulty: bool = False) -> Case:
    return _bratu(side, jaxqn.diagnose, is_faulty), lambda d: f"{len(d.dependent)} dependent"


def diagnosis_of_a_fault(side: int) -> Case:
    return diagnosis(side, is_faulty=True)


def _measure(case: Callable[[int], Case], size: int) -> list[str]:
    call, describe = case(size)
    first = timed(lambda: jax.tree.leaves(call()))[1]
    result, repeated = timed(call)
    name = case.__name__.replace("_", " ")
    return [name, f"{size:,}", describe(result), duration(first), duration(repeated), peak_memory()]


def growth() -> None:
    cases: list[tuple[Callable[[int], Case], int]] = [(fit, 10**5), (fit, 10**6)]
    cases += [
        (c, side) for c in (obstacle, solve, diagnosis, diagnosis_of_a_fault) for side in (100, 316)
    ]
    header = ["call", "points or side", "result", "first call", "repeated", "peak memory"]
    show("Large problems, outside jit", header, [in_new_process(_measure, *case) for case in cases])
