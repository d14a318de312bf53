"""Time and memory on the workloads, beside the peers."""

import functools
import re
from typing import Any

import jaxqn
from jaxqn.benchmarks import _contenders as contenders
from jaxqn.benchmarks._contenders import Solver
from jaxqn.benchmarks._easy_solves import easy_solves, small_fits, time_stepper
from jaxqn.benchmarks._growth import growth
from jaxqn.benchmarks._overheads import overheads
from jaxqn.benchmarks._processes import in_new_process, machine, peak_memory
from jaxqn.benchmarks._steady import networks
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import duration, enter, race, show_race
from jaxqn.benchmarks._workloads import WORKLOADS, Workload

# The unknowns of all systems together, at each size of the sweep.
_SWEEP_ENTRIES = 80_000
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


def kernels_per_step(program: str) -> int:
    """Count the kernels of the search's loop in a compiled program, those of F included."""
    computations = re.findall(r"^\S.*? \{\n(.*?)^\}", program, re.M | re.S)
    headers = re.findall(r"^(?:ENTRY )?%?([\w.-]+) .* \{$", program, re.M)
    inlined = set(re.findall(r" fusion\(.*calls=%?([\w.-]+)", program))
    launch = (
        r" (?:fusion|custom-call|dot|reduce|triangular-solve)\(.*op_name=\"[^\"]*/search/while/"
    )
    bodies = (body for name, body in zip(headers, computations, strict=True) if name not in inlined)
    return sum(len(re.findall(launch, body)) for body in bodies)


def _ours(name: str, work: Workload) -> dict[str, Solver]:
    solvers = {"jaxqn vmap" if work.batched else "jaxqn solve": contenders.solve(work)}
    if work.batched:
        solvers["jaxqn vmap, default test"] = contenders.solve(work, atol=None)
    if name == "batch":
        solvers["jaxqn solve_batch"] = contenders.solve_batch(work)
    if work.bracket is not None:
        solvers["jaxqn solve_scalar"] = contenders.solve_scalar(work, bracketed=False)
        solvers["jaxqn solve_scalar, bracket"] = contenders.solve_scalar(work, bracketed=True)
    if name == "equilibrium":
        solvers["jaxqn fixed_point"] = contenders.solve(work, strategy=jaxqn.Iteration())
        solvers["jaxqn plain steps"] = contenders.solve(work, strategy=jaxqn.Iteration(memory=0))
    return solvers


def compare(name: str) -> None:
    work = WORKLOADS[name]()
    ours = {label: enter(work, solver) for label, solver in _ours(name, work).items()}
    memory = peak_memory()
    if name == "ragged":
        easy = WORKLOADS["batch"]()
        rivals = {"vmap on batch": enter(easy, contenders.solve(easy))}
    else:
        rivals = {label: enter(work, solver) for label, solver in contenders.peers(work).items()}
    counted = {label: entry for label, entry in rivals.items() if entry.solved == 1}
    race([*ours.values(), *counted.values()])
    peer = min(counted, key=lambda label: counted[label].seconds)
    rows = [
        [
            label,
            duration(entry.seconds),
            f"{counted[peer].seconds / entry.seconds:.2f}" if label in ours | counted else "",
            f"{entry.solved:.0%}",
            f"{entry.work:.1f} {'evaluations' if label in ours or name == 'ragged' else 'steps'}",
            f"{entry.compile_seconds:.1f} s",
            kernels_per_step(entry.program) or "",
        ]
        for label, entry in (ours | rivals).items()
    ]
    header = ["solver", "time", f"speed against {peer}", "solved", "work", "compile"]
    show(f"{name} (peak memory with jaxqn: {memory})", [*header, "kernels per step"], rows)


def sweep() -> None:
    rows = []
    for n in (1, 2, 4, 8, 16, 32, 64):
        work = WORKLOADS["batch"](_SWEEP_ENTRIES // n, n)
        solvers = contenders.solve(work), contenders.solve(work, atol=None)
        entries = [enter(work, s) for s in (contenders.optimistix(work, "Newton"), *solvers)]
        race(entries, rounds=5)
        speeds = (f"{entries[0].seconds / entry.seconds:.2f}" for entry in entries[1:])
        solved = f"{min(entry.solved for entry in entries):.0%}"
        rows.append([n, f"{len(work.x0):,}", duration(entries[0].seconds), *speeds, solved])
    header = ["n", "systems", "Newton", "speed of vmap", "with the default test", "solved by all"]
    show("The systems of batch at other sizes", header, rows)


def cores() -> None:
    work = WORKLOADS["batch"](200_000)

    def eager(threads: int | None, x0: Any, *args: Any) -> tuple[Any, Any]:
        options: dict[str, Any] = {"in_axes": (0, (0, None)), "threads": threads}
        sol = jaxqn.solve_batch(work.f, x0, args, atol=contenders.ATOL, **options)
        return sol.x, sol.num_evals

    entries = {
        "jit(vmap(solve))": enter(work, contenders.solve(work)),
        "solve_batch, one thread": enter(work, functools.partial(eager, 1)),
        "solve_batch": enter(work, functools.partial(eager, None)),
    }
    show_race("200,000 systems of batch", entries)


def scaled(name: str, sizes: dict[str, int]) -> list[str]:
    work = WORKLOADS[name](**sizes)
    entry = enter(work, contenders.solve_batch(work) if work.batched else contenders.solve(work))
    race([entry], rounds=2)
    size = ", ".join(f"{key} = {value:,}" for key, value in sizes.items())
    times = duration(entry.seconds)
    return [name, size, times, f"{entry.solved:.0%}", f"{entry.work:.1f}", peak_memory()]


def methods() -> None:
    work = WORKLOADS["batch"]()
    choices: list[Any] = ["auto", jaxqn.Broyden()]
    for memory in (4, 8):
        kinds = jaxqn.GaySchnabel, jaxqn.MultipointSecant, jaxqn.Interpolation
        choices += [kind(memory=memory) for kind in kinds]
    entries = [enter(work, contenders.solve(work, method=method)) for method in choices]
    race(entries, rounds=5)
    rows = [
        [m, duration(e.seconds), f"{e.work:.1f}"] for m, e in zip(choices, entries, strict=True)
    ]
    show("Methods on batch", ["method", "time", "evaluations"], rows)


def main(only: list[str] | None) -> None:
    print(f"{in_new_process(machine)}, float64, atol = {contenders.ATOL:g}", flush=True)
    others = {
        "newton": easy_solves,
        "stepper": time_stepper,
        "fits": small_fits,
        "growth": growth,
        "sweep": sweep,
        "methods": methods,
        "cores": cores,
        "networks": networks,
        "overheads": overheads,
    }
    for part in only or [*WORKLOADS, "scaling", *others]:
        if part == "scaling":
            rows = [in_new_process(scaled, *case) for case in _SCALED]
            header = ["workload", "size", "time", "solved", "evaluations", "peak memory"]
            show("jaxqn at larger sizes", header, rows)
        elif part in others:
            in_new_process(others[part])
        else:
            in_new_process(compare, part)
