"""A minimum of the cost as a root, so that `implicit.py` can differentiate it.

The equations are Jᵀρ′(F) / 2 = 0 for the free unknowns, and x = bound for those that a bound holds.
Their Jacobian is the full Hessian of the cost, with the second derivatives of F.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.linear_solve import LinearSolver
from jaxqn._derivative.tangents import Perturbation, jacobian_product, nan_where
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._linalg.vectors import max_norm, one_if_zero, pseudo_random, vecmat
from jaxqn._solver.least_squares.fit_problem import FitProblem

_STEADY = 32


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


@dataclasses.dataclass(frozen=True)
class MinimumRule:
    """The `TangentRule` for these equations.

    With a narrow loss, the Hessian H comes from the few residuals within its scale, and the error
    in x can decide which those are. So the derivative is NaN unless H is nearly the same after the
    Newton step p that is left: ‖H(x)⁻¹H(x + p) v − v‖∞ ≤ ‖v‖∞ / 32 for a random v, in units of x.
    """

    has_loss: bool

    def tangent(self, at: Perturbation) -> Array:
        solver = LinearSolver("dense", None)
        dx = solver.tangent(at)
        if not (self.has_loss and at.changes):
            return dx
        fixed = lax.stop_gradient(at._replace(moving=(), changes=[], df=at.x, dx0=at.x))
        function, x, units = fixed.function, fixed.x, one_if_zero(fixed.units)
        p, v = solver.tangent(fixed._replace(df=function(x)[0])), pseudo_random(x, jnp.int32(0))
        (image,) = jacobian_product((function, x + p, units * v))
        is_steady = _STEADY * max_norm(solver.tangent(fixed._replace(df=image)) / units + v) <= 1
        return nan_where([jnp.broadcast_to(~is_steady, dx.shape)], [dx], dx)
