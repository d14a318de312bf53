"""The strategy `Newton` beyond the quick stage: damped Newton steps, with a test of their own.

`newton_test.py` has the inequalities. With each Jacobian, there are three outcomes:

- The correction p is below the tolerance, and the last step has shown F to be linear: a root.
- p is below the tolerance, but there was no such step, as when x₀ is the root already, or J comes
  from differences. The next trial is then a *check*, a step long enough to show it.
- p is longer, and is tried. If it is rejected although it could be mere noise, a check follows too.
"""

import enum
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import compute_if_needed
from jaxqn._jax.pytree import select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._solver.newton import newton_test
from jaxqn._solver.newton.damped_newton import (
    DampedNewton,
    Jacobian,
)
from jaxqn._solver.state.approximation import BLOW_UP
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, ROUNDINGS

# On an asymptote, such as that of e⁻ˣ, every step makes progress. This many Jacobians end that.
_MOST_JACOBIANS = 100
# A Newton path that needs more damping than this ends at a singular Jacobian, and not at a root. So
# a step this short is taken even if it gains nothing, unless F blows up. It may get across.
_LEAST_LENGTH = 0.01


class _Check(enum.IntEnum):
    """When to take a check step with the present Jacobian."""

    NEVER = 0
    AFTER_REJECTION = 1
    NEXT = 2
    NEEDLESS = 3


class StandaloneNewton(DampedNewton):
    """The state of the method. It has no search before it.

    Attributes:
        terms: |J||x| at the last Jacobian. The rounding error of F is about ε times this.
        sensitivities: |J⁻¹||J||x| there, if a check step may follow.
        previous_x: The iterate before the last trial.
        previous_f: F there.
        check: A `_Check`.
    """

    # With no fallback to turn to, it waits twice as long for progress.
    _patience: ClassVar[int] = 16
    _failure: ClassVar[int] = Status.NEWTON_STUCK

    terms: Array
    sensitivities: Array
    previous_x: Array
    previous_f: Array
    check: Array

    @classmethod
    def new(cls, x: Array) -> Self:
        zeros, never = jnp.zeros_like(x), jnp.int32(_Check.NEVER)
        return cls.placeholder(
            x, terms=zeros, sensitivities=zeros, previous_x=x, previous_f=zeros, check=never
        )

    def _begin_or_give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        return it.enter(Phase.RENEW_JACOBIAN), self

    def _significant(self, problem: Problem, f: Array) -> Array:
        """Leave out equations that hold to rounding, unless the user's tolerance asks for more.

        Their noise would keep an unknown that is far smaller than their terms from converging.
        """
        if problem.atol is not None:
            return f
        return jnp.where(jnp.abs(f) <= ROUNDINGS * problem.plan.eps * self.terms, 0, f)

    def adopt_jacobian(
        self, problem: Problem, it: Iterate, jacobian: Jacobian
    ) -> tuple[Iterate, Self]:
        """Make a new Jacobian B, and judge the iterate by it."""
        stage = self.replace(terms=jacobian.magnitudes().times(jnp.abs(it.point.x)))
        it, stage = DampedNewton.adopt_jacobian(stage, problem, it, jacobian)
        it = it.enter(self._failure, it.num_jacobians >= _MOST_JACOBIANS)
        check, sensitivities = compute_if_needed(
            stage.has_true_jacobian & newton_test.may_be_noise(problem, it, jacobian),
            lambda: stage._judge(problem, it, jacobian),
            (jnp.full_like(self.check, _Check.NEVER), self.sensitivities),
        )
        it = _accept_root(it, check == int(_Check.NEEDLESS))
        # Only a full step can show that p is noise.
        length = jnp.where(check == int(_Check.AFTER_REJECTION), 1, stage.step_length)
        return it, stage.replace(check=check, sensitivities=sensitivities, step_length=length)

    def _judge(self, problem: Problem, it: Iterate, jacobian: Jacobian) -> tuple[Array, Array]:
        """Return the `check` and the `sensitivities` for an iterate whose F may be mere noise."""
        sensitivities = newton_test.sensitivities(it, jacobian, self.terms)
        check = jnp.full_like(self.check, _Check.AFTER_REJECTION)
        if problem.atol is None:
            if_small = jnp.full_like(self.check, _Check.NEXT)
            if problem.plan.has_exact_jacobian:
                before = self.previous_f
                error = before + jacobian.times(it.point.x - self.previous_x)
                is_root = newton_test.has_converged(problem, it, self.terms, before, error)
                # The sizes at the start count too, since it is J that must have faded, and not x.
                terms = jacobian.magnitudes().times(it.typical_sizes)
                is_root &= ~newton_test.has_faded_zero(it, terms, it.point.f)
                if_small = jnp.where(is_root, int(_Check.NEEDLESS), if_small)
            else:
                # A difference may span a jump, so it always needs a check. It then makes p about as
                # long as its own step, which is ν.
                is_far_shorter = newton_test.is_correction_noise(
                    problem, it, sensitivities, MARGIN**-2
                )
                check = jnp.where(is_far_shorter, check, int(_Check.NEVER))
            is_small = newton_test.is_within_tolerance(problem, it, self.terms, sensitivities)
            check = jnp.where(is_small, if_small, check)
        is_near = newton_test.is_correction_noise(problem, it, sensitivities)
        is_near &= newton_test.is_regular(it, jacobian)
        return jnp.where(is_near, check, int(_Check.NEVER)), sensitivities

    def next_trial(self, problem: Problem, it: Iterate) -> Array:
        """Return x + λp, or the end of a check step.

        An entry that the step cancels to within the tolerance becomes zero. A root at zero would
        otherwise never be reached, since its corrections stay as large as the entry itself.
        """
        x, step = it.point.x, self.step_length * it.direction
        step = jnp.where(jnp.abs(x + step) <= problem.thresholds.tolerance * jnp.abs(x), -x, step)
        checked = problem.perturb(x, newton_test.check_step(problem, it, self.sensitivities))
        return jnp.where(self.check == int(_Check.NEXT), checked, problem.add_step(x, step))

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, factors: Factors | None
    ) -> tuple[Iterate, Self]:
        """Judge a check step, or else accept or reject the trial. A check is never moved to."""
        pair, before = self._compare(problem, it, trial, factors), it.point
        is_check, recovered = self.check == int(_Check.NEXT), pair.correction + it.direction
        is_linear = newton_test.is_linear(problem, pair.s, recovered, self.sensitivities)
        is_linear &= ~newton_test.has_faded_zero(it, self.terms, trial.f)
        has_passed = compute_once(is_check & is_linear)
        may_be_noise, ratio = self.check == int(_Check.AFTER_REJECTION), trial.norm / before.norm
        accepted = may_be_noise & newton_test.halves_backward_error(before.f, trial.f, self.terms)
        accepted |= (self.step_length <= _LEAST_LENGTH) & (ratio < BLOW_UP) & (pair.length > 0)
        accepted = compute_once(~is_check & (accepted | self._is_acceptable(pair, ratio)))
        it, stage = self._conclude_trial(problem, it, trial, pair, accepted)

        checks_next = ~accepted & may_be_noise
        it = it.enter(Phase.FALLBACK_STEP, checks_next)
        if problem.atol is not None:
            it = it.enter(Status.PRECISION_LIMIT, has_passed)
        else:
            # Only a true Jacobian can tell whether this is a root.
            seems_done = newton_test.is_within_tolerance(problem, it, self.terms, 0.0)
            it = it.enter(Phase.RENEW_JACOBIAN, accepted & seems_done)
            it = _accept_root(it, has_passed)
        check = jnp.where(checks_next, int(_Check.NEXT), jnp.full_like(self.check, _Check.NEVER))
        return it, stage.replace(previous_x=before.x, previous_f=before.f, check=check)


def _accept_root(it: Iterate, is_root: Array) -> Iterate:
    """End with success at the iterate, even if ‖F‖ was smaller elsewhere."""
    return it.replace(best=select(is_root, it.point, it.best)).enter(Status.SUCCESS, is_root)
