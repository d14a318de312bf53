"""The public strategies. `LiFukushima` is defined with its line search."""

from typing import Any, ClassVar, cast

from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_flag, require_positive, require_size
from jaxqn._jax.pytree import static
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._solver.fallbacks import new_fallback
from jaxqn._solver.fixed_point.acceleration import AcceleratedIteration
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.jacobian.sparse_evaluation import SparseJacobianStage
from jaxqn._solver.line_search.li_fukushima import LiFukushima
from jaxqn._solver.line_search.scale_free import ScaleFreeSearch
from jaxqn._solver.newton.damped_newton import StandaloneNewton
from jaxqn._solver.scalar.scalar_search import ScalarSearch
from jaxqn._solver.stage import Fallback, Search, Strategy
from jaxqn._solver.state.problem import Plan
from jaxqn._solver.state.progress import STEP_CAP
from jaxqn._solver.trust_region.restarts import BOUNDED_ATTEMPTS, DEFAULT_ATTEMPTS, SINGLE_ATTEMPT

__all__ = ["Auto", "Iteration", "LiFukushima", "Newton", "Strategy", "TrustRegion"]


class Auto(Strategy):
    """A cheap first stage, backed by a trust region and restarts.

    With up to eight unknowns, an f that JAX can differentiate begins with Newton's method, unless a
    `method`, a `jacobian` or a `warm_start` is given. Otherwise one evaluation near x₀ gives
    B₀ = αI, and a nonmonotone line search that does not depend on units runs on the method's
    updates. If that stage gives up, a trust region takes over, with true Jacobians. If that stalls
    too, it is tried again from other starts, in other units and without damping. These fallbacks
    take no time unless some system needs them. A single unknown gets the search of `solve_scalar`
    before them. A black box with up to eight unknowns begins with the trust region.

    Args:
        fallback: With False there is only the search, which compiles in a fraction of the time.
    """

    _has_search: ClassVar[bool] = True

    fallback: bool = static(default=True)

    def __post_init__(self) -> None:
        require_flag("fallback", self.fallback)

    @property
    def _has_fallback(self) -> bool:
        return self.fallback

    @property
    def _has_quick_stage(self) -> bool:
        return self.fallback and self._iteration_memory is None

    @property
    def _name(self) -> str:
        return super()._name + ("" if self.fallback else " without a fallback")

    def _new_search(self, x: Array, plan: Plan) -> Search | None:
        if len(x) == 1 and plan.storage == "dense":
            return ScalarSearch.placeholder(x, plan)
        return None if plan.skips_search else ScaleFreeSearch.placeholder(x)

    def _new_fallback(
        self, x: Array, plan: Plan, factors: Factors | None
    ) -> tuple[JacobianStage[Any] | None, Fallback[Any]]:
        return new_fallback(
            x,
            plan,
            factors,
            BOUNDED_ATTEMPTS if plan.bounded and not plan.unstructured else DEFAULT_ATTEMPTS,
        )


class Iteration(Auto):
    """The default of `fixed_point`, for F = x − g(x) where x ← g(x) is a convergent iteration.

    It adds multipoint secant corrections to the plain steps x ← g(x), and keeps away from fixed
    points that repel. If it converges very slowly, the trust region of `Auto` takes over. If that
    fails, plain steps from x₀ do.

    Args:
        fallback: With False there is only the search.
        memory: The most steps whose secant equations B keeps. With 0, all steps are plain.
    """

    memory: int = static(default=32)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (type(self.memory) is int and self.memory == 0):
            require_size("memory", self.memory)

    @property
    def _iteration_memory(self) -> int:
        return int(self.memory)

    def _new_search(self, x: Array, plan: Plan) -> Search:
        return AcceleratedIteration.placeholder(x, plan)


class TrustRegion(Strategy):
    """Dogleg steps on the method's updates, in the manner of MINPACK's `hybrd`.

    It starts from the true Jacobian, updates it from rejected steps too, and takes a new Jacobian
    after two poor steps in a row. It makes one attempt, so it stays near x₀ and fails quickly. With
    limited memory, its steps are inexact Newton steps from GMRES.

    Args:
        initial_radius: The longest first step, as a multiple of ‖x₀‖ or, if that is longer, of the
            steepest-descent step.
    """

    initial_radius: ArrayLike = STEP_CAP

    def __post_init__(self) -> None:
        require_positive("initial_radius", self.initial_radius)

    @property
    def _has_fallback(self) -> bool:
        return True

    @property
    def _radius_factor(self) -> Array | float:
        return cast(Array, self.initial_radius)

    def _new_fallback(
        self, x: Array, plan: Plan, factors: Factors | None
    ) -> tuple[JacobianStage[Any] | None, Fallback[Any]]:
        return new_fallback(x, plan, factors, SINGLE_ATTEMPT)


class Newton(Strategy):
    """A damped Newton method with true Jacobians and no fallback, for easy solves in large numbers.

    It compiles in a fraction of the time of `Auto`, and suits a time step, a return mapping or a
    layer, where the start is good. It finds only simple roots, at which the Jacobian is regular.
    With up to eight unknowns and exact derivatives, every step has a new Jacobian. Otherwise, or if
    a `method` is named, that updates the matrix between Jacobians.
    """

    _factorises_every_step: ClassVar[bool] = True

    @property
    def _has_fallback(self) -> bool:
        return True

    @property
    def _has_quick_stage(self) -> bool:
        return True

    def _new_fallback(
        self, x: Array, plan: Plan, factors: Factors | None
    ) -> tuple[JacobianStage[Any], Fallback[Any]]:
        stage = StandaloneNewton.placeholder(x)
        if plan.sparsity is None:
            return DenseJacobianStage.placeholder(x), stage
        factors = factors or Factors.placeholder(plan.sparsity, x.dtype)
        return SparseJacobianStage.holding(factors, x), stage
