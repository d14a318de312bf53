"""A damped Newton method, with secant updates for as long as they contract well.

The direction is p = −B⁻¹F, where B⁻¹ is J⁻¹ followed by the updates since J was factorised. A trial
at x + λp gives the simplified correction z = B⁻¹F(x + λp). It is accepted if

    ‖z‖ < (1 − λ/4) ‖p‖   or   ‖F(x + λp)‖ < (1 − 10⁻⁴ λ) ‖F(x)‖.

The first is the natural monotonicity test. After a rejection, the next λ minimises the bound on ‖z‖
that the observed nonlinearity gives:

    λ ← λ² ‖p‖ / (2 ‖z + (1 − λ) p‖),   kept between λ/10 and λ/2.

The rules for keeping B and for giving up are our heuristics.

`Auto` runs this stage on a sparse system, before the trust region. On a mesh or a network, ‖F‖ is a
poor guide: its steepest descent, on which a dogleg relies, moves only a few unknowns. Where the
quick stage does not apply, the strategy `Newton` runs it alone.

References:
    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 3.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import compute_if_needed
from jaxqn._jax.pytree import select
from jaxqn._linalg.inverse import invert_in_units
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import norm, norms, one_if_zero
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.approximation import BLOW_UP, SecantPair
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem, cancel_to_zero
from jaxqn._solver.state.progress import ARMIJO, ProgressCounter, first_radius
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import ROUNDINGS
from jaxqn._solver.termination import stopping

_TRIAL = new_phase(Kind.VALUE, "Newton steps")  # x + λp

Jacobian = DenseMatrix | Factors

# B is kept while each full step is, on average, at most this share of the one before.
_CONTRACTION = 0.6
# With a new Jacobian, λ starts at ten times its last value, and at no less than this. After a
# degenerate Jacobian, the last value says nothing.
_LEAST_FIRST_LENGTH = 0.1
# If λ must be smaller than this, J is all but singular.
_SHORTEST = 1e-6
# A step that leaves more than this share of ‖F‖ has made no progress.
_IDLE_RATIO = 0.9
# A Newton path that needs more damping than this ends at a singular Jacobian, and not at a root. As
# a last resort, a step this short is taken even if it gains nothing. It may get across.
LEAST_LENGTH = 0.01
# On an asymptote, such as that of e⁻ˣ, every step makes progress. This many Jacobians end that.
_MOST_JACOBIANS = 100


class DampedNewton(Fallback[Jacobian]):
    """The state of the method.

    Its updates go into the iterate's model of B⁻¹, which no search needs any longer.

    Attributes:
        has_begun: Whether this stage has taken over.
        step_length: λ for the next trial. It is zero if no shorter step can help.
        has_true_jacobian: Whether B is the Jacobian at the iterate.
        longest_step: The length that the full step must contract from, for B to be kept.
        progress: Counts the Jacobians since ‖F‖ last fell by 10%.
        rounding: The residuals that count as zero.
    """

    # After this many Jacobians in a row without progress, the stage gives up.
    _patience: ClassVar[int] = 8

    has_begun: Array
    step_length: Array
    has_true_jacobian: Array
    longest_step: Array
    progress: ProgressCounter
    rounding: Array

    @classmethod
    def placeholder(cls, x: Array) -> Self:
        unknown, no = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False)
        return cls(
            has_begun=no,
            step_length=jnp.ones((), x.dtype),
            has_true_jacobian=no,
            longest_step=unknown,
            progress=ProgressCounter.new(unknown),
            rounding=jnp.zeros_like(x),
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: Jacobian
    ) -> tuple[Iterate, Self]:
        cls, pair = type(self), (it, self)
        factors = jacobian if isinstance(jacobian, Factors) else None
        has_trial = it.at(_TRIAL)
        pair = transition(has_trial, cls.assess_trial, problem, pair, trial, factors)
        return transition(it.at(Phase.FACTORISE), cls.adopt_jacobian, problem, pair, jacobian)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: Jacobian
    ) -> tuple[Iterate, Self]:
        cls, pair = type(self), (it, self)
        it, stage = transition(allowed & it.at(Phase.STUCK), cls._begin_or_give_up, problem, pair)
        it = it.enter(Phase.JACOBIAN, allowed & it.at(Phase.RENEW_JACOBIAN))
        steps = allowed & it.at(Phase.FALLBACK_STEP)
        return transition(steps, cls._request_trial, problem, (it, stage))

    def _begin_or_give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Take over from a search that is stuck or, if this stage is stuck itself, give up.

        It begins at x₀. The search lowers ‖F‖ only by smoothing, so its best point may be no nearer
        to the root, and far outside the reach of Newton's method.
        """
        it = it.replace(point=it.start).enter(Phase.RENEW_JACOBIAN)
        it = it.enter(Status.STALLED, self.has_begun)
        return it, self.replace(has_begun=jnp.ones_like(self.has_begun))

    def adopt_jacobian(
        self, problem: Problem, it: Iterate, jacobian: Jacobian
    ) -> tuple[Iterate, Self]:
        """Make a new Jacobian B, and choose the first λ for its Newton step, or give up."""
        it = _with_newton_step(it, jacobian, self._significant(it.point.f))
        full, size = norms(it.direction, it.point.x)
        longest = first_radius(full, jnp.maximum(size, it.start_size)) / one_if_zero(full)
        length = jnp.minimum(longest, jnp.clip(10 * self.step_length, _LEAST_FIRST_LENGTH, 1))
        progress = self.progress.update(it.point.norm)
        gives_up = (progress.idle >= self._patience) | ~(full < jnp.inf)
        it = it.enter(Phase.FALLBACK_STEP).enter(Phase.STUCK, gives_up)
        return stopping.test_if_converged(problem, it.note_jacobian(), size, full), self.replace(
            step_length=length,
            # If no Jacobian has been taken yet, the matrix is that of a warm start.
            has_true_jacobian=it.num_jacobians > 0,
            longest_step=full,
            progress=progress,
        )

    def _step(self, problem: Problem, it: Iterate) -> Array:
        """Return λp."""
        return self.step_length * it.direction

    def _request_trial(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        x = problem.add_step(it.point.x, self._step(problem, it))
        return it.request(_TRIAL, x), self

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, factors: Factors | None
    ) -> tuple[Iterate, Self]:
        """Accept or reject a trial, and choose between another step, a Jacobian and giving up."""
        pair, ratio = self._compare(problem, it, trial, factors), trial.norm / it.point.norm
        accepted = self._is_acceptable(pair, ratio)
        it, stage = self._conclude_trial(problem, it, trial, pair, accepted)
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        full, has_stalled = norm(it.direction), it.at(Phase.STUCK)
        it = stopping.test_if_converged(problem, it, size, full, was_idle=ratio > _IDLE_RATIO)
        return stopping.test_if_stalled(
            problem, it, has_stalled, size, full, Trigger.STALLED
        ), stage

    def _significant(self, f: Array) -> Array:
        """Return the part of a value of F that a step should remove."""
        return jnp.where(jnp.abs(f) <= self.rounding, 0, f)

    def _compare(
        self, problem: Problem, it: Iterate, trial: Point, factors: Factors | None
    ) -> SecantPair:
        trial = trial.replace(f=self._significant(trial.f))
        solve = None if factors is None else factors.solve
        return SecantPair(problem, it.approximation, it.point, trial, precondition=solve)

    def _is_acceptable(self, pair: SecantPair, ratio: Array) -> Array:
        """Apply the module's two tests to a trial that multiplies ‖F‖ by `ratio`."""
        length = self.step_length
        contracts = pair.correction_length < (1 - length / 4) * pair.full_length
        return ((contracts & (ratio < BLOW_UP)) | (ratio < 1 - ARMIJO * length)) & (pair.length > 0)

    def _shorter_length(self, pair: SecantPair, direction: Array) -> Array:
        """Return the next λ after a trial is rejected, by the module's formula."""
        length = self.step_length
        nonlinearity = norm(pair.correction + (1 - length) * direction)
        best = jnp.nan_to_num(pair.full_length * length**2 / (2 * nonlinearity), nan=0)
        return jnp.clip(best, length / 10, length / 2)

    def _conclude_trial(
        self, problem: Problem, it: Iterate, trial: Point, pair: SecantPair, accepted: Array
    ) -> tuple[Iterate, Self]:
        """Move to the trial if it is `accepted`, and otherwise shorten the step or renew B."""
        length = self.step_length

        def shorten() -> Array:
            shorter = self._shorter_length(pair, it.direction)
            # A step at which ‖F‖ still doubles is too long, however small λ is.
            is_singular = (shorter < _SHORTEST) & (trial.norm < 2 * it.point.norm)
            is_noise = stopping.is_step_at_noise_level(problem, it) | (pair.length == 0)
            return jnp.where(is_singular | is_noise, 0, shorter)

        next_length = compute_if_needed(~accepted & self.has_true_jacobian, shorten, length)
        stage = self.replace(
            step_length=next_length, has_true_jacobian=self.has_true_jacobian & ~accepted
        )
        it, step_length = it.move_to(trial, accepted), jnp.where(accepted, length, 0)
        new, update = pair.update(accepted, learns_if_rejected=False)
        it = it.replace(approximation=new.replace(model=new.model.drop_last_update(~accepted)))
        it = it.count_step(step_length, update.theta)
        longest = jnp.minimum(_CONTRACTION * self.longest_step, 2 * pair.full_length)
        stage = stage.replace(longest_step=jnp.where(accepted, longest, self.longest_step))
        contracts_well = (length == 1) & (norm(it.direction) <= longest)
        if (is_full := it.approximation.model.is_full) is not None:
            contracts_well &= ~is_full
        keeps_matrix = jnp.where(accepted, contracts_well, self.has_true_jacobian)
        it = it.enter(Phase.RENEW_JACOBIAN).enter(Phase.FALLBACK_STEP, keeps_matrix)
        return it.enter(Phase.STUCK, next_length == 0), stage


class StandaloneNewton(DampedNewton):
    """The method as the strategy `Newton`, with no stage before it or after it. So it persists."""

    _patience: ClassVar[int] = 16

    def _begin_or_give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        is_at_limit = self.has_true_jacobian & stopping.is_step_at_noise_level(problem, it)
        ended = stopping.give_up(problem, it, is_at_limit)
        ended = ended.enter(Status.NEWTON_STUCK, ended.phase != int(Status.PRECISION_LIMIT))
        it = select(self.has_begun, ended, it.enter(Phase.RENEW_JACOBIAN))
        return it, self.replace(has_begun=jnp.ones_like(self.has_begun))

    def adopt_jacobian(
        self, problem: Problem, it: Iterate, jacobian: Jacobian
    ) -> tuple[Iterate, Self]:
        """Leave out equations that hold to rounding, unless the user's tolerance asks for more.

        Their noise would keep an unknown that is far smaller than their terms from converging.
        """
        if problem.atol is None:
            terms = jacobian.magnitudes().times(jnp.abs(it.point.x))
            self = self.replace(rounding=ROUNDINGS * problem.plan.eps * terms)
        it, stage = DampedNewton.adopt_jacobian(self, problem, it, jacobian)
        return it.enter(Phase.STUCK, it.num_jacobians >= _MOST_JACOBIANS), stage

    def _step(self, problem: Problem, it: Iterate) -> Array:
        return cancel_to_zero(it.point.x, self.step_length * it.direction, problem.thresholds)

    def _is_acceptable(self, pair: SecantPair, ratio: Array) -> Array:
        is_forced = (self.step_length <= LEAST_LENGTH) & (ratio < BLOW_UP) & (pair.length > 0)
        return is_forced | DampedNewton._is_acceptable(self, pair, ratio)


def _with_newton_step(it: Iterate, jacobian: Jacobian, f: Array) -> Iterate:
    """Drop all updates, and make −J⁻¹F the direction.

    A dense J is inverted in the units of x, so that its pivots do not depend on those. Sparse
    factors stay where they are, and the model of B⁻¹ in front of them becomes the identity.
    """
    new = it.approximation.clear_history()
    if isinstance(jacobian, Factors):
        model = new.model.replace(
            count=jnp.zeros_like(it.num_steps), scale=jnp.ones_like(it.point.norm)
        )
        return it.replace(approximation=new.replace(model=model, direction=-jacobian.solve(f)))
    model = DenseInverse(invert_in_units(jacobian.entries, one_if_zero(it.typical_sizes)))
    new = new.replace(model=model, initialised=jnp.ones_like(new.initialised))
    return it.replace(approximation=new).with_direction(-model.apply(f))
