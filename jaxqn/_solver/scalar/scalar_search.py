"""The first stage of `Auto` for one unknown: an `BracketSearch`, as a `Search`."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import compute_if_needed
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.scalar.bracketing import BracketSearch, Sample
from jaxqn._solver.scalar.dekker import secant_step
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import STEP_CAP, first_radius
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RESIDUAL_REDUCTION

# The share of a Newton step over which a slope at x0 is taken to hold.
_BEHIND = 1e-3


class ScalarSearch(Record):
    """It leaves a root without a change of sign to the fallback, and so a way round a pole."""

    interval: BracketSearch

    @staticmethod
    def blank(x: Array, plan: Plan) -> "ScalarSearch":
        return ScalarSearch(BracketSearch.opened(Sample(x[0], x[0]), x[0], (x[0], x[0]), plan.eps))

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScalarSearch"]:
        start, full = Sample(it.point.x[0], it.point.f[0]), it.approximation.direction[0]
        length = jnp.minimum(jnp.abs(full), first_radius(jnp.abs(full), jnp.abs(start.x)))
        informed, plan = it.approximation.informed, problem.plan
        step = jnp.where(informed, jnp.sign(full) * length, one_if_zero(start.x) / 2)
        interval = BracketSearch.opened(start, step, _bounds(problem, start.x), plan.eps)
        if plan.first_model in ("probe", "jacobian") and not plan.warm:
            # The slope is a true one, and counts as a sample a little way uphill.
            behind = Sample(start.x - _BEHIND * full, (1 + _BEHIND) * start.f)
            interval = select(informed, interval.replace(b=behind, run=-full / start.f), interval)
        return it.entering(Phase.SEARCH_STEP), ScalarSearch(interval)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        asked = it.asking(Phase.SEARCH_TRIAL, self.interval.query[None])
        return select(allowed & it.at(Phase.SEARCH_STEP), asked, it), self

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        old, exact = self.interval, problem.atol is not None
        f, bounds, one = trial.f[0], _bounds(problem, old.query), jnp.ones_like(trial.norm)

        def carefully() -> tuple[BracketSearch, Array]:
            new = old.told(f, bounds, exact)
            return new, _phase_after(problem, new)

        new, usable = secant_step(old, f, bounds, exact)
        phase = jnp.where(new.status < 0, it.phase, new.status)
        new, phase = compute_if_needed(active & ~usable, carefully, (new, phase))
        x = it.point.x[0]
        moves = (new.held & (x != new.a.x) & (x != new.b.x)) | (new.best.x == old.query)
        it, known, shows = it.moved(trial, moves), it.approximation, jnp.isfinite(new.run)
        known = known.replace(
            model=select(shows, DenseInverse(new.run[None, None]), known.model),
            informed=known.informed | shows,
            direction=new.query[None] - it.point.x,
        )
        it = it.replace(phase=phase, approximation=known, query=new.query[None])
        it = it.replace(best=select(it.running, it.best, it.point))
        return it.stepped(moves * one, one), ScalarSearch(new)


def _phase_after(problem: Problem, interval: BracketSearch) -> Array:
    """Return the status of the search where it is the last word, and else who goes on."""
    a, b, status, limits = interval.a, interval.b, interval.status, interval.limits
    # Noise makes small jumps, which the root test can tell from one that is meant.
    noise = interval.shrinking.rounding * (limits.noise / limits.jump)
    ends = (status == int(Status.JUMP)) & (jnp.abs(a.f - b.f) > noise)
    ends |= (status == int(Status.SUCCESS)) | (status == int(Status.PRECISION_LIMIT))
    stuck = status >= 0
    if problem.strategy._attempts:
        stuck |= interval.looks_out & (a.f != 0) & _touches(interval)
    else:
        ends |= stuck & (status != int(Status.NO_SIGN_CHANGE))
    phase = jnp.where(stuck, int(Phase.STUCK), int(Phase.SEARCH_TRIAL))
    return jnp.where(ends, status, phase.astype(status.dtype))


def _touches(interval: BracketSearch) -> Array:
    """Whether |F| has all but vanished near x0, so that a root further out is not the one meant."""
    a, start = interval.a, interval.start
    near = (jnp.abs(a.x - start.x) < STEP_CAP * jnp.abs(start.x)) | (start.x == 0)
    return near & (RESIDUAL_REDUCTION * jnp.abs(a.f) < jnp.abs(start.f))


def _bounds(problem: Problem, like: Array) -> tuple[Array, Array]:
    if problem.bounds is None:
        return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
    return problem.bounds[0][0], problem.bounds[1][0]
