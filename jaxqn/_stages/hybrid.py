"""The trust-region stage: Powell's hybrid method, run as a sequence of attempts."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core import stopping
from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import BLOW_UP
from jaxqn._linalg.vectors import nonzero, norm, norms
from jaxqn._plumbing.pytree import Record, select, static
from jaxqn._stages.attempts import Attempts
from jaxqn._stages.dogleg import Dogleg
from jaxqn._stages.newton_krylov import NewtonKrylov
from jaxqn._stages.progress import SUFFICIENT, Progress
from jaxqn._stages.region import GOOD, Region

# Jacobians in a row without progress that end an attempt whose Newton step is at noise level.
_NOISY_PATIENCE = 2


class Hybrid(Record):
    """Jacobians, steps on their updates, and new attempts when those stall.

    Attributes:
        attempt: The number of the attempt; -1 before the first.
        opening: Whether the attempt has yet to take a step.
        merit: The weighted norm of F at the iterate.
        progress: Counts Jacobians.
        newton_length: The length of the last Newton step, or infinity if it was inaccurate.
        at_noise: Whether that step was at the level of noise.
        valley: The quasi-Newton step where the first attempt stalled.
        length: The length of the step on trial.
        fraction: That, as a fraction of the full step.
    """

    local: Dogleg | NewtonKrylov
    region: Region
    attempt: Array
    opening: Array
    merit: Array
    progress: Progress
    newton_length: Array
    at_noise: Array
    valley: Array
    length: Array
    fraction: Array
    attempts: Attempts = static()

    @staticmethod
    def blank(problem: Problem, x: Array, attempts: Attempts) -> "Hybrid":
        unknown = jnp.full((), jnp.inf, x.dtype)
        local = NewtonKrylov if problem.plan.storage == "limited" else Dogleg
        return Hybrid(
            local=local.blank(problem, x),
            region=Region.new(unknown, unknown),
            attempt=jnp.int32(-1),
            opening=jnp.bool_(True),
            merit=unknown,
            progress=Progress.new(unknown),
            newton_length=unknown,
            at_noise=jnp.bool_(False),
            valley=jnp.zeros_like(x),
            length=unknown,
            fraction=unknown,
            attempts=attempts,
        )

    @property
    def has_stepped(self) -> Array:
        return (self.attempt > 0) | ~self.opening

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
        attempt, yes = self.attempt + 1, jnp.ones_like(self.opening)
        valley = jnp.where(attempt == 1, it.approximation.direction, self.valley)
        it = self.attempts.begin(problem, it, attempt, valley)
        # No other start can beat the noise, but an exact zero on a plateau is no root at all.
        limit = self.at_noise & (it.best.norm > 0)
        it = stopping.give_up(it, limit | (attempt >= len(self.attempts.rows)), limit)
        return it, self.replace(
            valley=valley,
            region=self.region.replace(moved=yes),
            attempt=attempt,
            opening=yes,
            at_noise=~yes,
        )

    def _restarted(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Hybrid"]:
        it = it.replace(point=trial).entering(Phase.STUCK)
        return it.entering(Phase.REBUILD, trial.norm < jnp.inf), self

    def _rebuilt(
        self, problem: Problem, it: Iterate, matrix: Array, adopted: Array | None
    ) -> tuple[Iterate, "Hybrid"]:
        """Start afresh from the Newton step."""
        local = self.local
        if isinstance(local, NewtonKrylov):
            it, accurate = local.solved(it)
        else:
            equilibrate = self.attempts.equilibrates(self.attempt)
            it, local = local.rebuilt(it, matrix, self.opening, equilibrate)
            accurate = jnp.ones_like(self.opening)
        merit, size, full = norms(
            local.weighted(it.point.f), it.point.x, it.approximation.direction
        )
        unbounded = self.opening | self.attempts.is_undamped(self.attempt)
        region = Region.new(jnp.where(unbounded, jnp.inf, self.region.radius), merit)
        if adopted is not None:
            region, accurate = region.replace(moved=adopted), accurate & ~adopted
        full = jnp.where(accurate, full, jnp.inf)
        hybrid = self.replace(
            local=local,
            region=region,
            merit=merit,
            progress=select(self.opening, Progress.new(merit), self.progress),
            newton_length=full,
            at_noise=accurate & stopping.at_noise_level(problem, it),
        )
        it = stopping.observe(problem, it.entering(Phase.REGION_STEP), size, full, fresh=True)
        return it, hybrid

    def _propose(self, problem: Problem, it: Iterate, cap: Array) -> tuple[Iterate, "Hybrid"]:
        step, length, full = self.local.step(problem, it, self.region.radius, cap, self.merit)
        it = it.asking(Phase.REGION_TRIAL, problem.move(it.point.x, step))
        return it, self.replace(length=length, fraction=length / nonzero(full))

    def _judged(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Hybrid"]:
        """Accept or reject a trial, learn from it, and adjust the region."""
        local, region, before, s = self.local, self.region, it.point, trial.x - it.point.x
        predicted = local.predict(it, s)
        merit, promised, taken, size_before, size_after = norms(
            local.weighted(trial.f), local.weighted(predicted), s, before.x, trial.x
        )
        quality = _quality(self.merit, merit, promised)
        if isinstance(local, Dogleg):
            pair = local.secant_pair(problem, it, trial)
            # The natural monotonicity test can cycle, so later attempts go by the merit alone.
            natural = pair.contracts(self.fraction == 1) & (self.attempt == 0)
            quality = jnp.where(natural, jnp.maximum(quality, GOOD), quality)
        wild = ~(trial.norm < BLOW_UP * before.norm)
        # Noise in large equations hides the progress of small ones, so |F| cannot judge this step.
        polish = region.fresh & self.at_noise & ~wild
        undamped = self.attempts.is_undamped(self.attempt)
        accepted = (quality > SUFFICIENT) | polish | (undamped & (trial.norm < jnp.inf))
        accepted &= taken > 0

        # A step that taught B nothing is no reason for a new Jacobian, so it only shrinks.
        length, size = self.length, jnp.where(accepted, size_after, size_before)
        least = problem.plan.eps * nonzero(jnp.maximum(size_before, it.start_size))
        overshot = ~accepted & (length > least)
        if isinstance(local, Dogleg):
            it, local, theta = local.learn(it, pair, accepted, trial.f - predicted)
            overshot &= wild & region.fresh
            spent, full = accepted & undamped, norm(it.approximation.direction)
        else:
            region, theta = region.replace(radius=length), jnp.ones_like(merit)
            spent, full = accepted, jnp.full_like(merit, jnp.inf)
        it = it.replace(point=select(accepted, trial, before))
        it = it.stepped(jnp.where(accepted, self.fraction, 0), theta)
        merit = jnp.where(accepted, merit, self.merit)
        region = region.after(length, quality, merit, accepted=accepted, overshot=overshot)
        hybrid = self.replace(
            local=local, region=region, merit=merit, opening=jnp.zeros_like(spent)
        )
        return hybrid._reviewed(problem, it, spent | region.is_stale(len(s)), size, full)

    def _reviewed(
        self, problem: Problem, it: Iterate, stale: Array, size: Array, full: Array
    ) -> tuple[Iterate, "Hybrid"]:
        """Replace a `stale` B, unless too many Jacobians in a row have brought no progress."""
        progress = select(stale, self.progress.after(self.merit), self.progress)
        patience = jnp.where(self.at_noise, _NOISY_PATIENCE, self.attempts.patience(self.attempt))
        over = stale & (progress.idle >= patience)
        it = it.entering(Phase.REGION_STEP).entering(Phase.REBUILD, stale)
        it = stopping.observe(problem, it.entering(Phase.STUCK, over), size, full)
        it = stopping.last_chance(problem, it, over, size, self.newton_length)
        return it, self.replace(progress=progress)


def _quality(before: Array, actual: Array, predicted: Array) -> Array:
    """Return the actual reduction of the squared merit over the predicted one, or -1."""
    gained, promised = 1 - (actual / before) ** 2, 1 - (predicted / before) ** 2
    return jnp.where((promised > 0) & (gained > -jnp.inf), gained / promised, -1)
