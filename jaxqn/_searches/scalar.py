"""The first stage of `Auto` for one unknown: an `Interval`, as a `Search`."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.pytree import Record, select
from jaxqn._core.iterate import Iterate
from jaxqn._core.limits import FALL
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Plan, Point, Problem
from jaxqn._core.progress import STEP_CAP, first_radius
from jaxqn._core.status import Status
from jaxqn._linalg.vectors import nonzero
from jaxqn._models.dense import Dense
from jaxqn._searches.interval import Interval, Sample

# The share of a Newton step over which a slope at x0 is taken to hold.
_BEHIND = 1e-3


class ScalarSearch(Record):
    """It leaves a root without a change of sign to the fallback, and so a way round a pole."""

    interval: Interval

    @staticmethod
    def blank(x: Array, plan: Plan) -> "ScalarSearch":
        return ScalarSearch(Interval.opened(Sample(x[0], x[0]), x[0], (x[0], x[0]), plan.eps))

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScalarSearch"]:
        start, full = Sample(it.point.x[0], it.point.f[0]), it.approximation.direction[0]
        length = jnp.minimum(jnp.abs(full), first_radius(jnp.abs(full), jnp.abs(start.x)))
        informed, plan = it.approximation.informed, problem.plan
        step = jnp.where(informed, jnp.sign(full) * length, nonzero(start.x) / 2)
        interval = Interval.opened(start, step, _bounds(problem, start.x), plan.eps)
        if plan.first_model in ("probe", "jacobian") and not plan.warm:
            # The slope is a true one, and counts as a sample a little way uphill.
            behind = Sample(start.x - _BEHIND * full, (1 + _BEHIND) * start.f)
            interval = interval.replace(b=select(informed, behind, interval.b))
        return it.entering(Phase.SEARCH_STEP), ScalarSearch(interval)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        asked = it.asking(Phase.SEARCH_TRIAL, self.interval.query[None])
        return select(allowed & it.at(Phase.SEARCH_STEP), asked, it), self

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        old = self.interval
        new = old.told(trial.f[0], _bounds(problem, old.query), exact=problem.atol is not None)
        a, b, x = new.a, new.b, it.point.x[0]
        left = new.held & (x != a.x) & (x != b.x)
        moves = left | (new.best.x == old.query)
        it = it.moved(trial, moves)
        # B is the slope of the last chord that is long enough to show one.
        known, inverse = it.approximation, (a.x - b.x) / (a.f - b.f)
        shows = (jnp.abs(a.x - b.x) > new.limits.jump * jnp.abs(a.x)) & jnp.isfinite(inverse)
        model = select(shows & (inverse != 0), Dense(inverse[None, None]), known.model)
        known = known.replace(model=model, informed=known.informed | shows)
        known = known.replace(direction=new.query[None] - it.point.x)
        one = jnp.ones_like(x)
        it = it.replace(approximation=known, query=new.query[None]).stepped(moves * one, one)

        # Noise makes small jumps, which the root test can tell from one that is meant.
        noise = new.shrinking.rounding * (new.limits.noise / new.limits.jump)
        jumps = (new.status == int(Status.JUMP)) & (jnp.abs(a.f - b.f) > noise)
        found = (new.status == int(Status.SUCCESS)) | (new.status == int(Status.PRECISION_LIMIT))
        ends = found | jumps
        stuck = new.status >= 0
        if problem.strategy._attempts:
            stuck |= new.looks_out & (a.f != 0) & _touches(new)
        else:
            ends |= stuck & (new.status != int(Status.NO_SIGN_CHANGE))
        it = it.entering(Phase.STUCK, stuck)
        ended = it.replace(phase=new.status, best=it.point)
        return select(ends, ended, it), ScalarSearch(new)


def _touches(interval: Interval) -> Array:
    """Whether |F| has all but vanished near x0, so that a root further out is not the one meant."""
    a, start = interval.a, interval.start
    near = (jnp.abs(a.x - start.x) < STEP_CAP * jnp.abs(start.x)) | (start.x == 0)
    return near & (FALL * jnp.abs(a.f) < jnp.abs(start.f))


def _bounds(problem: Problem, like: Array) -> tuple[Array, Array]:
    if problem.bounds is None:
        return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
    return problem.bounds[0][0], problem.bounds[1][0]
