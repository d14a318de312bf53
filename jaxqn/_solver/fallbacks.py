"""Which stages follow the search, for each way of storing the Jacobian.

- A dense Jacobian: the trust region, with dogleg steps. For a black box, its model is curved.
- No Jacobian: the trust region, with Newton-Krylov steps.
- A sparse Jacobian: damped Newton steps, and then the trust region with dogleg steps. A pattern
  that the user gave may be wrong, so Newton-Krylov steps, which need none, come last.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.sparse.factors import Factors
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.jacobian.sparse_evaluation import SparseJacobianStage
from jaxqn._solver.newton.damped_newton import DampedNewton
from jaxqn._solver.newton.independent_systems import IndependentNewton
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.trust_region.curved_dogleg import CurvedDogleg
from jaxqn._solver.trust_region.dogleg import DenseDogleg
from jaxqn._solver.trust_region.hybrid import PowellHybrid
from jaxqn._solver.trust_region.newton_krylov import NewtonKrylov
from jaxqn._solver.trust_region.restarts import SINGLE_ATTEMPT, Attempts
from jaxqn._solver.trust_region.sparse_dogleg import SparseDogleg

# A large system with no pattern or preconditioner pays dearly for an attempt, and gets only these.
_UNSTRUCTURED_ATTEMPTS = 2


def new_fallback(
    x: Array, plan: Plan, factors: Factors | None, attempts: Attempts
) -> tuple[JacobianStage[Any] | None, Fallback[Any]]:
    """Do as `Strategy._new_fallback`, for a trust region with these `attempts`."""
    if plan.unstructured:
        attempts = Attempts(attempts.rows[:_UNSTRUCTURED_ATTEMPTS])
    if plan.storage == "limited":
        return None, PowellHybrid.placeholder(NewtonKrylov.placeholder(plan, x), attempts, x)
    if (sparsity := plan.sparsity) is None:
        model = CurvedDogleg if plan.has_curved_model else DenseDogleg
        dense = PowellHybrid.placeholder(model.placeholder(x), attempts, x)
        return DenseJacobianStage.placeholder(x), dense

    region: Fallback[Factors] = PowellHybrid.placeholder(
        SparseDogleg.placeholder(plan, x), attempts, x
    )
    if not plan.pattern_detected:
        krylov = PowellHybrid.placeholder(NewtonKrylov.placeholder(plan, x), SINGLE_ATTEMPT, x)
        region = FallbackChain.of(region, krylov)
    newton: Fallback[Factors]
    if sparsity.blocks:
        newton = IndependentNewton.placeholder(sparsity.blocks, x)
    else:
        newton = DampedNewton.placeholder(x)
    jacobian = SparseJacobianStage.holding(factors or Factors.placeholder(sparsity, x.dtype), x)
    return jacobian, FallbackChain.of(newton, region)


class FallbackChain(Fallback[Factors]):
    """Two fallbacks as one. If the first ends as `STALLED`, the second takes over.

    Attributes:
        on_second: Whether that has happened.
    """

    first: Fallback[Factors]
    second: Fallback[Factors]
    on_second: Array

    @staticmethod
    def of(first: Fallback[Factors], second: Fallback[Factors]) -> "FallbackChain":
        return FallbackChain(first=first, second=second, on_second=jnp.bool_(False))

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: Factors
    ) -> tuple[Iterate, Self]:
        first, second, inputs = self.first, self.second, (trial, jacobian)
        it, first = transition(~self.on_second, type(first).advance, problem, (it, first), *inputs)
        it, second = transition(
            self.on_second, type(second).advance, problem, (it, second), *inputs
        )
        return it, self.replace(first=first, second=second)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: Factors
    ) -> tuple[Iterate, Self]:
        first, second, on_first, inputs = (
            self.first,
            self.second,
            ~self.on_second,
            (allowed, jacobian),
        )
        it, first = transition(on_first, type(first).request_step, problem, (it, first), *inputs)
        has_stalled = on_first & (it.phase == int(Status.STALLED))
        it, on_second = it.enter(Phase.STUCK, has_stalled), self.on_second | has_stalled
        it, second = transition(
            on_second, type(second).request_step, problem, (it, second), *inputs
        )
        return it, self.replace(first=first, second=second, on_second=on_second)
