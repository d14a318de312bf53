"""The private strategy of `steady_state`, and the Jacobians that its steps in time need."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_flag, require_fraction
from jaxqn._linalg.resolvent import DenseResolvent, Resolvent, SparseResolvent
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn._linalg.vectors import zero_nonfinite
from jaxqn._solver.jacobian.evaluation import DenseJacobianStage, JacobianStage
from jaxqn._solver.jacobian.sparse_evaluation import SparseJacobianStage
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Plan, Problem
from jaxqn._solver.steady_state.accuracy import DEFAULT_ACCURACY, StrategyInTime
from jaxqn._solver.steady_state.newton_attempts import NewtonAttempts
from jaxqn._solver.steady_state.time_stepping import TimeStepper

# The budget of steps at the default accuracy. It is enough for a spiral that loses a tenth of its
# size in each turn. A front needs a few more steps for each grid point that it passes.
_STEPS, _STEPS_PER_UNKNOWN = 4000, 10
# A finite difference is at least this share of the step in time that its Jacobian will serve.
_DIFFERENCE_PER_STEP = 1 / 16


class Flow(StrategyInTime):
    """Follow dx/dt = F(x) to a steady state, with a relative error of `accuracy` in each step.

    Unless the state must be `stable`, Newton's method is tried too, at the start and on the way.
    """

    _factorises_every_step: ClassVar[bool] = True
    _keeps_totals: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_fraction("accuracy", self.accuracy)
        if np.ndim(self.accuracy):
            raise ValueError(f"accuracy must be a scalar, got shape {np.shape(self.accuracy)}.")
        require_flag("stable", self.stable)

    @property
    def _has_fallback(self) -> bool:
        return True

    def _new_fallback(
        self, x: Array, plan: Plan, factors: Factors | None
    ) -> tuple[JacobianStage[Any], Fallback[Any]]:
        zero = jnp.zeros((), x.dtype)
        jacobian: JacobianStage[Any]
        resolvent: Resolvent
        if plan.sparsity is None:
            jacobian = _DenseFlowJacobian.placeholder(x)
            resolvent = DenseResolvent(jacobian.matrix.entries, zero, jacobian.matrix.entries)
        else:
            factors = Factors.placeholder(plan.sparsity, x.dtype)
            jacobian = _SparseFlowJacobian.holding(factors, x)
            resolvent = SparseResolvent(factors.values, zero, factors)
        stepper = TimeStepper.placeholder(resolvent, x)
        return jacobian, stepper if self.stable else NewtonAttempts.placeholder(stepper, x)

    def _extend_iterate(self, it: Iterate) -> Iterate:
        """Give the iterate a baseline of its own, which `arrival.py` keeps at the peaks."""
        return it.replace(moving_baseline=it.start)

    def _factorised_pattern(self, jacobian: Pattern) -> Pattern:
        """Add the diagonal, since a step factorises I / (γh) − J."""
        n, diagonal = jacobian.n, np.arange(jacobian.n)
        return Pattern(n, np.r_[jacobian.rows, diagonal], np.r_[jacobian.columns, diagonal])

    def _default_max_steps(self, n: int) -> ArrayLike:
        """The steps of a method of order 3 shrink with the cube root of the accuracy."""
        refinement = jnp.maximum(DEFAULT_ACCURACY / self.accuracy, 1) ** (1 / 3)
        return jnp.minimum((_STEPS + _STEPS_PER_UNKNOWN * n) * refinement, 1e9)


class _FlowJacobian(JacobianStage[Any]):
    """The rules in which a Jacobian for steps in time differs from one for Newton's method."""

    def _first_steps(self, problem: Problem, it: Iterate) -> Array:
        """Lengthen the differences.

        Rounding errors in J break the conservation laws, and they are the larger the shorter a
        difference is beside the step in time. Before the first step, that is taken to be x / 16.
        """
        step = jnp.where(it.num_steps == 0, _DIFFERENCE_PER_STEP * it.point.x, it.direction)
        return jnp.maximum(super()._first_steps(problem, it), _DIFFERENCE_PER_STEP * jnp.abs(step))

    def _is_usable_column(self, size: Array) -> Array:
        """Accept a zero column, such as that of the end product of a reaction."""
        return size < jnp.inf

    def _omits_an_equation(self, matrix: Any, f: Array) -> bool:
        """Accept a zero row, such as that of a constant inflow."""
        return False


class _DenseFlowJacobian(_FlowJacobian, DenseJacobianStage):
    """A dense Jacobian with these rules."""


class _SparseFlowJacobian(_FlowJacobian, SparseJacobianStage):
    """A sparse Jacobian with these rules. J itself is never factorised."""

    def _finish(self, is_complete: Array) -> Factors:
        return self.matrix.replace(values=zero_nonfinite(self.matrix.values))
