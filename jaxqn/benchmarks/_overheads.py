"""What a solve costs beside its arithmetic: compilation, and calls outside `jit`."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxqn
from jaxqn.benchmarks import _contenders as contenders
from jaxqn.benchmarks import _workloads as workloads
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import compiled, duration, timed
from jaxqn.benchmarks._workloads import Workload, circle_and_hyperbola
from jaxqn.interop.scipy import root

_COMPILATIONS, _CALLS = 3, 200


@contextlib.contextmanager
def compilations() -> Iterator[list[Any]]:
    """Collect an entry for each program that XLA compiles."""
    events: list[Any] = []

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event.endswith("backend_compile_duration"):
            events.append(kwargs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def copies_of_f(work: Workload, **options: Any) -> float:
    """Return how often the compiled solve holds F, for an F with a tanh. A derivative holds it."""

    def count(function: Any) -> int:
        return len(re.findall(r" tanh\(", compiled(work, function)[0]))

    f = jax.vmap(work.f, (0, 0, None)) if work.batched else work.f
    return count(contenders.solve(work, **options)) / count(jax.jit(f))


def _in_turn(ours: Callable[[], float], theirs: Callable[[], float], rounds: int) -> list[str]:
    """Return the medians of two measurements that take turns, and their ratio."""
    mine, peer = np.median([(ours(), theirs()) for _ in range(rounds)], axis=0)
    return [duration(mine), duration(peer), f"{mine / peer:.1f}"]


def _compiling(work: Workload, peer: str, ours: Callable[[Workload], Any]) -> list[str]:
    def seconds(solver: Any) -> float:
        jax.clear_caches()
        return compiled(work, solver)[1]

    return [peer] + _in_turn(
        lambda: seconds(ours(work)),
        lambda: seconds(contenders.optimistix(work, peer)),
        _COMPILATIONS,
    )


def _calling(ours: Callable[[float], Any], theirs: Callable[[Any], Any], radius: Any) -> list[str]:
    ours(radius), theirs(radius)
    return _in_turn(
        lambda: timed(lambda: ours(radius))[1], lambda: timed(lambda: theirs(radius))[1], _CALLS
    )


def overheads() -> None:
    small, network = workloads.small(), workloads.network()
    x0, radius = jnp.array([2.0, 0.3]), jnp.array(2.0)
    newton: Any = optx.Newton(1e-9, 1e-9)

    def ours(radius: Any) -> Any:
        return jaxqn.solve(circle_and_hyperbola, x0, radius).x

    def theirs(radius: Any) -> Any:
        return optx.root_find(circle_and_hyperbola, newton, x0, radius).value

    def plain(x: np.ndarray, radius: float) -> list[float]:
        return [x[0] ** 2 + x[1] ** 2 - radius**2, x[0] * x[1] - 1]

    slopes = jax.grad(lambda r: ours(r)[0]), jax.grad(lambda r: theirs(r)[0])
    roots = [
        lambda r, find=find: find(plain, [2, 0.3], r).x for find in (root, scipy.optimize.root)
    ]
    default = functools.partial(contenders.solve, atol=None)
    alone = functools.partial(contenders.solve, strategy=jaxqn.Auto(fallback=False))
    scalar = functools.partial(contenders.solve_scalar, bracketed=False)
    rows = [
        ["tracing and compiling small", *_compiling(small, "Dogleg", default)],
        ["the same with atol", *_compiling(small, "Dogleg", contenders.solve)],
        ["the same with atol and no fallback", *_compiling(small, "Dogleg", alone)],
        ["solve_scalar on scalar", *_compiling(workloads.scalar(), "Newton", scalar)],
        ["tracing and compiling 24 layers", *_compiling(network, "Newton", default)],
        ["a repeated solve outside jit", "Newton", *_calling(ours, theirs, radius)],
        ["the same under grad", "Newton", *_calling(*slopes, radius)],
        ["a repeated interop.scipy.root", "SciPy", *_calling(roots[0], roots[1], 2.0)],
    ]
    show("Overheads, with default options", ["cost", "peer", "jaxqn", "peer's", "ratio"], rows)

    jaxqn.solve(lambda x: x**2 - 2.0, 1.5)
    with compilations() as events:
        for a in (3.0, 4.5, 7):
            jaxqn.solve(lambda x, a=a: x**2 - a, 1.5)
    print(f"\nCompilations for three new Python numbers in F: {len(events)}")
    kernels = compiled(small, default(small))[0].count(" fusion(")
    print(f"Kernels in the default solve of small: {kernels}")
    print(f"Compiled copies of F, its derivative included: {copies_of_f(network, atol=None):g}")
