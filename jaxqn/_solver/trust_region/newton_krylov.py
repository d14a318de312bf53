"""The trust region's local model without matrices: inexact Newton steps from GMRES."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, Gmres
from jaxqn._linalg.vectors import dot, fill_unknown_sizes, norm, norms, one_if_zero
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import first_radius
from jaxqn._solver.trust_region.local_model import ModelUpdate
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy

# The relative residual of a Newton equation. More accuracy is wasted on a nonlinear F.
_FORCING = 1e-2
# GMRES cycles for one step. After that a new linearisation is the better use of the products.
_CYCLES = 8
# LGMRES needs many, and a new linearisation would lose all that it has recycled.
_UNAIDED_CYCLES = 1000


class NewtonKrylov(Record):
    """A `LocalModel`: the line along the solution of the Newton equation, which is scaled and has
    the preconditioner on the right.

    Each product with the Jacobian costs one evaluation. Its lanes come from `jax.vmap` alone.

    Attributes:
        spacing: The step of the difference that stands in for the present product.
    """

    gmres: Gmres
    scales: Scales
    spacing: Array

    @staticmethod
    def blank(plan: Plan, x: Array) -> "NewtonKrylov":
        return NewtonKrylov(
            _begun(plan, jnp.zeros_like(x), None), Scales.plain(x), jnp.ones((), x.dtype)
        )

    def renewing(
        self, problem: Problem, it: Iterate, stale: Array, moved: Array, manner: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        return transition(stale, type(self)._started, problem, (it, self), manner)

    def _started(
        self, problem: Problem, it: Iterate, manner: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """With no Jacobian to show the units, the sizes of F and x have to."""
        point, residuals = it.point, jnp.maximum(jnp.abs(it.point.f), jnp.abs(it.start.f))
        even = Scales(
            weights=1 / fill_unknown_sizes(residuals), metric=1 / fill_unknown_sizes(it.extent)
        )
        scales = select(manner.readily | manner.always, even, Scales.plain(point.x))
        scales = select(manner.opening, scales, self.scales)
        gmres = _begun(
            problem.plan, -scales.weights * point.f, problem.max_evals - it.num_evals - 1
        )
        return it.entering(Phase.NEXT_PRODUCT), self.replace(gmres=gmres, scales=scales)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        pair, stage = (it, self), type(self)
        if not _has_products(problem.plan):
            told = it.at(Phase.DIRECTIONAL_DIFFERENCE)
            pair = transition(
                told, stage.given, problem, pair, (trial.f - it.point.f) / self.spacing
            )
        return transition(pair[0].at(Phase.NEXT_PRODUCT), stage._next_product, problem, pair)

    def given(self, problem: Problem, it: Iterate, image: Array) -> tuple[Iterate, Self]:
        """Go on with a product. One from the driver has yet to be counted."""
        it = it.replace(num_evals=it.num_evals + int(_has_products(problem.plan)))
        gmres = self.gmres.told(self.scales.weights * image)
        return it.entering(Phase.NEXT_PRODUCT), self.replace(gmres=gmres)

    def _next_product(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Ask for a product. At the end of GMRES, leave the Newton step in `query` instead."""
        more, eps, (weights, metric) = (
            self.gmres.unfinished,
            problem.plan.eps,
            vars(self.scales).values(),
        )
        v = jnp.where(more, self.gmres.query, self.gmres.x)
        # A preconditioner already turns the units of F into those of x.
        v = v / metric if problem.preconditioner is None else problem.precondition(v / weights)
        if _has_products(problem.plan):
            return it.asking(Phase.PRODUCT, v).entering(Phase.FACTORISE, ~more), self
        size, start, length = norms(metric * it.point.x, metric * it.start.x, metric * v)
        h = eps**0.5 * one_if_zero(jnp.maximum(size, eps**0.25 * start)) / one_if_zero(length)
        query = jnp.where(more, problem.clip(it.point.x + h * v), v)
        it = it.asking(Phase.DIRECTIONAL_DIFFERENCE, query).entering(Phase.FACTORISE, ~more)
        return it, self.replace(spacing=h)

    def rebuilt(
        self, problem: Problem, it: Iterate, manner: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        accurate = self.gmres.remaining <= 0.5 * norm(self.scales.weights * it.point.f)
        return (
            it.replace(approximation=it.approximation.replace(direction=it.query)),
            self,
            accurate,
        )

    def step(self, problem: Problem, it: Iterate, radius: Array, merit: Array) -> tuple[Array, ...]:
        newton, metric = it.approximation.direction, self.scales.metric
        full, size = norms(metric * newton, metric * it.extent)
        first = first_radius(full, size, problem.strategy._first_radius)
        length = jnp.minimum(full, jnp.where(radius < jnp.inf, radius, first))
        return length / one_if_zero(full) * newton, length, full

    def compared(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Array, None]:
        s, newton = (
            self.scales.metric * v for v in (trial.x - it.point.x, it.approximation.direction)
        )
        length, left = one_if_zero(norm(newton)), self.gmres.residual / self.scales.weights
        return it.point.f - dot(s, newton / length) / length * (it.point.f + left), None

    def learn(
        self, it: Iterate, pair: None, miss: Array, accepted: Array, near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        one = jnp.ones_like(it.point.norm)
        return it, self, ModelUpdate(taught=one == 0, spent=accepted, full=jnp.inf * one, theta=one)

    def learned(self, warm: WarmStart, has_stepped: Array) -> WarmStart:
        return warm


def _has_products(plan: Plan) -> bool:
    """Behind sparse factors, the driver's derivatives are whole Jacobians."""
    return plan.derivatives and plan.sparsity is None


def _begun(plan: Plan, b: Array, budget: Array | None) -> Gmres:
    # With a preconditioner, as many vectors as the limited-memory model holds.
    restart, recycled, cycles = 2 * plan.capacity, 0, _CYCLES
    if plan.unaided or plan.sparsity:
        restart, recycled, cycles = SHORT_RESTART, RECYCLED, _UNAIDED_CYCLES
    restart = min(restart, len(b))
    limit = 0 if budget is None else jnp.minimum(cycles * restart, budget)
    return Gmres.start(b, rtol=_FORCING, restart=restart, limit=limit, recycled=recycled)
