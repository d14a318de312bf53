"""The trust-region stage: Powell's hybrid method, run as a sequence of attempts."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.control import repeat, when
from jaxqn._kernels.pytree import Record, select
from jaxqn._kernels.vectors import nonzero, norm
from jaxqn._loop import stopping
from jaxqn._loop.carry import Carry, Phase
from jaxqn._loop.driver import Ready, Stage
from jaxqn._loop.learning import BLOW_UP
from jaxqn._loop.problem import Problem
from jaxqn._models.dense import Dense
from jaxqn._strategies.attempts import Attempts
from jaxqn._strategies.dogleg import Dogleg
from jaxqn._strategies.newton_krylov import NewtonKrylov
from jaxqn._strategies.progress import SUFFICIENT, Progress
from jaxqn._strategies.region import GOOD, Region

# Jacobians in a row without progress that end an attempt whose Newton step is at noise level.
_NOISY_PATIENCE = 2


class Recovery(Record):
    """The state of the stage.

    Attributes:
        attempt: The number of the attempt; -1 before the first.
        opening: Whether the attempt has yet to take a step.
        merit: The weighted norm of F at the iterate.
        progress: Counts Jacobians.
        newton_length: The length of the last Newton step, or infinity if it was inaccurate.
        at_noise: Whether that step was at the level of noise.
        valley: The quasi-Newton step where the first attempt stalled.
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

    def release(self, carry: Carry) -> Carry:
        """Leave the carry, handing it the inverse if it has room for one."""
        if isinstance(carry.model, Dense) and isinstance(self.local, Dogleg):
            built = (self.attempt > 0) | ~self.opening
            model = select(built, self.local.model, carry.model)
            carry = carry.replace(model=model, informed=carry.informed | built)
        return carry.replace(recovery=None)


class Recover(Stage):
    """Jacobians, steps on their updates, and new attempts when those stall."""

    needs_one_pass = False

    def __init__(self, attempts: Attempts, cap: ArrayLike, adopt: bool) -> None:
        """`cap` limits a first step. With `adopt`, the first B is any that the carry knows."""
        self.attempts, self.cap, self.adopt = attempts, cap, adopt

    def owns(self, carry: Carry) -> Array:
        return ~carry.in_phase(Phase.SEARCH)

    def equip(self, problem: Problem, carry: Carry) -> Carry:
        unknown = jnp.full_like(carry.point.norm, jnp.inf)
        model = NewtonKrylov if problem.plan.storage == "limited" else Dogleg
        recovery = Recovery(
            local=model.empty(carry.point.x),
            region=Region.new(unknown, unknown),
            attempt=jnp.int32(-1),
            opening=jnp.bool_(True),
            merit=unknown,
            progress=Progress.new(unknown),
            newton_length=unknown,
            at_noise=jnp.bool_(False),
            valley=jnp.zeros_like(carry.point.x),
        )
        return carry.replace(recovery=recovery)

    def advance(self, problem: Problem, carry: Carry, ready: Ready) -> Carry:
        def due(carry: Carry, phase: Phase) -> Array:
            return ready(carry) & carry.in_phase(phase)

        carry = when(due(carry, Phase.STUCK), lambda c: self.next_attempt(problem, c), carry)
        carry = when(due(carry, Phase.REBUILD), lambda c: self.rebuild(problem, c), carry)
        return repeat(lambda c: due(c, Phase.TRUST), lambda c: self.step(problem, c), carry)

    def next_attempt(self, problem: Problem, carry: Carry) -> Carry:
        recovery = carry.recovery
        attempt = recovery.attempt + 1
        # No other start can beat the noise, but an exact zero on a plateau is no root at all.
        limit = recovery.at_noise & (carry.ledger.best.norm > 0)
        carry = stopping.give_up(carry, limit | (attempt >= len(self.attempts)), limit)
        valley = jnp.where(attempt == 1, carry.direction, recovery.valley)
        carry = self.attempts.begin(problem, carry, attempt, valley)
        recovery = recovery.replace(
            valley=valley,
            region=recovery.region.replace(moved=jnp.bool_(True)),
            attempt=attempt,
            opening=jnp.bool_(True),
            at_noise=jnp.bool_(False),
        )
        return carry.replace(recovery=recovery).entering(Phase.REBUILD, carry.point.norm < jnp.inf)

    def rebuild(self, problem: Problem, carry: Carry) -> Carry:
        recovery = carry.recovery
        opening, region = recovery.opening, recovery.region
        given = carry.informed & (carry.num_steps == 0) if self.adopt else None
        carry, local, accurate = recovery.local.rebuild(problem, carry, region.moved, given)
        weighted = local.weighted(carry, self.attempts.equilibrates(recovery.attempt))
        local = select(opening, weighted, local)
        merit = local.merit(carry.point.f)
        unbounded = opening | self.attempts.is_undamped(recovery.attempt)
        region = Region.new(jnp.where(unbounded, jnp.inf, region.radius), merit)
        if given is not None:
            region, accurate = region.replace(moved=given), accurate & ~given
        recovery = recovery.replace(
            local=local,
            region=region,
            merit=merit,
            progress=select(opening, Progress.new(merit), recovery.progress),
            newton_length=jnp.where(accurate, norm(carry.direction), jnp.inf),
            at_noise=accurate & stopping.at_noise_level(problem, carry),
        )
        carry = carry.replace(recovery=recovery).entering(Phase.TRUST)
        return select(accurate, stopping.observe(problem, carry, fresh=True), carry)

    def step(self, problem: Problem, carry: Carry) -> Carry:
        recovery, before = carry.recovery, carry.point
        local, region = recovery.local, recovery.region
        size = jnp.maximum(norm(before.x), norm(carry.start.x))
        step, length = local.step(problem, carry, region.radius, self.cap, size)
        ledger, trial = problem.evaluate(carry.ledger, problem.move(before.x, step))
        carry, s = carry.replace(ledger=ledger), trial.x - before.x
        fraction = length / nonzero(norm(carry.direction))

        merit = local.merit(trial.f)
        quality = _quality(recovery.merit, merit, local.merit(local.predict(carry, s)))
        # The natural monotonicity test can cycle, so later attempts go by the merit alone.
        natural = local.contracts(problem, carry, trial, fraction == 1) & (recovery.attempt == 0)
        quality = jnp.where(natural, jnp.maximum(quality, GOOD), quality)
        wild = ~(trial.norm < BLOW_UP * before.norm)
        # Noise in large equations hides the progress of small ones, so |F| cannot judge this step.
        polish = region.fresh & recovery.at_noise & ~wild
        undamped = self.attempts.is_undamped(recovery.attempt)
        accepted = (quality > SUFFICIENT) | polish | (undamped & (trial.norm < jnp.inf))
        accepted &= norm(s) > 0
        carry, local, theta = local.learn(problem, carry, trial, accepted)
        carry = carry.stepped(jnp.where(accepted, fraction, 0), theta)

        # A step that taught B nothing is no reason for a new Jacobian, so it only shrinks.
        overshot = ~accepted & (wild & region.fresh if local.learns else True)
        overshot &= length > problem.plan.eps * nonzero(size)
        if not local.learns:
            region = region.replace(radius=length)
        merit = jnp.where(accepted, merit, recovery.merit)
        region = region.after(length, quality, merit, accepted=accepted, overshot=overshot)
        stale = region.is_stale(s.size) | (accepted & (undamped if local.learns else True))
        recovery = recovery.replace(
            local=local, region=region, merit=merit, opening=jnp.bool_(False)
        )
        carry = carry.replace(recovery=recovery)
        carry = stopping.observe(problem, carry) if local.learns else stopping.note(carry)
        return select(stale, self.review(problem, carry), carry)

    def review(self, problem: Problem, carry: Carry) -> Carry:
        """Order a new Jacobian, unless too many in a row have brought no progress."""
        recovery = carry.recovery
        progress = recovery.progress.after(recovery.merit)
        patience = self.attempts.patience(recovery.attempt)
        over = progress.idle >= jnp.where(recovery.at_noise, _NOISY_PATIENCE, patience)
        carry = carry.replace(recovery=recovery.replace(progress=progress))
        carry = carry.entering(Phase.REBUILD).entering(Phase.STUCK, over)
        return stopping.stuck(problem, carry, over, recovery.newton_length)


def _quality(before: Array, actual: Array, predicted: Array) -> Array:
    """Return the actual reduction of the squared merit over the predicted one, or -1."""
    gained, promised = 1 - (actual / before) ** 2, 1 - (predicted / before) ** 2
    return jnp.where((promised > 0) & (gained > -jnp.inf), gained / promised, -1)
