"""The trust-region stage: Powell's hybrid method, run as a sequence of attempts.

An attempt starts with a true Jacobian. It then takes steps s within a trust region of the model
F(x) + B s, and updates B from each trial. With the merit m = ‖W F‖, a trial is accepted if

    ρ = (m(x)² − m(x + s)²) / (m(x)² − ‖W (F(x) + B s)‖²) > 10⁻⁴.

When the updates stop giving good steps, B is replaced by a new Jacobian. When several Jacobians in
a row bring no progress, the attempt has stalled, and the next begins.

The parts are in modules of their own: the step (`local_model.py`), the radius (`radius.py`), the
scaling W (`scaling.py`), the attempts (`restarts.py`), and steps in log |x| (`extrapolation.py`).

References:
    Powell, A hybrid method for nonlinear equations, in Rabinowitz (ed.), Numerical Methods for
        Nonlinear Algebraic Equations (1970).
    Moré, Garbow and Hillstrom, User Guide for MINPACK-1 (1980), subroutine `hybrd`.
    Deuflhard, Newton Methods for Nonlinear Problems (2004), for the natural monotonicity test.
"""

from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import select
from jaxqn._linalg.vectors import dot, norm, norms, one_if_zero, reduce_axis, safe_norm
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.approximation import BLOW_UP, WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import ARMIJO, ProgressCounter
from jaxqn._solver.termination import stopping
from jaxqn._solver.trust_region.extrapolation import Extrapolation
from jaxqn._solver.trust_region.local_model import LocalModel, Prediction
from jaxqn._solver.trust_region.radius import GOOD_RATIO, TrustRadius
from jaxqn._solver.trust_region.restarts import Attempts, Restarts
from jaxqn._solver.trust_region.scaling import ScalingPolicy

_TRIAL = new_phase(Kind.VALUE, "trust region")  # the end of a step within the region
_EXTRAPOLATION = new_phase(Kind.VALUE, "trust region")  # the end of a step in log |x|

J = TypeVar("J")

# A rejected step of over this many times ‖x‖ says nothing about the slope at x.
_FAR = 10
# The Jacobians in a row without progress that end an attempt. Undamped steps are meant to climb,
# and need far longer to come down somewhere else.
_PATIENCE, _UNDAMPED_PATIENCE = 4, 20
# Over this share of the size of x, a smooth F follows its Jacobian.
_SHORT = 1e-2


class PowellHybrid(Fallback[J]):
    """The state of the trust region, for Jacobians of the type J.

    Attributes:
        local: The linear model of F.
        region: The radius, and the record of the steps on the present Jacobian.
        restarts: The attempt that is under way.
        extrapolation: The state of steps in log |x|.
        at_first_step: Whether this attempt has yet to take a step.
        merit: ‖W F‖ at the iterate.
        progress: Counts the Jacobians since the merit last fell by 10%.
        has_tiny_step: Whether the last true Newton step was at the level of noise.
        trial_length: The scaled length of the step on trial.
        trial_fraction: That length over the length of the full Newton step.
        last_step: The previous trial step. It is None if n < 20, where it is not needed.
    """

    local: LocalModel[J]
    region: TrustRadius
    restarts: Restarts
    extrapolation: Extrapolation
    at_first_step: Array
    merit: Array
    progress: ProgressCounter
    has_tiny_step: Array
    trial_length: Array
    trial_fraction: Array
    last_step: Array | None

    @staticmethod
    def placeholder(local: LocalModel[J], attempts: Attempts, x: Array) -> "PowellHybrid[J]":
        unknown = jnp.full((), jnp.inf, x.dtype)
        return PowellHybrid(
            local=local,
            region=TrustRadius.new(unknown, unknown),
            restarts=Restarts.placeholder(x, attempts),
            extrapolation=Extrapolation.new_window(x, unknown),
            at_first_step=jnp.bool_(True),
            merit=unknown,
            progress=ProgressCounter.new(unknown),
            has_tiny_step=jnp.bool_(False),
            trial_length=unknown,
            trial_fraction=unknown,
            last_step=jnp.zeros_like(x) if _reversal_cost(len(x)) > 1 else None,
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: J
    ) -> tuple[Iterate, Self]:
        cls, pair = type(self), (it, self)
        has_trial, has_extrapolated = it.at(_TRIAL), it.at(_EXTRAPOLATION)
        pair = transition(has_trial, cls._assess_trial, problem, pair, trial, jacobian)
        it, stage = transition(has_extrapolated, cls._assess_extrapolation, problem, pair, trial)
        it, restarts = stage.restarts.advance(problem, it, trial)
        it, local = stage.local.advance(problem, it, trial)
        pair = it, stage.replace(local=local, restarts=restarts)
        return transition(it.at(Phase.FACTORISE), cls._adopt_jacobian, problem, pair, jacobian)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: J
    ) -> tuple[Iterate, Self]:
        cls = type(self)
        if it.monitor is not None:
            # If the root test has found that F is zero all around, no step can help this attempt.
            would_go_on = it.at(Phase.FALLBACK_STEP) | it.at(Phase.RENEW_JACOBIAN)
            it = it.enter(Phase.STUCK, would_go_on & it.monitor.has_trigger(Trigger.FLAT))
        if problem.pauses_for_pattern is not None:
            first_stall = it.at(Phase.STUCK) & (self.restarts.number == 0) & ~self.has_tiny_step
            it = it.enter(Phase.AWAIT_PATTERN, problem.pauses_for_pattern & first_stall)
        it, stage = transition(allowed & it.at(Phase.STUCK), cls._restart, problem, (it, self))
        renews = allowed & it.at(Phase.RENEW_JACOBIAN)
        has_moved = stage.region.has_moved | stage.at_first_step
        it, local = stage.local.request_renewal(problem, it, renews, has_moved, stage._policy)
        steps, pair = allowed & it.at(Phase.FALLBACK_STEP), (it, stage.replace(local=local))
        return transition(steps, cls._request_trial, problem, pair, jacobian)

    def take_product(self, problem: Problem, it: Iterate, product: Array) -> tuple[Iterate, Self]:
        it, local = self.local.take_product(problem, it, product)
        return it, self.replace(local=local)

    def request_solve(self, problem: Problem, it: Iterate, b: Array) -> tuple[Iterate, Self]:
        it, local = self.local.request_solve(problem, it, b)
        return it, self.replace(local=local)

    def improve_warm_start(self, warm: WarmStart) -> WarmStart:
        return self.local.improve_warm_start(warm, (self.restarts.number > 0) | ~self.at_first_step)

    @property
    def _policy(self) -> ScalingPolicy:
        return ScalingPolicy(
            at_first_step=self.at_first_step,
            readily=self.restarts.holds(lambda attempt: attempt.equilibrate == "readily"),
            always=self.restarts.holds(lambda attempt: attempt.equilibrate == "always"),
        )

    def _restart(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Begin the next attempt, which may be the first."""
        it, restarts = self.restarts.begin_next(
            problem, it, self.has_tiny_step & ~self.at_first_step
        )
        return it, self.replace(
            restarts=restarts,
            extrapolation=self.extrapolation.discard_window(),
            at_first_step=jnp.ones_like(self.at_first_step),
        )

    def _adopt_jacobian(self, problem: Problem, it: Iterate, jacobian: J) -> tuple[Iterate, Self]:
        """Reset the model to a new Jacobian, and run the root test if its step calls for that."""
        it, local, is_newton = self.local.finish_renewal(problem, it, jacobian, self._policy)
        x, scales = it.point.x, local.scales
        merit, size, full, scaled_size = norms(
            scales.weights * it.point.f, x, it.direction, scales.metric * x
        )
        is_rescaled = self.at_first_step | scales.differ_from(self.local.scales)
        radius = jnp.where(is_rescaled | self.restarts.is_undamped, jnp.inf, self.region.radius)
        # From a shrunk start, a long first step would land on the plateau of x₀ again.
        is_cautious = self.at_first_step & self.restarts.starts_from("shrunk") & (scaled_size > 0)
        region = TrustRadius.new(jnp.where(is_cautious, scaled_size, radius), merit)
        # New weights change the merit. Its earlier values change with it, so that progress is fair.
        factor = jnp.where(is_rescaled, merit / one_if_zero(self.merit), 1)
        progress = self.progress.replace(reference=factor * self.progress.reference)
        stage = self.replace(
            local=local,
            # A matrix that is not the Jacobian at x is treated like one that x has moved away from.
            region=region.replace(has_moved=~is_newton),
            merit=merit,
            progress=select(self.at_first_step, ProgressCounter.new(merit), progress),
            extrapolation=self.extrapolation.replace(merit=factor * self.extrapolation.merit),
            has_tiny_step=is_newton & stopping.is_step_at_noise_level(problem, it),
        )
        full = jnp.where(is_newton, full, jnp.inf)
        it = stopping.test_if_converged(problem, it.enter(Phase.FALLBACK_STEP), size, full)
        # Noise spoils secant updates, so only now does the direction tell how near a root is.
        has_stalled = stage.progress.idle > 0
        return stopping.test_if_stalled(
            problem, it, has_stalled, size, full, Trigger.STALLED
        ), stage

    def _request_trial(self, problem: Problem, it: Iterate, jacobian: J) -> tuple[Iterate, Self]:
        """Ask for F at the end of the model's step, or of an extrapolation if one is under way."""
        x, step = it.point.x, self.local.step(problem, it, jacobian, self.region.radius, self.merit)
        cost, f = problem.plan.jacobian_cost(len(x)), self.local.scales.weights * it.point.f
        extrapolation = self.extrapolation.review(x, f, it.direction, self.merit, cost)
        extrapolates, (far, overflows) = (
            extrapolation.is_active,
            extrapolation.trial_point(problem, x),
        )
        it = it.request(_TRIAL, jnp.where(extrapolates, far, problem.add_step(x, step.s)))
        # An extrapolation that gains all the way to overflow is following an asymptote.
        is_on_asymptote = extrapolates & overflows
        it = it.enter(_EXTRAPOLATION, extrapolates).enter(Phase.STUCK, is_on_asymptote)
        return it, self.replace(
            trial_length=step.length,
            trial_fraction=step.length / one_if_zero(step.full_length),
            extrapolation=extrapolation,
            restarts=self.restarts.record_plateau(is_on_asymptote, it.point.norm),
        )

    def _assess_extrapolation(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, Self]:
        """Accept a step in log |x| if it lowers the merit, and has not leapt over a root."""
        merit = safe_norm(self.local.scales.weights * trial.f)
        accepted = (merit < self.merit) & (dot(self.extrapolation.leader, trial.f) >= 0)
        region = self.region.replace(
            has_moved=jnp.ones_like(accepted), radius=jnp.full_like(merit, jnp.inf)
        )
        it, stage = self._move_if(accepted, it, trial, merit=merit, region=region)
        it = it.count_step(accepted.astype(merit.dtype), jnp.ones_like(merit))
        extrapolation = self.extrapolation.update(accepted, it.point.x, stage.merit)
        # When the extrapolation ends, B is far out of date, unless the very first trial has failed.
        renews = ~extrapolation.is_active & ~self.extrapolation.is_first_trial
        renews |= stage.merit == 0
        it = it.enter(Phase.FALLBACK_STEP).enter(Phase.RENEW_JACOBIAN, renews)
        return it, stage.replace(extrapolation=extrapolation, local=self.local.after_leap(accepted))

    def _move_if(
        self, accepted: Array, it: Iterate, trial: Point, **changes: Array | TrustRadius
    ) -> tuple[Iterate, Self]:
        """If the trial is `accepted`, move to it and make these `changes`, all in one branch."""
        moved = it.replace(point=trial), self.replace(**changes)
        return select_by_branch(accepted, moved, (it, self))

    def _assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: J
    ) -> tuple[Iterate, Self]:
        """Accept or reject a trial, update the model and the radius, and choose what comes next."""
        scales, x, length, old = self.local.scales, it.point.x, self.trial_length, it
        prediction = self.local.predict(problem, it, jacobian, trial)
        merit, predicted_merit, size = norms(
            scales.weights * trial.f,
            scales.weights * prediction.f,
            scales.metric * it.typical_sizes,
        )
        ratio, is_moderate = (
            self._rate(merit, predicted_merit, prediction),
            merit < BLOW_UP * self.merit,
        )
        accepted = self._is_acceptable(x, trial, ratio, is_moderate)

        is_near = is_moderate & ((length <= _FAR * size) | (size == 0))
        it, local, update = self.local.update(it, trial, prediction, accepted, is_near)
        it, stage = self._move_if(accepted, it, trial, merit=merit)
        it = it.count_step(jnp.where(accepted, self.trial_fraction, 0), update.theta)

        # A failed step that leaves a true Jacobian unchanged was simply too long. A new Jacobian
        # would be the same, so only the radius shrinks, down to the rounding level of x.
        is_exact = self.region.has_true_jacobian | (prediction.pair is None)
        is_above_rounding = length > problem.plan.eps * one_if_zero(size)
        overshot = ~(accepted | update.changed) & is_exact & is_above_rounding
        rise = merit / self.merit
        region = self.region.update(length, ratio, rise, stage.merit, accepted, overshot, size)
        undamped = self.restarts.is_undamped
        renews = update.exhausted | (accepted & undamped)
        if problem.plan.has_free_jacobians(len(x)):
            renews |= accepted
        renews |= region.needs_jacobian(problem.plan.jacobian_cost(len(x)), local.poor_steps)
        progress = self.progress.update(stage.merit, self._cost_in_patience(trial.x - x))
        stage = stage.replace(
            local=local,
            region=region,
            at_first_step=jnp.zeros_like(renews),
            last_step=None if self.last_step is None else trial.x - x,
            extrapolation=self.extrapolation.count_step(accepted),
            progress=select(renews, progress, self.progress),
        )

        patience = jnp.where(undamped, _UNDAMPED_PATIENCE * _reversal_cost(len(x)), _PATIENCE)
        it = it.enter(Phase.FALLBACK_STEP).enter(Phase.RENEW_JACOBIAN, renews)
        has_stalled = (stage.progress.idle >= patience) | self.restarts.is_out_of_time(problem, it)
        it = it.enter(Phase.STUCK, renews & has_stalled)
        if problem.plan.measures_noise:
            is_short = is_exact & is_above_rounding & (length <= _SHORT * size)
            is_odd = is_short & _belies_jacobian(problem, old, trial, prediction)
            it = it.suspect_noise(is_odd | (renews & has_stalled))
        full, was_idle = update.newton_step_length, region.progress.idle > 0
        return stopping.test_if_converged(problem, it, norm(it.point.x), full, was_idle), stage

    def _rate(self, merit: Array, predicted_merit: Array, prediction: Prediction) -> Array:
        """Return ρ for a trial with this `merit`, or −1 if the model promised no reduction.

        In the first attempt, a step that passes the natural monotonicity test counts as good,
        whatever the merit does. That test can cycle, so later attempts go by the merit alone.
        """
        gained, promised = 1 - (merit / self.merit) ** 2, 1 - (predicted_merit / self.merit) ** 2
        ratio = jnp.where((promised > 0) & (gained > -jnp.inf), gained / promised, -1)
        if prediction.pair is None:
            return ratio
        contracts = prediction.pair.passes_natural_monotonicity_test(self.trial_fraction == 1)
        is_good = contracts & (self.restarts.number == 0)
        return jnp.where(is_good, jnp.maximum(ratio, GOOD_RATIO), ratio)

    def _is_acceptable(self, x: Array, trial: Point, ratio: Array, is_moderate: Array) -> Array:
        """Return whether to move to the trial: if ρ = `ratio` > 10⁻⁴, and in two more cases.

        An undamped attempt takes any step at which F is finite. And a true Newton step at the level
        of noise is taken if the merit `is_moderate`, since noise in the large equations hides what
        the step gains in the small ones.
        """
        polishes = self.region.has_true_jacobian & self.has_tiny_step & is_moderate
        is_forced = self.restarts.is_undamped & (trial.norm < jnp.inf)
        return ((ratio > ARMIJO) | polishes | is_forced) & reduce_axis(jnp.logical_or, trial.x != x)

    def _cost_in_patience(self, s: Array) -> Array | int:
        """Return how much of the attempt's patience the step s uses up if it makes no progress.

        Our heuristic: undamped steps that keep their direction are getting somewhere, whatever ‖F‖
        does. The edge of a contact region moves by one grid point in each step, and an overshoot on
        a cubic comes back by a third. So such a step costs 1, and one that turns back costs more.
        """
        if self.last_step is None:
            return 1
        metric = self.local.scales.metric
        reverses = self.restarts.is_undamped & (dot(metric * s, metric * self.last_step) <= 0)
        return jnp.where(reverses, _reversal_cost(len(s)), 1).astype(jnp.int32)


def _belies_jacobian(problem: Problem, it: Iterate, trial: Point, prediction: Prediction) -> Array:
    """Return whether F has missed half of the predicted change, and far more than known errors."""
    miss, change = norms(trial.f - prediction.f, prediction.f - it.point.f)
    errors = norm(it.noise_levels.allowed(problem))
    return (2 * miss > change) & (miss > 4 * errors) & (miss < jnp.inf)


def _reversal_cost(n: int) -> int:
    """Return the cost of an undamped step that turns back.

    The patience of an undamped attempt is 20 times this: 20 such steps, or about 2n onward ones.
    """
    return max(2 * n // _UNDAMPED_PATIENCE, 1)
