"""A system on flat real vectors, with the settings of its solve."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels import single_kernel
from jaxqn._kernels.inverse import SMALL_SIZE
from jaxqn._kernels.pytree import Record, select, static
from jaxqn._kernels.staging import Staged
from jaxqn._kernels.vectors import safe_norm
from jaxqn._methods.base import Method

# A step that would cross a bound covers this share of the way. Landing on the bound is riskier:
# that is where logarithms are infinite and products lose their derivatives.
_TO_BOUND = 0.99


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that fix shapes and control flow.

    Attributes:
        jacobian: A name that `solve` accepts, or "matrix" or "function".
        storage: "mixed" searches with limited memory and recovers with dense matrices.
        capacity: The rank-one factors that a limited-memory model holds.
        depth: The steps that the method may keep.
        trace_rows: The rows of the trace, or 0 for none.
        eps: The coarsest machine epsilon among the leaves of x and F.
        warm: Whether the solve starts from an earlier model.
    """

    jacobian: str
    storage: Literal["dense", "mixed", "limited"]
    capacity: int
    depth: int
    trace_rows: int
    eps: float
    warm: bool


class Point(Record):
    """An evaluation of F. `norm` is infinite if `f` is not finite."""

    x: Array
    f: Array
    norm: Array
    aux: Any


class Ledger(Record):
    """The count of all evaluations, and the best of them."""

    best: Point
    num_evals: Array


class Problem(Record):
    """All that stays fixed during a solve."""

    function: Staged
    method: Method
    jacobian: Staged | Array | None
    preconditioner: Staged | None
    eta: Staged | None
    bounds: tuple[Array, Array] | None
    atol: Array | None
    rtol: Array
    max_steps: Array
    max_evals: Array
    plan: Plan = static()

    def residual(self, x: Array) -> Array:
        return self.function(x)[0]

    def is_one_kernel(self, x: Array) -> bool:
        """Return whether a whole solve can be one CPU kernel."""
        if x.size > SMALL_SIZE or self.plan.storage != "dense" or self.plan.trace_rows:
            return False
        plain = single_kernel.fits(self) and not single_kernel.has_loop(self)
        return plain and single_kernel.derivative_fits(self.function, x)

    def point_at(self, x: Array) -> Point:
        if single_kernel.has_loop(self.function) and single_kernel.fits(self.function):
            call = single_kernel.single_kernel_unless_batched(lambda pair: pair[0](pair[1]))
            f, aux = call((self.function, x))
        else:
            f, aux = self.function(x)
        size = safe_norm(f)
        return Point(x=x, f=f, norm=jnp.where(size < jnp.inf, size, jnp.inf), aux=aux)

    def evaluate(self, ledger: Ledger, x: Array) -> tuple[Ledger, Point]:
        """Evaluate F at `x`, which must be within the bounds, and enter it in the ledger."""
        point = self.point_at(x)
        best = select(point.norm < ledger.best.norm, point, ledger.best)
        return Ledger(best=best, num_evals=ledger.num_evals + 1), point

    def affords(self, ledger: Ledger, evaluations: int = 1) -> Array:
        return ledger.num_evals <= self.max_evals - evaluations

    def precondition(self, v: Array) -> Array:
        return v if self.preconditioner is None else self.preconditioner(v)

    def clip(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def move(self, x: Array, step: Array) -> Array:
        """Return x + step, finite and within the bounds."""
        target = x + step
        target = jnp.where(jnp.isfinite(target), target, x)
        if self.bounds is None:
            return target
        inside = self.clip(target)
        return jnp.where(inside == target, target, self.clip(x + _TO_BOUND * (inside - x)))

    def nudge(self, x: Array, step: Array) -> Array:
        """Return x + step or, in entries where the bounds leave more room there, x - step."""
        if self.bounds is None:
            return x + step
        ahead, behind = self.clip(x + step), self.clip(x - step)
        blocked = (ahead != x + step) & (jnp.abs(behind - x) > jnp.abs(ahead - x))
        return jnp.where(blocked, behind, ahead)
