"""The fallback for each kind of storage."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.jacobian.sparse_evaluation import SparseEntries, SparseJacobianStage
from jaxqn._solver.newton.independent_systems import IndependentNewton
from jaxqn._solver.newton.sparse_newton import SparseNewton
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.stage import Fallback
from jaxqn._solver.state.status import Status
from jaxqn._solver.steady_state.time_stepping import TimeStepper
from jaxqn._solver.trust_region.attempts import Attempt, Attempts
from jaxqn._solver.trust_region.dogleg import DenseDogleg
from jaxqn._solver.trust_region.hybrid import PowellHybrid
from jaxqn._solver.trust_region.newton_krylov import NewtonKrylov
from jaxqn._solver.trust_region.sparse_dogleg import SparseDogleg

# A large system without a pattern pays dearly for each attempt, and gets only so many.
_DEAR_ATTEMPTS = 2


def fallback_for(
    plan: Plan, attempts: Attempts, x: Array, factors: Factors | None
) -> tuple[JacobianStage | None, Fallback]:
    """Return the stage that takes Jacobians, if there are any, and the stage that uses them."""
    if plan.flow:
        blank = plan.sparsity and SparseEntries.of(Factors.blank(plan.sparsity, x.dtype), x)
        return blank or DenseJacobianStage.blank(x), TimeStepper.blank(plan, x)
    if plan.unaided:
        attempts = Attempts(attempts.rows[:_DEAR_ATTEMPTS])
    if plan.storage == "limited":
        return None, PowellHybrid.blank(NewtonKrylov.blank(plan, x), attempts, x)
    if (sparsity := plan.sparsity) is None:
        return DenseJacobianStage.blank(x), PowellHybrid.blank(DenseDogleg.blank(x), attempts, x)
    region: Any = PowellHybrid.blank(SparseDogleg.blank(plan, x), attempts, x)
    if not plan.detected:
        # A pattern that the user gave may be wrong, and GMRES needs none.
        rescue = PowellHybrid.blank(NewtonKrylov.blank(plan, x), Attempts((Attempt("best"),)), x)
        region = FallbackChain(region, rescue, jnp.bool_(False))
    newton: Any = (
        IndependentNewton.blank(sparsity.blocks, x) if sparsity.blocks else SparseNewton.blank(x)
    )
    jacobian = SparseJacobianStage.of(factors or Factors.blank(sparsity, x.dtype), x)
    return jacobian, FallbackChain(newton, region, jnp.bool_(False))


class FallbackChain(Record):
    """Two fallbacks. It is `late`, and the second has the solve, once the first has stalled."""

    first: Fallback
    second: Fallback
    late: Array

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "FallbackChain"]:
        first, second, late = vars(self).values()
        it, first = transition(~late, type(first).advance, problem, (it, first), trial)
        it, second = transition(late, type(second).advance, problem, (it, second), trial)
        return it, FallbackChain(first, second, late)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "FallbackChain"]:
        first, second, late = vars(self).values()
        it, first = transition(~late, type(first).next_step, problem, (it, first), allowed)
        stalled = ~late & (it.phase == int(Status.STALLED))
        it, late = it.entering(Phase.STUCK, stalled), late | stalled
        it, second = transition(late, type(second).next_step, problem, (it, second), allowed)
        return it, FallbackChain(first, second, late)

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm
