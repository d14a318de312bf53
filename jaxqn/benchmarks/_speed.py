"""Time and memory on the workloads, beside the peers."""

import concurrent.futures
import dataclasses
import multiprocessing
import platform
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxqn
from jaxqn.benchmarks import _contenders as contenders
from jaxqn.benchmarks._contenders import Solver
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._workloads import WORKLOADS, Workload

# Solvers take turns, so that a busy machine slows all alike. A turn lasts this long, or one call.
_ROUNDS, _TURN_SECONDS = 9, 0.1
# A peer this many times slower than the fastest solver is timed only once.
_HOPELESS = 20
_SCALED: tuple[tuple[str, dict[str, int]], ...] = (
    ("small", {"n": 100}),
    ("batch", {"size": 100_000}),
    ("batch", {"size": 1_000_000}),
    ("dense", {"n": 10_000}),
    ("expensive", {"n": 640}),
    ("equilibrium", {"size": 1280}),
    ("equilibrium", {"n": 2560}),
    ("ragged", {"size": 100_000}),
    ("large", {"side": 3199}),
)


@dataclasses.dataclass
class Entry:
    """A solver on a workload, after one call to warm up."""

    call: Callable[[], Any]
    compile_seconds: float
    solved: float
    work: float
    times: list[float]

    @property
    def seconds(self) -> float:
        return float(np.median(self.times))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def enter(work: Workload, solver: Any) -> Entry:
    """Compile, warm up, and check the answers against F itself."""
    inputs = (work.x0, work.own, work.shared)
    compiling = (
        _timed(lambda: solver.lower(*inputs).compile())[1] if hasattr(solver, "lower") else 0
    )
    x, counts = jax.block_until_ready(solver(*inputs))
    f = jax.vmap(work.f, (0, 0, None)) if work.batched else work.f
    residuals = np.reshape(f(x, work.own, work.shared), (np.size(counts), -1))
    # The slack is for the rounding of this second evaluation.
    solved = np.mean(np.hypot.reduce(residuals, axis=1) <= 1.001 * contenders.ATOL)

    def call() -> Any:
        return solver(*inputs)

    return Entry(call, compiling, float(solved), float(np.mean(counts)), [_timed(call)[1]])


def race(entries: list[Entry], rounds: int = _ROUNDS) -> None:
    fastest = min(entry.seconds for entry in entries)
    for _ in range(rounds):
        for entry in (entry for entry in entries if entry.seconds < _HOPELESS * fastest):
            calls = max(1, int(_TURN_SECONDS / entry.seconds))
            entry.times += [_timed(entry.call)[1] for _ in range(calls)]


def _peak_memory() -> str:
    """Return the device's peak or, on a CPU, that of the whole process."""
    if stats := jax.devices()[0].memory_stats():
        return f"{stats['peak_bytes_in_use'] / 1e9:.2f} GB"
    if sys.platform == "win32":
        return "unknown"
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"


def _ours(work: Workload) -> dict[str, Solver]:
    if not work.batched:
        return {"jaxqn solve": contenders.solve(work)}
    return {"jaxqn solve_batch": contenders.solve_batch(work), "jaxqn vmap": contenders.solve(work)}


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def compare(name: str) -> None:
    work = WORKLOADS[name]()
    ours = {label: enter(work, solver) for label, solver in _ours(work).items()}
    memory = _peak_memory()
    if name == "ragged":
        easy = WORKLOADS["batch"]()
        rivals = {"solve_batch on batch": enter(easy, contenders.solve_batch(easy))}
    else:
        rivals = {label: enter(work, solver) for label, solver in contenders.peers(work).items()}
    counted = [entry for entry in rivals.values() if entry.solved == 1]
    race([*ours.values(), *counted])
    best = min((entry.seconds for entry in counted), default=np.nan)
    rows = [
        [
            label,
            _milliseconds(entry.seconds),
            f"{best / entry.seconds:.2f}" if entry.solved == 1 or label in ours else "",
            f"{entry.solved:.0%}",
            f"{entry.work:.1f} {'evaluations' if label in ours or name == 'ragged' else 'steps'}",
            f"{entry.compile_seconds:.1f} s",
        ]
        for label, entry in (ours | rivals).items()
    ]
    header = ["solver", "time", "speed against fastest peer", "solved", "work", "compile"]
    show(f"{name} (peak memory with jaxqn: {memory})", header, rows)


def scaled(name: str, sizes: dict[str, int]) -> list[str]:
    work = WORKLOADS[name](**sizes)
    entry = enter(work, next(iter(_ours(work).values())))
    race([entry], rounds=2)
    size = ", ".join(f"{key} = {value:,}" for key, value in sizes.items())
    times = _milliseconds(entry.seconds)
    return [name, size, times, f"{entry.solved:.0%}", f"{entry.work:.1f}", _peak_memory()]


def overheads() -> None:
    work = WORKLOADS["small"]()
    makers: dict[str, Callable[[], Solver]] = {
        "optimistix Dogleg": lambda: contenders.optimistix(work, "Dogleg"),
        "jaxqn, atol = 1e-9": lambda: contenders.solve(work),
        "jaxqn, default test": lambda: contenders.solve(work, atol=None),
    }
    times: dict[str, list[float]] = {label: [] for label in (*makers, "jaxqn without jit")}
    for _ in range(3):
        for label, make in makers.items():
            jax.clear_caches()
            times[label].append(enter(work, make()).compile_seconds)
        jax.clear_caches()
        times["jaxqn without jit"].append(_timed(lambda: jaxqn.solve(work.f, work.x0, (0, 0)))[1])
    base = np.median(times["optimistix Dogleg"])
    rows = [[k, f"{np.median(v):.2f} s", f"{np.median(v) / base:.1f}"] for k, v in times.items()]
    show("Tracing and compiling on small", ["solver", "time", "ratio"], rows)

    work, rows = WORKLOADS["batch"](), []
    for memory in (4, 8):
        methods = (jaxqn.GaySchnabel(memory=memory), jaxqn.Interpolation(memory=memory))
        pair = [enter(work, contenders.solve(work, method=method)) for method in methods]
        race(pair)
        ratio = f"{pair[1].seconds / pair[0].seconds:.2f}"
        rows.append([str(memory), *(_milliseconds(entry.seconds) for entry in pair), ratio])
    show("Methods on batch", ["memory", "Gay-Schnabel", "interpolation", "ratio"], rows)


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(True):
        return function(*args)


def _in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Peak memory can only rise within a process, so each measurement gets its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_in_float64, function, *args).result()


def _machine() -> str:
    return f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}"


def main(only: list[str] | None) -> None:
    print(f"{_in_new_process(_machine)}, float64, atol = {contenders.ATOL:g}", flush=True)
    for part in only or [*WORKLOADS, "scaling", "overheads"]:
        if part == "scaling":
            rows = [_in_new_process(scaled, *case) for case in _SCALED]
            header = ["workload", "size", "time", "solved", "evaluations", "peak memory"]
            show("jaxqn at larger sizes", header, rows)
        elif part == "overheads":
            _in_new_process(overheads)
        else:
            _in_new_process(compare, part)
