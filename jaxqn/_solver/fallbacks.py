"""The fallback for each kind of storage."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._base.pytree import Record
from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Plan, Point, Problem
from jaxqn._core.secant import Warm
from jaxqn._core.stage import Fallback
from jaxqn._core.status import Status
from jaxqn._flow.relaxation import Relaxation
from jaxqn._large.independent import Independent
from jaxqn._large.newton_krylov import NewtonKrylov
from jaxqn._large.sparse_dogleg import SparseDogleg
from jaxqn._large.sparse_jacobian import SparseEntries, SparseJacobian
from jaxqn._large.sparse_newton import SparseNewton
from jaxqn._region.attempts import Attempt, Attempts
from jaxqn._region.dogleg import DenseDogleg
from jaxqn._region.hybrid import Hybrid
from jaxqn._region.jacobian import DenseJacobian, Jacobian
from jaxqn._sparse.factors import Factors

# A large system without a pattern pays dearly for each attempt, and gets only so many.
_DEAR_ATTEMPTS = 2


def fallback_for(
    plan: Plan, attempts: Attempts, x: Array, factors: Factors | None
) -> tuple[Jacobian | None, Fallback]:
    """Return the stage that takes Jacobians, if there are any, and the stage that uses them."""
    if plan.flow:
        blank = plan.sparsity and SparseEntries.of(Factors.blank(plan.sparsity, x.dtype), x)
        return blank or DenseJacobian.blank(x), Relaxation.blank(plan, x)
    if plan.unaided:
        attempts = Attempts(attempts.rows[:_DEAR_ATTEMPTS])
    if plan.storage == "limited":
        return None, Hybrid.blank(NewtonKrylov.blank(plan, x), attempts, x)
    if (sparsity := plan.sparsity) is None:
        return DenseJacobian.blank(x), Hybrid.blank(DenseDogleg.blank(x), attempts, x)
    region: Any = Hybrid.blank(SparseDogleg.blank(plan, x), attempts, x)
    if not plan.detected:
        # A pattern that the user gave may be wrong, and GMRES needs none.
        rescue = Hybrid.blank(NewtonKrylov.blank(plan, x), Attempts((Attempt("best"),)), x)
        region = InTurn(region, rescue, jnp.bool_(False))
    newton: Any = (
        Independent.blank(sparsity.blocks, x) if sparsity.blocks else SparseNewton.blank(x)
    )
    jacobian = SparseJacobian.of(factors or Factors.blank(sparsity, x.dtype), x)
    return jacobian, InTurn(newton, region, jnp.bool_(False))


class InTurn(Record):
    """Two fallbacks. It is `late`, and the second has the solve, once the first has stalled."""

    first: Fallback
    second: Fallback
    late: Array

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "InTurn"]:
        first, second, late = vars(self).values()
        it, first = transition(~late, type(first).advance, problem, (it, first), trial)
        it, second = transition(late, type(second).advance, problem, (it, second), trial)
        return it, InTurn(first, second, late)

    def next_step(self, problem: Problem, it: Iterate, allowed: Array) -> tuple[Iterate, "InTurn"]:
        first, second, late = vars(self).values()
        it, first = transition(~late, type(first).next_step, problem, (it, first), allowed)
        stalled = ~late & (it.phase == int(Status.STALLED))
        it, late = it.entering(Phase.STUCK, stalled), late | stalled
        it, second = transition(late, type(second).next_step, problem, (it, second), allowed)
        return it, InTurn(first, second, late)

    def learned(self, warm: Warm) -> Warm:
        return warm
