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
from jaxqn._loop.problem import Point, Problem
from jaxqn._models.dense import Dense
from jaxqn._strategies.attempts import Attempts
from jaxqn._strategies.dogleg import Dogleg
from jaxqn._strategies.newton_krylov import NewtonKrylov
from jaxqn._strategies.search import PROGRESS, SUFFICIENT

# MINPACK's thresholds for the ratio of actual to predicted reduction, and its rule that two poor
# steps in a row call for a new Jacobian.
_POOR, _GOOD, _POOR_STEPS = 0.1, 0.5, 2
# Jacobians in a row without progress that end an attempt whose Newton step is at noise level.
_NOISY_PATIENCE = 2


class Region(Record):
    """The trust region and the record of the steps since the last Jacobian."""

    radius: Array
    poor: Array
    good: Array
    idle: Array
    reference: Array
    moved: Array


class Recovery(Record):
    """The state of the stage.

    Attributes:
        attempt: The number of the attempt; -1 before the first.
        opening: Whether the attempt has yet to take a step.
        reference: The merit at the last Jacobian that came with progress.
        fruitless: The Jacobians since then.
        newton_length: The length of the last Newton step, or infinity if it was inaccurate.
        at_noise: Whether that step was at the level of noise.
    """

    local: Dogleg | NewtonKrylov
    region: Region
    attempt: Array
    opening: Array
    reference: Array
    fruitless: Array
    newton_length: Array
    at_noise: Array

    def release(self, carry: Carry) -> Carry:
        """Leave the carry, handing it the inverse if it has room for one."""
        if isinstance(carry.model, Dense) and isinstance(self.local, Dogleg):
            built = (self.attempt > 0) | ~self.opening
            model = select(built, self.local.model, carry.model)
            carry = carry.replace(model=model, informed=carry.informed | built)
        return carry.replace(recovery=None)


class Recover(Stage):
    needs_one_pass = False

    def __init__(self, attempts: Attempts, radius: ArrayLike, adopt: bool) -> None:
        """With `adopt`, the first B is the model of the carry, if that knows anything."""
        self.attempts, self.radius, self.adopt = attempts, radius, adopt

    def owns(self, carry: Carry) -> Array:
        return ~carry.in_phase(Phase.SEARCH)

    def equip(self, problem: Problem, carry: Carry) -> Carry:
        x, zero, unknown = carry.point.x, jnp.int32(0), jnp.full_like(carry.point.norm, jnp.inf)
        recovery = Recovery(
            local=(NewtonKrylov if problem.plan.storage == "limited" else Dogleg).empty(x),
            region=_new_region(unknown, unknown),
            attempt=jnp.int32(-1),
            opening=jnp.bool_(True),
            reference=unknown,
            fruitless=zero,
            newton_length=unknown,
            at_noise=jnp.bool_(False),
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
        carry = self.attempts.begin(problem, carry, attempt)
        recovery = recovery.replace(
            region=recovery.region.replace(moved=jnp.bool_(True)),
            attempt=attempt,
            opening=jnp.bool_(True),
            at_noise=jnp.bool_(False),
        )
        return carry.replace(recovery=recovery).entering(Phase.REBUILD, carry.point.norm < jnp.inf)

    def rebuild(self, problem: Problem, carry: Carry) -> Carry:
        recovery, x = carry.recovery, carry.point.x
        opening = recovery.opening
        given = carry.informed & (carry.num_steps == 0) if self.adopt else None
        carry, local, accurate = recovery.local.rebuild(
            problem, carry, recovery.region.moved, given
        )
        local = select(
            opening, local.weighted(x, self.attempts.equilibrates(recovery.attempt)), local
        )
        # The Cauchy step supplies a scale where x is at or near the origin.
        size = jnp.maximum(norm(x), norm(carry.start.x))
        size = nonzero(jnp.maximum(size, local.cauchy(problem, carry)[1]))
        reset = opening | self.attempts.is_undamped(recovery.attempt)
        radius = jnp.where(reset, self.radius * size, recovery.region.radius)
        merit = local.merit(carry.point.f)
        region = _new_region(radius, merit)
        if given is not None:
            region, accurate = region.replace(moved=given), accurate & ~given
        recovery = recovery.replace(
            local=local,
            region=region,
            reference=jnp.where(opening, merit, recovery.reference),
            fruitless=jnp.where(opening, 0, recovery.fruitless),
            newton_length=jnp.where(accurate, norm(carry.direction), jnp.inf),
            at_noise=accurate & stopping.at_noise_level(problem, carry),
        )
        carry = carry.replace(recovery=recovery).entering(Phase.TRUST)
        return select(accurate, stopping.observe(problem, carry, fresh=True), carry)

    def step(self, problem: Problem, carry: Carry) -> Carry:
        recovery, before = carry.recovery, carry.point
        local, region = recovery.local, recovery.region
        step = local.step(problem, carry, region.radius)
        ledger, trial = problem.evaluate(carry.ledger, problem.move(before.x, step))
        carry = carry.replace(ledger=ledger)
        fraction = jnp.minimum(1, region.radius / nonzero(norm(carry.direction)))
        fresh = (region.poor == 0) & ~region.moved
        undamped = self.attempts.is_undamped(recovery.attempt)

        quality = _quality(local, carry, trial)
        natural = local.contracts(problem, carry, trial, fraction == 1)
        # That test can cycle, so later attempts go by the merit alone.
        trusted = natural & (recovery.attempt == 0)
        quality = jnp.where(trusted, jnp.maximum(quality, _GOOD), quality)
        wild = ~(trial.norm < BLOW_UP * before.norm)
        # Noise in large equations hides the progress of small ones, so |F| cannot judge this step.
        polish = fresh & recovery.at_noise & ~wild
        accepted = (quality > SUFFICIENT) | polish | (undamped & (trial.norm < jnp.inf))
        accepted &= jnp.any(trial.x != before.x)
        carry, local, theta = local.learn(problem, carry, trial, accepted)
        carry = carry.stepped(jnp.where(accepted, fraction, 0), theta)

        # A step that only overshot says nothing against a new Jacobian, so it just shrinks.
        size = jnp.maximum(norm(before.x), norm(carry.start.x))
        radius = jnp.where(recovery.opening | (not local.learns), norm(step), region.radius)
        overshot = ~accepted & (wild & fresh | (not local.learns))
        overshot &= norm(step) > problem.plan.eps * nonzero(size)
        region = _resized(region.replace(radius=radius), quality, norm(step), overshot)
        region = _with_progress(region, local.merit(carry.point.f), accepted)
        stale = (region.poor >= _POOR_STEPS) | (region.idle >= 5 + before.x.size // 2)
        stale |= accepted & (undamped | (not local.learns))
        recovery = recovery.replace(local=local, region=region, opening=jnp.bool_(False))
        carry = carry.replace(recovery=recovery)
        carry = stopping.observe(problem, carry) if local.learns else stopping.note(carry)
        return select(stale, self.review(problem, carry), carry)

    def review(self, problem: Problem, carry: Carry) -> Carry:
        """Order a new Jacobian, unless too many in a row have brought no progress."""
        recovery = carry.recovery
        merit = recovery.local.merit(carry.point.f)
        progress = merit < PROGRESS * recovery.reference
        recovery = recovery.replace(
            reference=jnp.where(progress, merit, recovery.reference),
            fruitless=jnp.where(progress, 0, recovery.fruitless + 1),
        )
        patience = self.attempts.patience(recovery.attempt)
        over = recovery.fruitless >= jnp.where(recovery.at_noise, _NOISY_PATIENCE, patience)
        carry = carry.replace(recovery=recovery).entering(Phase.REBUILD).entering(Phase.STUCK, over)
        return stopping.stuck(problem, carry, over, recovery.newton_length)


def _new_region(radius: Array, merit: Array) -> Region:
    zero = jnp.int32(0)
    return Region(
        radius=radius, poor=zero, good=zero, idle=zero, reference=merit, moved=jnp.bool_(False)
    )


def _quality(local: Dogleg | NewtonKrylov, carry: Carry, trial: Point) -> Array:
    """Return the actual reduction of the squared merit over the predicted one, or -1."""
    merit = local.merit(carry.point.f)
    actual = 1 - (local.merit(trial.f) / merit) ** 2
    predicted = 1 - (local.merit(local.predict(carry, trial.x - carry.point.x)) / merit) ** 2
    return jnp.where((predicted > 0) & (actual > -jnp.inf), actual / predicted, -1)


def _resized(region: Region, quality: Array, length: Array, overshot: Array) -> Region:
    """Apply MINPACK's rules for the radius."""
    poor = quality < _POOR
    good = jnp.where(poor, 0, region.good + 1)
    grown = jnp.where((quality >= _GOOD) | (good > 1), 2 * length, 0)
    radius = jnp.where(jnp.abs(quality - 1) < _POOR, 2 * length, jnp.maximum(region.radius, grown))
    radius = jnp.where(poor, 0.5 * region.radius, radius)
    return region.replace(
        radius=jnp.where(overshot, 0.25 * length, radius),
        poor=jnp.where(poor & ~overshot, region.poor + 1, 0),
        good=good,
        idle=jnp.where(overshot, region.idle, region.idle + 1),
    )


def _with_progress(region: Region, merit: Array, accepted: Array) -> Region:
    progress = merit < PROGRESS * region.reference
    return region.replace(
        idle=jnp.where(progress, 0, region.idle),
        reference=jnp.where(progress, merit, region.reference),
        moved=region.moved | accepted,
    )
