"""The settings of a fit, and its loss.

With a loss ρ, the cost is ½ Σ ρ(Fᵢ). The solver sees the residuals r = sign(F) √ρ(F), whose sum of
squares that is, and needs no other change. With the scale s and z = |F| / s,

    Huber's loss:    ρ = F² up to z = 1, and s² (2z − 1) beyond,
    Cauchy's loss:   ρ = s² log(1 + z²).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, static
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._quasi_newton.method import Method
from jaxqn._solver.state.problem import Point, perturb_within
from jaxqn._solver.state.thresholds import Thresholds

LOSSES = ("linear", "huber", "cauchy")


class Loss(Record):
    """One of the `LOSSES`, with its `scale`."""

    scale: Array
    name: str = static()

    def values(self, f: Array) -> Array:
        """Return ρ(F), in a form that can be differentiated any number of times."""
        if self.name == "cauchy":
            return self.scale**2 * jnp.log1p((f / self.scale) ** 2)
        return self.slopes(f) * (2 * f - self.slopes(f))

    def cost(self, f: Array) -> Array:
        return jnp.sum(self.values(f)) / 2

    def slopes(self, f: Array) -> Array:
        """Return ρ′(F) / 2."""
        if self.name == "cauchy":
            return f / (1 + (f / self.scale) ** 2)
        return f if self.name == "linear" else jnp.clip(f, -self.scale, self.scale)

    def residuals(self, f: Array) -> Array:
        """Return r. It is computed from z, since F² could underflow."""
        if self.name == "linear":
            return f
        z, unit = f / self.scale, self.replace(scale=jnp.ones_like(self.scale))
        is_tiny = z * z < jnp.finfo(f.dtype).eps
        return jnp.where(is_tiny, f, self.scale * jnp.sign(z) * jnp.sqrt(unit.values(z)))

    def weighted(self, f: Array, jacobian: Array) -> Array:
        """Return the Jacobian of r, given that of F."""
        if self.name == "linear":
            return jacobian
        factors = jnp.where(f == 0, 1, self.slopes(f) / one_if_zero(self.residuals(f)))
        return factors[:, None] * jacobian


class FitProblem(Record):
    """All that the solver knows before the first value of F.

    Attributes:
        lower: The lower bounds on x, which may be infinite.
        upper: The upper ones.
        atol: With None, success means a minimum. Otherwise it means ‖F‖ ≤ max(atol, rtol ‖F(x₀)‖).
        method: The secant method, for use between Jacobians by differences.
        jacobian: The user's function for the Jacobian, if it is traced.
        eps: The largest machine epsilon among the dtypes of x and F.
        uses_differences: Whether the solver asks for values of F in place of Jacobians.
        trace_rows: The rows of the trace, or 0 for no trace.
        traces_x: Whether the trace holds the iterates.
    """

    lower: Array
    upper: Array
    loss: Loss
    atol: Array | None
    rtol: Array
    max_steps: Array
    max_evals: Array
    method: Method
    jacobian: TracedFunction | None
    eps: float = static()
    uses_differences: bool = static()
    trace_rows: int = static()
    traces_x: bool = static()
    progress: bool = static()

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds(self.eps)

    def point(self, x: Array, f: Array, aux: Any) -> Point:
        """Return the point whose `f` is r, and whose `aux` is the pair of F and the user's aux."""
        return Point.at(x, self.loss.residuals(f), (f, aux))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def perturb(self, x: Array, step: Array) -> Array:
        return perturb_within(x, step, (self.lower, self.upper))
