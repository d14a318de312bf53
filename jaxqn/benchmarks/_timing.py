"""Timing solvers against each other."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.benchmarks._plain_newton import ATOL
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._workloads import Workload

# Solvers take turns, so that a busy machine slows all alike. A turn lasts this long, or one call.
_ROUNDS, _TURN_SECONDS = 9, 0.1
# A peer this many times slower than the fastest solver is timed only once.
_HOPELESS = 20
# Beside a call that takes this long, warming up a compiled program is of no account.
_LONG_SECONDS = 1


@dataclasses.dataclass
class Entry:
    """A solver on a workload, after one call to warm up."""

    call: Callable[[], Any]
    program: str
    compile_seconds: float
    solved: float
    work: float
    times: list[float]

    @property
    def seconds(self) -> float:
        return float(np.median(self.times))


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def compiled(work: Workload, solver: Any) -> tuple[str, float]:
    """Return the text of the compiled program, and the time to trace and compile it."""
    program, seconds = timed(lambda: solver.lower(work.x0, work.own, work.shared).compile())
    return program.as_text(), seconds


def enter(work: Workload, solver: Any) -> Entry:
    """Compile, warm up, and check the answers against F itself."""
    inputs = (work.x0, work.own, work.shared)
    program, compiling = compiled(work, solver) if hasattr(solver, "lower") else ("", 0)
    call = functools.partial(solver, *inputs)
    (x, counts), seconds = timed(call)
    seconds = timed(call)[1] if seconds < _LONG_SECONDS or not program else seconds
    f = jax.vmap(work.f, (0, 0, None)) if work.batched else work.f
    residuals = np.reshape(f(x, work.own, work.shared), (np.size(counts), -1))
    # The slack is for the rounding of this second evaluation.
    solved = np.mean(np.hypot.reduce(residuals, axis=1) <= 1.001 * ATOL)

    return Entry(call, program, compiling, float(solved), float(np.mean(counts)), [seconds])


def race(entries: list[Entry], rounds: int = _ROUNDS) -> None:
    fastest = min(entry.seconds for entry in entries)
    for _ in range(rounds):
        for entry in (entry for entry in entries if entry.seconds < _HOPELESS * fastest):
            calls = max(1, int(_TURN_SECONDS / entry.seconds))
            entry.times += [timed(entry.call)[1] for _ in range(calls)]


def show_race(title: str, entries: dict[str, Entry]) -> None:
    """Time the solvers, and give their speeds against the first."""
    race(list(entries.values()), rounds=5)
    peer = next(iter(entries.values())).seconds
    rows = [
        [name, duration(e.seconds), f"{peer / e.seconds:.2f}", f"{e.solved:.1%}", f"{e.work:.1f}"]
        for name, e in entries.items()
    ]
    show(title, ["solver", "time", "speed", "solved", "work"], rows)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"
