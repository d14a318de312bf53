"""A minimum of the cost as a root, so that `implicit.py` can differentiate it.

The equations are Jᵀρ′(F) / 2 = 0 for the free unknowns, and x = bound for those that a bound holds.
Their Jacobian is the full Hessian of the cost, with the second derivatives of F.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._linalg.vectors import vecmat
from jaxqn._solver.least_squares.fit_problem import FitProblem


def stationarity(
    problem: FitProblem, function: TracedFunction, x: Array, is_held: Array
) -> TracedFunction:
    """Return these equations at the minimum x. Their aux is F, the cost and the user's aux."""
    is_at_lower, modes = x <= problem.lower, autodiff.supported_modes(function, x)
    bound = jnp.where(is_held, jnp.where(is_at_lower, problem.lower, problem.upper), 0)

    def equations(x: Array) -> tuple[Array, Any]:
        if "reverse" in modes:
            f, pull, aux = jax.vjp(function, x, has_aux=True)
            (gradient,) = pull(problem.loss.slopes(f))
        else:
            f, aux = function(x)
            gradient = vecmat(problem.loss.slopes(f), autodiff.jacobian(function, x, "forward"))
        return jnp.where(is_held, x - bound, gradient), (f, problem.loss.cost(f), aux)

    return trace_function(equations, x, lifted="")
