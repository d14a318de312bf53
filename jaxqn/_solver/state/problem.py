"""The settings of a solve on flat real vectors. F itself is no part of them."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.pytree import Record, static
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import safe_norm
from jaxqn._quasi_newton.method import Method
from jaxqn._solver.state.thresholds import Thresholds

# A step that would cross a bound covers this share of the way. Landing on the bound is riskier:
# that is where logarithms are infinite and products lose their derivatives.
_TO_BOUND = 0.99
# A result holds its learned Jacobians, for warm starts, if together they take no more than this.
KEPT_BYTES = 2**28


@dataclasses.dataclass(frozen=True)
class Plan(PickledByName):
    """The choices that fix shapes and control flow.

    Attributes:
        jacobian: A name that `solve` accepts, or "matrix" or "function".
        first_model: Where B_0 comes from, unless an earlier solve supplies it.
        storage: "mixed" searches with limited memory and falls back on dense matrices, and
            "sparse" on sparse factors.
        capacity: The rank-one factors that a limited-memory model holds.
        depth: The steps that the method may keep.
        trace_rows: The rows of the trace, or 0 for none.
        traces_x: Whether the trace holds the iterates.
        eps: The coarsest machine epsilon among the leaves of x and F.
        warm: Whether the solve starts from an earlier model.
        derivatives: Whether the driver answers requests for derivatives of F.
        unaided: Whether the system is large, and has neither a pattern nor a preconditioner.
        undecided: Whether a pattern will be looked for once the search needs one.
        detected: Whether `sparsity` comes from F itself, and not from the user.
        keeps_factors: Whether the result has room for sparse factors.
        window: The most steps on which the search for an iteration keeps B right, or None.
        flow: Whether the solve follows dx/dt = F(x).
    """

    jacobian: str
    first_model: Literal["probe", "identity", "matrix", "jacobian", "none"]
    storage: Literal["dense", "mixed", "limited", "sparse"]
    capacity: int
    depth: int
    trace_rows: int
    eps: float
    warm: bool
    derivatives: bool = False
    unaided: bool = False
    undecided: bool = False
    sparsity: Sparsity | None = None
    detected: bool = False
    keeps_factors: bool = False
    traces_x: bool = False
    window: int | None = None
    flow: bool = False

    @property
    def rows(self) -> int:
        """Those of the search's limited-memory model. A result keeps the first `capacity`."""
        return max(self.capacity, self.depth, self.window or 0)

    def model_size(self, n: int) -> int:
        """Return the numbers in the approximation of the Jacobian that a result keeps."""
        return n * (n if self.storage == "dense" else 2 * self.capacity)

    @property
    def factors_size(self) -> int:
        return 0 if self.sparsity is None else self.sparsity.size

    def price(self, n: int) -> int:
        """Return about how many steps a true Jacobian is worth."""
        return n if self.sparsity is None else min(self.sparsity.colouring.count, self.capacity)


class Point(Record):
    """An evaluation of F. `norm` is infinite if `f` is not finite."""

    x: Array
    f: Array
    norm: Array
    aux: Any

    @staticmethod
    def at(x: Array, f: Array, aux: Any) -> "Point":
        size = safe_norm(f)
        return Point(x=x, f=f, norm=jnp.where(size < jnp.inf, size, jnp.inf), aux=aux)


class Problem(Record):
    """All that the solver knows before the first value of F.

    Attributes:
        jacobian: The user's B_0, or function for the Jacobian.
        eta: The schedule of the paper's line search, if the user gave one.
        earlier: The sparse factors of a warm start.
        strategy: It names the stages, and holds their constants.
        atols: A tolerance for each equation, beside which `atol` is zero.
        spare_evals: The evaluations beyond `max_evals` for the plain steps that end an `Iteration`.
        pauses: Whether to wait at `Phase.SLOW` when the first attempt of the fallback stalls.
        progress: Whether to show the solve as it runs.
        latest: The latest true Jacobian, a `DenseMatrix` or `Factors`, while the stages work.
    """

    method: Method
    jacobian: Any
    preconditioner: TracedFunction | None
    eta: TracedFunction | None
    bounds: tuple[Array, Array] | None
    atol: Array | None
    rtol: Array
    max_steps: Array
    max_evals: Array
    earlier: Factors | None
    strategy: Any
    plan: Plan = static()
    atols: Array | None = None
    spare_evals: Any = None
    pauses: Array | None = None
    progress: bool = static(default=False)
    latest: Any = None

    @property
    def limits(self) -> Thresholds:
        return Thresholds(self.plan.eps)

    @property
    def reusable(self) -> Factors | None:
        """The `earlier` factors, if they are for this pattern."""
        fit = self.earlier is not None and self.earlier.sparsity == self.plan.sparsity
        return self.earlier if fit else None

    def planned(self, **changes: Any) -> "Problem":
        return self.replace(plan=dataclasses.replace(self.plan, **changes))

    def on_factors(self) -> "Problem":
        """Make the `latest` factors the preconditioner."""
        return self.replace(preconditioner=self.latest.solve)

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
        step = jnp.where(jnp.isfinite(step), step, 0)
        if self.bounds is None:
            return x + step
        ahead, behind = self.clip(x + step), self.clip(x - step)
        blocked = (ahead != x + step) & (jnp.abs(behind - x) > jnp.abs(ahead - x))
        return jnp.where(blocked, behind, ahead)
