"""A damped Newton method on sparse factors, with secant updates for as long as they contract well.

The direction is p = −B⁻¹F, where B⁻¹ is J⁻¹ followed by the updates since J was factorised. A trial
at x + λp gives the simplified correction z = B⁻¹F(x + λp). It is accepted if

    ‖z‖ < (1 − λ/4) ‖p‖   or   ‖F(x + λp)‖ < (1 − 10⁻⁴ λ) ‖F(x)‖.

The first is the natural monotonicity test. After a rejection, the next λ minimises the bound on ‖z‖
that the observed nonlinearity gives:

    λ ← λ² ‖p‖ / (2 ‖z + (1 − λ) p‖),   kept between λ/10 and λ/2.

This stage comes before the trust region because, on a mesh or a network, ‖F‖ is a poor guide. Its
steepest descent, on which a dogleg relies, moves only a few unknowns. The rules for keeping the
factors and for giving up are our heuristics.

References:
    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 3.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import norm, norms, one_if_zero
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._solver.state.approximation import BLOW_UP, SecantPair, WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import ARMIJO, ProgressCounter, first_radius
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

# The factors are kept while each full step is, on average, at most this share of the one before.
_CONTRACTION = 0.6
# With new factors, λ starts at ten times its last value, and at no less than this. After a
# degenerate Jacobian, the last value says nothing.
_LEAST_FIRST_LENGTH = 0.1
# If λ must be smaller than this, J is all but singular.
_SHORTEST = 1e-6
# After this many factorisations in a row without progress, the trust region takes over.
_PATIENCE = 8
# A step that leaves more than this share of ‖F‖ has made no progress.
_IDLE_RATIO = 0.9


class SparseNewton(Record):
    """The state of the method. It is a `Fallback`.

    Its updates go into the iterate's limited-memory model, which the search no longer needs.

    Attributes:
        has_begun: Whether this stage has taken over from the search.
        step_length: λ for the next trial.
        has_true_jacobian: Whether the factors are those of the Jacobian at the iterate.
        longest_step: The length that the full step must contract from, for the factors to be kept.
        progress: Counts the factorisations since ‖F‖ last fell by 10%.
    """

    has_begun: Array
    step_length: Array
    has_true_jacobian: Array
    longest_step: Array
    progress: ProgressCounter

    @staticmethod
    def placeholder(x: Array) -> "SparseNewton":
        unknown, no = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False)
        return SparseNewton(
            has_begun=no,
            step_length=jnp.ones((), x.dtype),
            has_true_jacobian=no,
            longest_step=unknown,
            progress=ProgressCounter.new(unknown),
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: Factors
    ) -> tuple[Iterate, "SparseNewton"]:
        cls, pair = SparseNewton, (it, self)
        pair = transition(
            it.at(Phase.NEWTON_TRIAL), cls._assess_trial, problem, pair, trial, jacobian
        )
        return transition(it.at(Phase.FACTORISE), cls._adopt_factors, problem, pair, jacobian)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: Factors
    ) -> tuple[Iterate, "SparseNewton"]:
        cls, pair = SparseNewton, (it, self)
        it, stage = transition(allowed & it.at(Phase.STUCK), cls._begin_or_give_up, problem, pair)
        it = it.enter(Phase.JACOBIAN, allowed & it.at(Phase.RENEW_JACOBIAN))
        steps = allowed & it.at(Phase.FALLBACK_STEP)
        return transition(steps, cls._request_trial, problem, (it, stage))

    def improve_warm_start(self, warm: WarmStart) -> WarmStart:
        return warm

    def _begin_or_give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        """Take over from a search that is stuck or, if this stage is stuck itself, give up.

        It begins at x₀. The search lowers ‖F‖ only by smoothing, so its best point may be no nearer
        to the root, and far outside the reach of Newton's method.
        """
        it = it.replace(point=it.start).enter(Phase.RENEW_JACOBIAN)
        it = it.enter(Status.STALLED, self.has_begun)
        return it, self.replace(has_begun=jnp.ones_like(self.has_begun))

    def _adopt_factors(
        self, problem: Problem, it: Iterate, factors: Factors
    ) -> tuple[Iterate, "SparseNewton"]:
        """Drop the updates, and compute the Newton step from new factors."""
        old, point = it.approximation, it.point
        model = old.model.replace(
            count=jnp.zeros_like(it.num_steps), scale=jnp.ones_like(point.norm)
        )
        new = old.clear_history().replace(model=model, direction=-factors.solve(point.f))
        full, size = norms(new.direction, point.x)
        longest = first_radius(full, jnp.maximum(size, it.start_size)) / one_if_zero(full)
        length = jnp.minimum(longest, jnp.clip(10 * self.step_length, _LEAST_FIRST_LENGTH, 1))
        progress = self.progress.update(point.norm)
        it = it.replace(approximation=new).enter(Phase.FALLBACK_STEP)
        it = it.enter(Phase.STUCK, (progress.idle >= _PATIENCE) | ~(full < jnp.inf))
        return stopping.test_if_converged(problem, it, size, full), self.replace(
            step_length=length,
            # If no Jacobian has been taken yet, the factors are those of a warm start.
            has_true_jacobian=it.num_jacobians > 0,
            longest_step=full,
            progress=progress,
        )

    def _request_trial(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        x = problem.add_step(it.point.x, self.step_length * it.direction)
        return it.request(Phase.NEWTON_TRIAL, x), self

    def _assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, factors: Factors
    ) -> tuple[Iterate, "SparseNewton"]:
        """Accept or reject a trial, and choose between another step, new factors and giving up."""
        pair = SecantPair(problem, it.approximation, it.point, trial, precondition=factors.solve)
        length, ratio = self.step_length, trial.norm / it.point.norm
        accepted = _is_acceptable(pair, length, ratio)
        shorter = _shorter_length(pair, length, it.direction)
        # A step at which ‖F‖ still doubles is too long, however small λ is.
        is_singular = (shorter < _SHORTEST) & (ratio < 2)
        cannot_shorten = (
            is_singular | stopping.is_step_at_noise_level(problem, it) | (pair.length == 0)
        )

        new, update = pair.update(accepted, learns_if_rejected=False)
        # A rejected trial gives a zero update, which need not take up a row.
        model = cast(LimitedInverse, new.model)
        model = model.replace(count=jnp.where(accepted, model.count, model.count - 1))
        it = it.move_to(trial, accepted).replace(approximation=new.replace(model=model))
        it = it.count_step(jnp.where(accepted, length, 0), update.theta)

        full = norm(it.direction)
        longest = jnp.minimum(_CONTRACTION * self.longest_step, 2 * pair.full_length)
        contracts_well = (length == 1) & (full <= longest) & ~model.is_full
        keeps_factors = jnp.where(accepted, contracts_well, self.has_true_jacobian)
        it = it.enter(Phase.RENEW_JACOBIAN).enter(Phase.FALLBACK_STEP, keeps_factors)
        it = it.enter(Phase.STUCK, ~accepted & self.has_true_jacobian & cannot_shorten)
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        return stopping.test_if_converged(
            problem, it, size, full, ratio > _IDLE_RATIO
        ), self.replace(
            step_length=jnp.where(accepted | ~self.has_true_jacobian, length, shorter),
            has_true_jacobian=self.has_true_jacobian & ~accepted,
            longest_step=jnp.where(accepted, longest, self.longest_step),
        )


def _is_acceptable(pair: SecantPair, length: Array, ratio: Array) -> Array:
    """Apply the module's two tests, with λ = `length`, to a trial that multiplies ‖F‖ by
    `ratio`."""
    contracts = (pair.correction_length < (1 - length / 4) * pair.full_length) & (ratio < BLOW_UP)
    return (contracts | (ratio < 1 - ARMIJO * length)) & (pair.length > 0)


def _shorter_length(pair: SecantPair, length: Array, direction: Array) -> Array:
    """Return the next λ after a trial with λ = `length` is rejected, by the module's formula."""
    nonlinearity = norm(pair.correction + (1 - length) * direction)
    best = jnp.nan_to_num(pair.full_length * length**2 / (2 * nonlinearity), nan=0)
    return jnp.clip(best, length / 10, length / 2)
