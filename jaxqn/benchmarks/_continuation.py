"""The evaluations that warm starts save along a path of solutions."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxqn
from jaxqn.benchmarks._table import show


def bratu(u: Any, load: Any) -> Any:
    """Bratu's problem on the unit interval, scaled by h^2."""
    xp = u.__array_namespace__()
    padded = xp.pad(u, 1)
    return padded[:-2] - 2 * u + padded[2:] + load * xp.exp(u) / (u.size + 1) ** 2


def follow(f: Any, warm: bool) -> list[int]:
    """Return the points solved, the evaluations and the Jacobians along the path."""
    loads = jnp.linspace(0.1, 3.4, 100)

    def advance(last: jaxqn.Solution, load: jax.Array) -> tuple[jaxqn.Solution, jax.Array]:
        sol = jaxqn.solve(f, last.x, load, atol=1e-9, warm_start=last if warm else None)
        return sol, counts(sol)

    def counts(sol: jaxqn.Solution) -> jax.Array:
        return jnp.array([sol.success, sol.num_evals, sol.num_jacobians])

    first = jaxqn.solve(f, jnp.zeros(50), loads[0], atol=1e-9)
    return (counts(first) + jax.lax.scan(advance, first, loads[1:])[1].sum(axis=0)).tolist()


def main() -> None:
    rows = []
    for name, f in (("JAX", bratu), ("blackbox", jaxqn.blackbox(bratu))):
        cold, warm = follow(f, warm=False), follow(f, warm=True)
        rows += [[name, "x", *cold, ""], [name, "x and B", *warm, f"{warm[1] / cold[1]:.2f}"]]
    show(
        "1-D Bratu, n = 50, 100 loads from 0.1 to 3.4, atol = 1e-9",
        ["F", "reused", "solved", "evaluations", "Jacobians", "ratio"],
        rows,
    )
