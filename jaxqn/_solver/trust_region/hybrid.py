"""The trust-region stage: Powell's hybrid method, run as a sequence of attempts."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import dot, norm, norms, one_if_zero, reduce_axis, safe_norm
from jaxqn._solver.state.approximation import BLOW_UP, WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import ARMIJO, ProgressCounter
from jaxqn._solver.termination import stopping
from jaxqn._solver.trust_region.attempts import Attempts
from jaxqn._solver.trust_region.extrapolation import Extrapolation
from jaxqn._solver.trust_region.local_model import LocalModel
from jaxqn._solver.trust_region.radius import GOOD, TrustRadius
from jaxqn._solver.trust_region.restarts import Restarts
from jaxqn._solver.trust_region.scaling import ScalingPolicy

# A rejected step of this many times |x| says nothing of the slope at x.
_FAR = 10
# Jacobians in a row without progress that end an attempt. Undamped steps are meant to climb, and
# need far longer to come down somewhere else.
_PATIENCE, _UNDAMPED_PATIENCE = 4, 20


class PowellHybrid(Record):
    """A `Fallback`: Jacobians, steps on their updates, and new attempts when those stall.

    Attributes:
        opening: Whether the attempt has yet to take a step.
        merit: The weighted norm of F at the iterate.
        progress: Counts Jacobians.
        at_noise: Whether the last Newton step was at the level of noise.
        length: The length of the step on trial.
        fraction: That, as a fraction of the full step.
        course: The last trial, less the point that it left.
    """

    local: LocalModel
    region: TrustRadius
    restarts: Restarts
    strides: Extrapolation
    opening: Array
    merit: Array
    progress: ProgressCounter
    at_noise: Array
    length: Array
    fraction: Array
    course: Array | None

    @staticmethod
    def blank(local: LocalModel, attempts: Attempts, x: Array) -> "PowellHybrid":
        unknown = jnp.full((), jnp.inf, x.dtype)
        return PowellHybrid(
            local=local,
            region=TrustRadius.new(unknown, unknown),
            restarts=Restarts.blank(x, attempts),
            strides=Extrapolation.at(x, unknown),
            opening=jnp.bool_(True),
            merit=unknown,
            progress=ProgressCounter.new(unknown),
            at_noise=jnp.bool_(False),
            length=unknown,
            fraction=unknown,
            course=jnp.zeros_like(x) if _turn(len(x)) > 1 else None,
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "PowellHybrid"]:
        pair = transition(
            it.at(Phase.REGION_TRIAL), PowellHybrid._judged, problem, (it, self), trial
        )
        it, hybrid = transition(it.at(Phase.STRIDE), PowellHybrid._strode, problem, pair, trial)
        it, restarts = hybrid.restarts.advance(problem, it, trial)
        it, local = hybrid.local.advance(problem, it, trial)
        pair = it, hybrid.replace(local=local, restarts=restarts)
        return transition(it.at(Phase.FACTORISE), PowellHybrid._rebuilt, problem, pair)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "PowellHybrid"]:
        if it.monitor is not None:
            # F is zero, and the test has found that this is no root.
            flat = (it.at(Phase.REGION_STEP) | it.at(Phase.REBUILD)) & it.monitor.at(Trigger.FLAT)
            it = it.entering(Phase.STUCK, flat)
        if problem.pauses is not None:
            first = it.at(Phase.STUCK) & (self.restarts.number == 0) & ~self.at_noise
            it = it.entering(Phase.SLOW, problem.pauses & first)
        pair = transition(
            allowed & it.at(Phase.STUCK), PowellHybrid._next_attempt, problem, (it, self)
        )
        it, hybrid = pair
        stale, moved = allowed & it.at(Phase.REBUILD), hybrid.region.moved | hybrid.opening
        it, local = hybrid.local.renewing(problem, it, stale, moved, hybrid._manner)
        pair = it, hybrid.replace(local=local)
        return transition(allowed & it.at(Phase.REGION_STEP), PowellHybrid._propose, problem, pair)

    def given(self, problem: Problem, it: Iterate, product: Array) -> tuple[Iterate, Self]:
        local: Any = self.local  # Only one without a Jacobian asks for products.
        it, local = local.given(problem, it, product)
        return it, self.replace(local=local)

    def learned(self, warm: WarmStart) -> WarmStart:
        return self.local.learned(warm, (self.restarts.number > 0) | ~self.opening)

    @property
    def _manner(self) -> ScalingPolicy:
        has = self.restarts.has
        return ScalingPolicy(
            self.opening, has("equilibrate", "readily"), has("equilibrate", "always")
        )

    def _next_attempt(self, problem: Problem, it: Iterate) -> tuple[Iterate, "PowellHybrid"]:
        it, restarts = self.restarts.begun(problem, it, self.at_noise & ~self.opening)
        opening = jnp.ones_like(self.opening)
        return it, self.replace(restarts=restarts, strides=self.strides.ended(), opening=opening)

    def _rebuilt(self, problem: Problem, it: Iterate) -> tuple[Iterate, "PowellHybrid"]:
        """Start afresh from the Newton step."""
        it, local, accurate = self.local.rebuilt(problem, it, self._manner)
        (weights, metric), x = vars(local.scales).values(), it.point.x
        merit, size, full, extent = norms(
            weights * it.point.f, x, it.approximation.direction, metric * x
        )
        rescaled = self.opening | local.scales.differ_from(self.local.scales)
        radius = jnp.where(
            rescaled | self.restarts.has("undamped", True), jnp.inf, self.region.radius
        )
        # From a shrunk start, a long step would land on the plateau again.
        wary = self.opening & self.restarts.has("origin", "shrunk") & (extent > 0)
        # New weights change the merit, but neither its past gains nor the lack of them.
        factor = jnp.where(rescaled, merit / one_if_zero(self.merit), 1)
        progress = self.progress.replace(reference=factor * self.progress.reference)
        hybrid = self.replace(
            local=local,
            region=TrustRadius.new(jnp.where(wary, extent, radius), merit).replace(moved=~accurate),
            merit=merit,
            progress=select(self.opening, ProgressCounter.new(merit), progress),
            strides=self.strides.replace(merit=factor * self.strides.merit),
            at_noise=accurate & stopping.at_noise_level(problem, it),
        )
        full = jnp.where(accurate, full, jnp.inf)
        it = stopping.observe(problem, it.entering(Phase.REGION_STEP), size, full)
        # Noise spoils the updates, so only now does the direction tell how near a root is.
        stalled = hybrid.progress.idle > 0
        return stopping.last_chance(problem, it, stalled, size, full, Trigger.STALLED), hybrid

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "PowellHybrid"]:
        step, length, full = self.local.step(problem, it, self.region.radius, self.merit)
        x, price = it.point.x, problem.plan.price(len(step))
        strides = self.strides.reviewed(x, it.approximation.direction, self.merit, price)
        far, beyond = strides.target(problem, x)
        it = it.asking(
            Phase.REGION_TRIAL, jnp.where(strides.active, far, problem.move(it.point.x, step))
        )
        # Strides that nothing has ended before x overflows follow an asymptote.
        it = it.entering(Phase.STRIDE, strides.active).entering(
            Phase.STUCK, strides.active & beyond
        )
        restarts = self.restarts.faded(strides.active & beyond, it.point.norm)
        fraction = length / one_if_zero(full)
        return it, self.replace(
            length=length, fraction=fraction, strides=strides, restarts=restarts
        )

    def _strode(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "PowellHybrid"]:
        """Keep a stride that gains without passing a root."""
        before, after = (self.local.scales.weights * f for f in (it.point.f, trial.f))
        merit = safe_norm(after)
        accepted = (merit < self.merit) & (dot(before / self.merit, after) >= 0)
        region = self.region.replace(
            moved=jnp.ones_like(accepted), radius=jnp.full_like(merit, jnp.inf)
        )
        point, region, merit = select_by_branch(
            accepted, (trial, region, merit), (it.point, self.region, self.merit)
        )
        it = it.replace(point=point).stepped(accepted.astype(merit.dtype), jnp.ones_like(merit))
        strides = self.strides.after(accepted, point.x, merit)
        # The first stride is the only one that can fail with x where B was learned.
        renew = (~strides.active & ~self.strides.is_first) | (merit == 0)
        it = it.entering(Phase.REGION_STEP).entering(Phase.REBUILD, renew)
        return it, self.replace(strides=strides, region=region, merit=merit)

    def _judged(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "PowellHybrid"]:
        """Accept or reject a trial, learn from it, and adjust the region."""
        (weights, metric), x, length = vars(self.local.scales).values(), it.point.x, self.length
        predicted, pair = self.local.compared(problem, it, trial)
        merit, promised, extent = norms(weights * trial.f, weights * predicted, metric * it.extent)
        quality = _quality(self.merit, merit, promised)
        if pair is not None:
            # The natural monotonicity test can cycle, so later attempts go by the merit alone.
            natural = pair.contracts(self.fraction == 1) & (self.restarts.number == 0)
            quality = jnp.where(natural, jnp.maximum(quality, GOOD), quality)
        undamped = self.restarts.has("undamped", True)
        tame = merit < BLOW_UP * self.merit
        # Noise in large equations hides the progress of small ones, so |F| cannot judge this step.
        polish = self.region.fresh & self.at_noise & tame
        accepted = (quality > ARMIJO) | polish | (undamped & (trial.norm < jnp.inf))
        accepted &= reduce_axis(jnp.logical_or, trial.x != x)

        near = tame & ((length <= _FAR * extent) | (extent == 0))
        it, local, lesson = self.local.learn(it, pair, trial.f - predicted, accepted, near)
        point, merit = select_by_branch(accepted, (trial, merit), (it.point, self.merit))
        it = it.replace(point=point).stepped(jnp.where(accepted, self.fraction, 0), lesson.theta)
        # A step that taught a true Jacobian nothing is no reason for a new one, so it only shrinks.
        overshot = ~(accepted | lesson.taught) & (self.region.fresh | (pair is None))
        overshot &= length > problem.plan.eps * one_if_zero(extent)
        region = self.region.after(length, quality, merit, accepted, overshot, extent)
        stale = lesson.spent | (accepted & undamped) | region.is_stale(problem.plan.price(len(x)))
        cost, course = self._cost(trial.x - x, undamped)
        hybrid = self.replace(
            local=local,
            region=region,
            merit=merit,
            opening=jnp.zeros_like(stale),
            course=course,
            strides=self.strides.counted(accepted),
            progress=select(stale, self.progress.after(merit, cost), self.progress),
        )
        patience = jnp.where(undamped, _UNDAMPED_PATIENCE * _turn(len(x)), _PATIENCE)
        over = stale & (hybrid.progress.idle >= patience)
        it = (
            it.entering(Phase.REGION_STEP)
            .entering(Phase.REBUILD, stale)
            .entering(Phase.STUCK, over)
        )
        size = norm(it.point.x)
        return stopping.observe(problem, it, size, lesson.full, region.progress.idle > 0), hybrid

    def _cost(self, s: Array, undamped: Array) -> tuple[Array | int, Array | None]:
        """Return what the step `s` uses of the patience, and the new course.

        Undamped steps that keep their course are getting somewhere, whatever |F| does: a kink moves
        by one node at a time, and an overshoot on a degenerate slope comes back by thirds.
        """
        if self.course is None:
            return 1, None
        metric = self.local.scales.metric
        turns = undamped & (dot(metric * s, metric * self.course) <= 0)
        return jnp.where(turns, _turn(len(s)), 1).astype(jnp.int32), s


def _turn(n: int) -> int:
    """Return how many onward steps count as one turn, so that the patience allows 2n of them."""
    return max(2 * n // _UNDAMPED_PATIENCE, 1)


def _quality(before: Array, actual: Array, predicted: Array) -> Array:
    """Return the actual reduction of the squared merit over the predicted one, or -1."""
    gained, promised = 1 - (actual / before) ** 2, 1 - (predicted / before) ** 2
    return jnp.where((promised > 0) & (gained > -jnp.inf), gained / promised, -1)
