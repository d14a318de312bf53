"""`steady_state` on stiff networks: its time beside diffrax's, and its calls beside LSODA's."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy.integrate import LSODA

import jaxqn
from jaxqn.benchmarks._contenders import ATOL, Solver
from jaxqn.benchmarks._networks import draw, network
from jaxqn.benchmarks._table import show
from jaxqn.benchmarks._timing import enter, show_race
from jaxqn.benchmarks._workloads import Workload

# The peers' tolerances for a step. The relative one is the default `accuracy`.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-6
# A batch lasts as long as its slowest lane, so one that never rests must not go on for long.
_MOST_STEPS = 250


def _ours(atol: float | None, x0: Any, rates: Any, shared: None) -> tuple[Any, Any]:
    sol = jaxqn.steady_state(network, x0, rates, atol=atol)
    return sol.x, sol.num_steps


def _kvaerno(x0: Any, rates: Any, shared: None) -> tuple[Any, Any]:
    sol: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, rates: network(x, rates)),
        diffrax.Kvaerno5(),
        t0=0,
        t1=jnp.inf,
        dt0=None,
        y0=x0,
        args=rates,
        stepsize_controller=diffrax.PIDController(_RELATIVE, _ABSOLUTE),
        event=diffrax.Event(diffrax.steady_state_event(0, ATOL, optx.two_norm)),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    return sol.ys[0], sol.stats["num_steps"]


def lsoda_calls(x0: np.ndarray, rates: np.ndarray) -> float:
    """Return the calls until |F| <= `ATOL`, those for Jacobians included, or infinity."""
    calls = []

    def counted(t: float, x: np.ndarray) -> np.ndarray:
        calls.append(t)
        return network(x, rates)

    solver = LSODA(counted, 0, x0, 1e12, rtol=_RELATIVE, atol=_ABSOLUTE)
    while solver.status == "running":
        solver.step()
        if np.linalg.norm(network(solver.y, rates)) <= ATOL:
            return len(calls)
    return np.inf


def our_calls(x0: np.ndarray, rates: np.ndarray) -> float:
    sol = jaxqn.steady_state(jaxqn.blackbox(network), x0, rates, atol=ATOL)
    return int(sol.num_evals) if sol.success else np.inf


def networks() -> None:
    rates, x0 = draw(1000)
    work = Workload(
        lambda x, own, _: network(x, own), jnp.asarray(x0), jnp.asarray(rates), None, True
    )
    solvers: dict[str, Solver] = {
        "diffrax Kvaerno5": _kvaerno,
        "steady_state": functools.partial(_ours, ATOL),
        "steady_state, default test": functools.partial(_ours, None),
    }
    entries = {k: enter(work, jax.jit(jax.vmap(v, (0, 0, None)))) for k, v in solvers.items()}
    show_race("1000 stiff networks; the work is in steps", entries)
    rows = []
    for name, count in (("SciPy LSODA", lsoda_calls), ("steady_state", our_calls)):
        calls = np.array(list(map(count, x0[:100], rates)))
        rows.append([name, np.isfinite(calls).sum(), f"{np.median(calls):.0f}"])
    show("The first 100 as black boxes", ["solver", "solved", "median calls"], rows)
