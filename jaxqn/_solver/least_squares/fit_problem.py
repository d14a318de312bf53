"""The settings of a fit, and its loss.

With a loss ρ, the cost is ½ Σ ρ(Fᵢ). The solver sees the residuals r = sign(F) √ρ(F), whose sum of
squares that is, and needs no other change. With the scale s and z = |F| / s,

    Huber's loss:    ρ = F² up to z = 1, and s² (2z − 1) beyond,
    the soft ℓ₁ loss: ρ = 2s² (√(1 + z²) − 1),
    Cauchy's loss:   ρ = s² log(1 + z²),
    the arctangent:  ρ = s² arctan z².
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
from jaxqn._solver.state.trace import Trace, empty_trace

LOSSES = ("linear", "huber", "soft_l1", "cauchy", "arctan")


class Loss(Record):
    """One of the `LOSSES`, with its `scale`."""

    scale: Array
    name: str = static()

    def values(self, f: Array) -> Array:
        """Return ρ(F), in a form that can be differentiated any number of times."""
        if self.name == "cauchy":
            return self.scale**2 * jnp.log1p((f / self.scale) ** 2)
        if self.name == "arctan":
            return self.scale**2 * jnp.arctan((f / self.scale) ** 2)
        if self.name == "soft_l1":
            return 2 * f * (f / (1 + jnp.sqrt(1 + (f / self.scale) ** 2)))
        return self.slopes(f) * (2 * f - self.slopes(f))

    def cost(self, f: Array) -> Array:
        return jnp.sum(self.values(f)) / 2

    def slopes(self, f: Array) -> Array:
        """Return ρ′(F) / 2."""
        if self.name == "cauchy":
            return f / (1 + (f / self.scale) ** 2)
        if self.name == "arctan":
            return f / (1 + (f / self.scale) ** 4)
        if self.name == "soft_l1":
            return f / jnp.sqrt(1 + (f / self.scale) ** 2)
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
        reserved_evals: The evaluations beyond `max_evals` that further attempts may use.
        restarts: The most attempts after the first.
        is_scout: Whether this attempt is only to find the rank of J at its start.
        noise: The root mean square of the errors in F that the user has given, or zero.
        relative_noise: For a scout, what has been measured at the point that it comes from.
        method: The secant method, for use between Jacobians by differences.
        jacobian: The user's function for the Jacobian, if it is traced.
        eps: The largest machine epsilon among the dtypes of x and F.
        absolute_sigma: Whether F is already divided by its known errors.
        has_given_jacobian: Whether J is the user's, and so may be wrong.
        uses_differences: Whether the solver asks for values of F in place of Jacobians.
        workers: How many evaluations of F are made at once.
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
    reserved_evals: Array
    restarts: Array
    is_scout: Array
    noise: Array
    relative_noise: Array
    method: Method
    jacobian: TracedFunction | None
    eps: float = static()
    absolute_sigma: bool = static()
    has_given_jacobian: bool = static()
    uses_differences: bool = static()
    workers: int = static()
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


class Departure(Record):
    """What an attempt takes over from those before it.

    Attributes:
        x0: The user's start, within the bounds.
        first_norm: ‖r‖ there, or infinity before the first attempt.
        target: The value of ‖F‖ that counts as success, or −1 if there is none.
        most_rank: The highest rank that J has had.
    """

    x0: Array
    first_norm: Array
    target: Array
    most_rank: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None

    @staticmethod
    def first(problem: FitProblem, x0: Array) -> "Departure":
        x0, zero, rows = problem.clip(x0), jnp.int32(0), problem.trace_rows
        unknown, one = jnp.full((), jnp.inf, x0.dtype), jnp.ones((), x0.dtype)
        trace = empty_trace(rows, x0, problem.traces_x) if rows else None
        return Departure(x0, unknown, -one, 0 * one, zero, zero, zero, trace)
