"""The trust-region stage: Powell's hybrid method, run as a sequence of attempts."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core import stopping
from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Cause, Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import BLOW_UP
from jaxqn._linalg.vectors import dot, nonzero, norm, norms, safe_norm
from jaxqn._plumbing.pytree import Record, select
from jaxqn._stages.attempts import Attempts
from jaxqn._stages.dogleg import Dogleg
from jaxqn._stages.extrapolation import Extrapolation
from jaxqn._stages.newton_krylov import NewtonKrylov
from jaxqn._stages.progress import SUFFICIENT, Progress
from jaxqn._stages.region import GOOD, Region
from jaxqn._stages.restarts import Restarts
from jaxqn._stages.sparse_dogleg import SparseDogleg

# Jacobians in a row without progress that end an attempt whose Newton step is at noise level.
_NOISY_PATIENCE = 2
# A rejected step of this many times |x| says nothing of the slope at x.
_FAR = 10
# A large system without a pattern pays dearly for each attempt, and gets only so many.
_DEAR_ATTEMPTS = 2


class Hybrid(Record):
    """Jacobians, steps on their updates, and new attempts when those stall.

    Attributes:
        opening: Whether the attempt has yet to take a step.
        merit: The weighted norm of F at the iterate.
        progress: Counts Jacobians.
        at_noise: Whether the last Newton step was at the level of noise.
        length: The length of the step on trial.
        fraction: That, as a fraction of the full step.
    """

    local: Dogleg | SparseDogleg | NewtonKrylov
    region: Region
    restarts: Restarts
    extrapolation: Extrapolation | None
    opening: Array
    merit: Array
    progress: Progress
    at_noise: Array
    length: Array
    fraction: Array

    @staticmethod
    def blank(problem: Problem, x: Array, attempts: Attempts) -> "Hybrid":
        unknown = jnp.full((), jnp.inf, x.dtype)
        kinds: dict[str, Any] = {"limited": NewtonKrylov, "sparse": SparseDogleg}
        local = kinds.get(problem.plan.storage, Dogleg)
        if problem.plan.unaided:
            attempts = Attempts(attempts.rows[:_DEAR_ATTEMPTS])
        return Hybrid(
            local=local.blank(problem, x),
            region=Region.new(unknown, unknown),
            restarts=Restarts.blank(x, attempts),
            extrapolation=None if local is NewtonKrylov else Extrapolation.at(x, unknown),
            opening=jnp.bool_(True),
            merit=unknown,
            progress=Progress.new(unknown),
            at_noise=jnp.bool_(False),
            length=unknown,
            fraction=unknown,
        )

    @property
    def attempts(self) -> Attempts:
        return self.restarts.attempts

    @property
    def attempt(self) -> Array:
        return self.restarts.number

    @property
    def has_stepped(self) -> Array:
        return (self.attempt > 0) | ~self.opening

    def taking_over(self, condition: Array) -> "Hybrid":
        """Where `condition` holds, let the first attempt begin at the iterate."""
        return self.replace(
            restarts=self.restarts.replace(number=jnp.where(condition, 0, self.attempt)),
            region=self.region.replace(moved=self.region.moved | condition),
        )

    def advance(
        self,
        problem: Problem,
        it: Iterate,
        trial: Point,
        matrix: Array | None,
        adopted: Array | None,
    ) -> tuple[Iterate, "Hybrid"]:
        """`matrix` is the true Jacobian or, in the lanes that have `adopted` it, B_0."""
        pair = transition(it.at(Phase.REGION_TRIAL), Hybrid._judged, problem, (it, self), trial)
        if self.extrapolation is not None:
            pair = transition(it.at(Phase.STRIDE), Hybrid._strode, problem, pair, trial)
        if self.attempts.evaluates:
            pair = transition(it.at(Phase.RESTART), Hybrid._restarted, problem, pair, trial)
        it, hybrid = pair
        if isinstance(hybrid.local, NewtonKrylov):
            it, local = hybrid.local.advance(problem, it, trial)
            pair = it, hybrid.replace(local=local)
        return transition(it.at(Phase.FACTORISE), Hybrid._rebuilt, problem, pair, matrix, adopted)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array, cap: ArrayLike
    ) -> tuple[Iterate, "Hybrid"]:
        """Begin the next step. `cap` limits the first of an attempt."""
        if it.monitor is not None:
            # F is zero, and the test has found that this is no root.
            flat = (it.at(Phase.REGION_STEP) | it.at(Phase.REBUILD)) & it.monitor.at(Cause.FLAT)
            it = it.entering(Phase.STUCK, flat)
        pair = transition(allowed & it.at(Phase.STUCK), Hybrid._next_attempt, problem, (it, self))
        it, hybrid = pair
        stale = allowed & it.at(Phase.REBUILD)
        if isinstance(hybrid.local, NewtonKrylov):
            it, local = transition(stale, NewtonKrylov.started, problem, (it, hybrid.local))
            hybrid = hybrid.replace(local=local)
        else:
            # The last Jacobian is restored for free while x has not moved.
            it = it.entering(Phase.FACTORISE, stale)
            it = it.entering(Phase.JACOBIAN, stale & hybrid.region.moved)
        ready = allowed & it.at(Phase.REGION_STEP)
        return transition(ready, Hybrid._propose, problem, (it, hybrid), cap)

    def _next_attempt(self, problem: Problem, it: Iterate) -> tuple[Iterate, "Hybrid"]:
        it, restarts = self.restarts.begun(problem, it, self.at_noise)
        yes = jnp.ones_like(self.opening)
        return it, self.replace(
            restarts=restarts, region=self.region.replace(moved=yes), opening=yes, at_noise=~yes
        )

    def _restarted(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Hybrid"]:
        it, restarts = self.restarts.arrived(it, trial)
        return it, self.replace(restarts=restarts)

    def _rebuilt(
        self, problem: Problem, it: Iterate, matrix: Any, adopted: Array | None
    ) -> tuple[Iterate, "Hybrid"]:
        """Start afresh from the Newton step."""
        local, rescaled = self.local, self.opening
        if isinstance(local, NewtonKrylov):
            it, accurate = local.solved(it)
        else:
            manners = (self.attempts.equilibrates(self.attempt, m) for m in ("readily", "always"))
            it, local, rescaled = local.rebuilt(problem, it, matrix, self.opening, *manners)
            accurate, rescaled = jnp.ones_like(self.opening), rescaled | self.opening
        x, direction = it.point.x, it.approximation.direction
        merit, size, full, extent = norms(local.weighted(it.point.f), x, direction, local.scaled(x))
        unbounded = rescaled | self.attempts.is_undamped(self.attempt)
        # From a shrunk start, a long step would land on the plateau again.
        wary = self.opening & self.attempts.starts_at(self.attempt, "shrunk") & (extent > 0)
        radius = jnp.where(wary, extent, jnp.where(unbounded, jnp.inf, self.region.radius))
        region = Region.new(radius, merit)
        if adopted is not None:
            region, accurate = region.replace(moved=adopted), accurate & ~adopted
        full = jnp.where(accurate, full, jnp.inf)
        # New weights change the merit, but neither its past gains nor the lack of them.
        factor = jnp.where(rescaled, merit / nonzero(self.merit), 1)
        progress = self.progress.replace(reference=factor * self.progress.reference)
        if (window := self.extrapolation) is not None:
            window = window.replace(merit=factor * window.merit)
            window = select(self.opening, Extrapolation.at(it.point.x, merit), window)
        at_noise = accurate & stopping.at_noise_level(problem, it)
        if not isinstance(local, NewtonKrylov) and it.monitor is not None:
            at_noise &= ~local.has_flat_equation(problem)
        hybrid = self.replace(
            local=local,
            region=region,
            merit=merit,
            progress=select(self.opening, Progress.new(merit), progress),
            extrapolation=window,
            at_noise=at_noise,
        )
        it = stopping.observe(problem, it.entering(Phase.REGION_STEP), size, full)
        # Noise spoils the updates, so only now does the direction tell how near a root is.
        stalled = hybrid.progress.idle % 2 == 1
        return stopping.last_chance(problem, it, stalled, size, full, Cause.STALLED), hybrid

    def _propose(self, problem: Problem, it: Iterate, cap: Array) -> tuple[Iterate, "Hybrid"]:
        curved = self.attempts.is_curved(self.attempt)
        step, length, full = self.local.step(
            problem, it, self.region.radius, cap, self.merit, curved
        )
        it = it.asking(Phase.REGION_TRIAL, it.towards(problem, step))
        hybrid = self.replace(length=length, fraction=length / nonzero(full))
        if self.extrapolation is None:
            return it, hybrid
        x, price = it.point.x, problem.plan.price(len(step))
        strides = self.extrapolation.reviewed(x, it.approximation.direction, self.merit, price)
        query = jnp.where(strides.active, strides.target(problem, x)[0], it.query)
        it = it.replace(query=query).entering(Phase.STRIDE, strides.active)
        known = self.restarts.is_lost(it) & strides.is_first & strides.heads_for(x, it.best.x)
        return it.entering(Phase.STUCK, known), hybrid.replace(extrapolation=strides)

    def _strode(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Hybrid"]:
        """Keep a stride that gains without passing a root. One that nothing ends is a runaway."""
        assert self.extrapolation is not None
        before, after = self.local.weighted(it.point.f), self.local.weighted(trial.f)
        merit = safe_norm(after)
        accepted = (merit < self.merit) & (dot(before / self.merit, after) >= 0)
        runaway = self.extrapolation.target(problem, it.point.x)[1]
        it = it.moved(trial, accepted).stepped(accepted.astype(merit.dtype), jnp.ones_like(merit))
        merit = jnp.where(accepted, merit, self.merit)
        strides = self.extrapolation.after(accepted, it.point.x, merit)
        # The first stride is the only one that can fail with x where B was learned.
        renew = ~strides.active & ~self.extrapolation.is_first
        it = it.entering(Phase.REGION_STEP).entering(Phase.REBUILD, renew)
        vanished = it.replace(approximation=it.approximation.replace(direction=0 * trial.f))
        it = select(merit == 0, stopping.observe(problem, vanished, merit, merit), it)
        region = self.region.replace(
            moved=self.region.moved | accepted,
            radius=jnp.where(accepted, jnp.inf, self.region.radius),
        )
        return it.entering(Phase.STUCK, runaway), self.replace(
            extrapolation=strides,
            restarts=self.restarts.faded(runaway, it.point.norm),
            region=region,
            merit=merit,
        )

    def _judged(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Hybrid"]:
        """Accept or reject a trial, learn from it, and adjust the region."""
        local, region, before, s = self.local, self.region, it.point, trial.x - it.point.x
        predicted = local.predict(problem, it, s)
        merit, promised, taken, size_before, size_after, extent, start = norms(
            local.weighted(trial.f),
            local.weighted(predicted),
            local.scaled(s),
            before.x,
            trial.x,
            local.scaled(before.x),
            local.scaled(it.start.x),
        )
        quality = _quality(self.merit, merit, promised)
        if not isinstance(local, NewtonKrylov):
            pair = local.secant_pair(problem, it, trial)
            # The natural monotonicity test can cycle, so later attempts go by the merit alone.
            natural = pair.contracts(self.fraction == 1) & (self.attempt == 0)
            quality = jnp.where(natural, jnp.maximum(quality, GOOD), quality)
        wild = ~(merit < BLOW_UP * self.merit)
        # Noise in large equations hides the progress of small ones, so |F| cannot judge this step.
        polish = region.fresh & self.at_noise & ~wild
        undamped = self.attempts.is_undamped(self.attempt)
        accepted = (quality > SUFFICIENT) | polish | (undamped & (trial.norm < jnp.inf))
        accepted &= taken > 0

        # A step that taught B nothing is no reason for a new Jacobian, so it only shrinks.
        length, size = self.length, jnp.where(accepted, size_after, size_before)
        extent = jnp.maximum(extent, start)
        least = problem.plan.eps * nonzero(extent)
        overshot = ~accepted & (length > least)
        if not isinstance(local, NewtonKrylov):
            far = (length > _FAR * extent) & (extent > 0)
            it, local, theta = local.learn(it, pair, accepted, ~(wild | far), trial.f - predicted)
            overshot &= (wild | far) & region.fresh
            spent, full = accepted & undamped, norm(it.approximation.direction)
        else:
            region, theta = region.replace(radius=length), jnp.ones_like(merit)
            spent, full = accepted, jnp.full_like(merit, jnp.inf)
        it = it.moved(trial, accepted)
        it = it.stepped(jnp.where(accepted, self.fraction, 0), theta)
        merit = jnp.where(accepted, merit, self.merit)
        region = region.after(
            length,
            quality,
            merit,
            accepted=accepted,
            overshot=overshot,
            size=jnp.where(extent > 0, extent, length),
        )
        window = self.extrapolation and self.extrapolation.counted(accepted)
        hybrid = self.replace(
            local=local,
            region=region,
            merit=merit,
            opening=jnp.zeros_like(spent),
            extrapolation=window,
        )
        leeway: Array | int = 0
        if isinstance(local, SparseDogleg):
            # Factors that gain nothing may lack entries, which only the updates can supply.
            spent, leeway = spent | local.is_full, 2 * self.progress.idle
        stale = spent | region.is_stale(problem.plan.price(len(s)), leeway)
        return hybrid._reviewed(problem, it, stale, size, full)

    def _reviewed(
        self, problem: Problem, it: Iterate, stale: Array, size: Array, full: Array
    ) -> tuple[Iterate, "Hybrid"]:
        """Replace a `stale` B, unless too many Jacobians in a row have brought no progress."""
        progress = select(stale, self.progress.after(self.merit), self.progress)
        patience = jnp.where(self.at_noise, _NOISY_PATIENCE, self.attempts.patience(self.attempt))
        idle = self.region.progress.idle > 0
        over = stale & (progress.idle >= patience)
        it = it.entering(Phase.REGION_STEP).entering(Phase.REBUILD, stale)
        it = stopping.observe(problem, it.entering(Phase.STUCK, over), size, full, idle)
        return it, self.replace(progress=progress)


def _quality(before: Array, actual: Array, predicted: Array) -> Array:
    """Return the actual reduction of the squared merit over the predicted one, or -1."""
    gained, promised = 1 - (actual / before) ** 2, 1 - (predicted / before) ** 2
    return jnp.where((promised > 0) & (gained > -jnp.inf), gained / promised, -1)
