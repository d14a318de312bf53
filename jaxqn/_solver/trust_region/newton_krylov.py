"""The trust region's model without a matrix: an inexact Newton step from GMRES.

GMRES, with the preconditioner on the right, finds a direction p with

    ‖W (F + J p)‖ ≤ 0.01 ‖W F‖,

where W scales the equations. Each product J v costs one evaluation: by autodiff, or as the
difference (F(x + h v) − F(x)) / h. The step is p, shortened to the trust radius. There is no
dogleg, which would need Jᵀ, and no secant update, so each accepted step is followed by a new linear
solve.

References:
    Dembo, Eisenstat and Steihaug, Inexact Newton methods, SIAM Journal on Numerical Analysis 19
        (1982), 400-408.
    Knoll and Keyes, Journal of Computational Physics 193 (2004), 357, for a survey.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, Gmres
from jaxqn._linalg.vectors import dot, fill_unknown_sizes, norm, norms, one_if_zero
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import first_radius
from jaxqn._solver.trust_region.local_model import LocalModel, ModelUpdate, Prediction, RegionStep
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy

_DIFFERENCE = new_phase(Kind.VALUE, "GMRES")  # x + h v, for a product J v
_NEXT_PRODUCT = new_phase(Kind.WORK)  # choose the next vector of GMRES

# The forcing term: the relative residual at which GMRES stops. More is wasted on a nonlinear F.
_FORCING = 1e-2
# The same for the root test. It is the chance that a right-hand side suits a singular J.
_TEST_FORCING = 1e-4
# The direction counts as a Newton step if GMRES got at least to this relative residual.
_ACCURATE = 0.5
# The most cycles of preconditioned GMRES. After that, a new linearisation is a better use of
# products.
_CYCLES = 8
# LGMRES without a preconditioner needs many, and a new linearisation would lose its recycled steps.
_UNPRECONDITIONED_CYCLES = 1000


class NewtonKrylov(LocalModel[object]):
    """The model. It is written for one system, and a batch goes through `jax.vmap`.

    It is given no Jacobian, or ignores the one it is given.

    Attributes:
        gmres: The linear solve, in progress or finished.
        spacing: h of the difference that has been asked for.
    """

    gmres: Gmres
    spacing: Array

    @staticmethod
    def placeholder(plan: Plan, x: Array) -> "NewtonKrylov":
        gmres = _start_gmres(plan, jnp.zeros_like(x), None)
        return NewtonKrylov(gmres=gmres, scales=Scales.identity(x), spacing=jnp.ones((), x.dtype))

    def request_renewal(
        self, problem: Problem, it: Iterate, is_due: Array, has_moved: Array, policy: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        return transition(is_due, type(self)._begin_linear_solve, problem, (it, self), policy)

    def _begin_linear_solve(
        self, problem: Problem, it: Iterate, policy: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """Start GMRES. With no Jacobian to show the units, the sizes of F and x give the scales."""
        residuals = jnp.maximum(jnp.abs(it.point.f), jnp.abs(it.start.f))
        even = Scales(
            weights=1 / fill_unknown_sizes(residuals),
            metric=1 / fill_unknown_sizes(it.typical_sizes),
        )
        scales = select(policy.readily | policy.always, even, Scales.identity(it.point.x))
        scales = select(policy.at_first_step, scales, self.scales)
        return self.replace(scales=scales).request_solve(problem, it, -it.point.f, _FORCING)

    def request_solve(
        self, problem: Problem, it: Iterate, b: Array, rtol: float = _TEST_FORCING
    ) -> tuple[Iterate, Self]:
        budget = problem.max_evals - it.num_evals - 1
        gmres = _start_gmres(problem.plan, self.scales.weights * b, budget, rtol)
        return it.enter(_NEXT_PRODUCT), self.replace(gmres=gmres)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        cls, pair = type(self), (it, self)
        if not _driver_has_products(problem.plan):
            has_difference = it.at(_DIFFERENCE)
            product = (trial.f - it.point.f) / self.spacing
            pair = transition(has_difference, cls.take_product, problem, pair, product)
        return transition(pair[0].at(_NEXT_PRODUCT), cls._request_product, problem, pair)

    def take_product(self, problem: Problem, it: Iterate, product: Array) -> tuple[Iterate, Self]:
        """Pass J v on to GMRES. A product by autodiff is counted here as an evaluation."""
        it = it.replace(num_evals=it.num_evals + int(_driver_has_products(problem.plan)))
        gmres = self.gmres.take_product(self.scales.weights * product)
        return it.enter(_NEXT_PRODUCT), self.replace(gmres=gmres)

    def _request_product(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Ask for J v, where v is GMRES's next vector in the units of x.

        Once GMRES has finished, its solution needs the same conversion. So that the program holds
        the preconditioner only once, it goes the same way, and is left in `query` for
        `finish_renewal`.
        """
        goes_on, eps, metric = self.gmres.unfinished, it.precision(problem), self.scales.metric
        v = jnp.where(goes_on, self.gmres.query, self.gmres.x)
        # A preconditioner already turns the units of F into those of x.
        if problem.preconditioner is None:
            v = v / metric
        else:
            v = problem.precondition(v / self.scales.weights)
        if it.monitor is not None:
            has_failed = ~goes_on & ~(self.gmres.residual_norm <= self.gmres.target)
            v = jnp.where(has_failed & it.monitor.has_trigger(Trigger.IN_DOUBT), jnp.inf, v)
        if _driver_has_products(problem.plan):
            return it.request(Phase.PRODUCT, v).finish_jacobian(~goes_on), self
        size, start, length = norms(metric * it.point.x, metric * it.start.x, metric * v)
        h = eps**0.5 * one_if_zero(jnp.maximum(size, eps**0.25 * start)) / one_if_zero(length)
        query = jnp.where(goes_on, problem.clip(it.point.x + h * v), v)
        it = it.request(_DIFFERENCE, query).finish_jacobian(~goes_on)
        return it, self.replace(spacing=h)

    def finish_renewal(
        self, problem: Problem, it: Iterate, jacobian: object, policy: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        is_accurate = self.gmres.residual_norm <= _ACCURATE * norm(self.scales.weights * it.point.f)
        return it.with_direction(it.query), self, is_accurate

    def step(
        self, problem: Problem, it: Iterate, jacobian: object, radius: Array, merit: Array
    ) -> RegionStep:
        metric = self.scales.metric
        full, size = norms(metric * it.direction, metric * it.typical_sizes)
        first = first_radius(full, size, problem.strategy._radius_factor)
        length = jnp.minimum(full, jnp.where(radius < jnp.inf, radius, first))
        s = length / one_if_zero(full) * it.direction
        return RegionStep(s=s, length=length, full_length=full)

    def predict(self, problem: Problem, it: Iterate, jacobian: object, trial: Point) -> Prediction:
        """For a step λp, predict F − λ(F + r), since J p = −F − r with GMRES's residual r."""
        metric, f = self.scales.metric, it.point.f
        s, newton = metric * (trial.x - it.point.x), metric * it.direction
        length, r = one_if_zero(norm(newton)), self.gmres.residual / self.scales.weights
        return Prediction(f=f - dot(s, newton / length) / length * (f + r), pair=None)

    def update(
        self, it: Iterate, trial: Point, prediction: Prediction, accepted: Array, is_near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        one = jnp.ones_like(it.point.norm)
        result = ModelUpdate(
            changed=one == 0, exhausted=accepted, newton_step_length=jnp.inf * one, theta=one
        )
        return it, self, result


def _driver_has_products(plan: Plan) -> bool:
    """Return whether the driver answers `Phase.PRODUCT`.

    With a pattern it gives whole Jacobians.
    """
    return plan.driver_differentiates and plan.sparsity is None


def _start_gmres(plan: Plan, b: Array, budget: Array | None, rtol: float = _FORCING) -> Gmres:
    """Start on the right-hand side b, with at most `budget` products. None gives a placeholder."""
    # With a preconditioner, GMRES holds as many vectors as the limited-memory search does.
    restart, recycled, cycles = 2 * plan.capacity, 0, _CYCLES
    if plan.unstructured or plan.sparsity:
        restart, recycled, cycles = SHORT_RESTART, RECYCLED, _UNPRECONDITIONED_CYCLES
    restart = min(restart, len(b))
    limit = 0 if budget is None else jnp.minimum(cycles * restart, budget)
    return Gmres.start(b, rtol=rtol, restart=restart, limit=limit, recycled=recycled)
