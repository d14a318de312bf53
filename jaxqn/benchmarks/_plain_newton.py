"""The peer that needs no package, and what all timed solvers share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn.benchmarks._workloads import Workload

ATOL = 1e-9
# Several times what any peer that converges needs.
MAX_STEPS = 200

Solver = Callable[[Any, Any, Any], tuple[Any, Any]]


def jitted(work: Workload, solver: Solver) -> Solver:
    return jax.jit(jax.vmap(solver, (0, 0, None)) if work.batched else solver)


def plain_newton(work: Workload, atol: float = ATOL) -> Solver:
    """Newton's method as users write it by hand, with no damping, status or derivative."""

    def solver(x0: Any, *args: Any) -> tuple[Any, Any]:
        def f(x: Any) -> Any:
            return work.f(x.reshape(x0.shape), *args).ravel()

        def step(carry: Any) -> Any:
            x, value, count = carry
            x -= jnp.linalg.solve(jax.jacfwd(f)(x), value)
            return x, f(x), count + 1

        def is_unfinished(carry: Any) -> Any:
            return (jnp.linalg.norm(carry[1]) > atol) & (carry[2] < MAX_STEPS)

        x, _, count = jax.lax.while_loop(is_unfinished, step, (x0.ravel(), f(x0), 0))
        return x.reshape(x0.shape), count

    return jitted(work, solver)
