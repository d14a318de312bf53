"""The search of `bracket_search.py` as the first stage of `Auto`, for a system of one unknown.

What that search cannot settle goes on to the trust region and the root test: a root at which F only
touches zero, a noisy F, or a root that lies beyond a pole.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import compute_if_needed
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.scalar.bracket_search import Bounds, BracketSearch, Sample
from jaxqn._solver.scalar.dekker import secant_step
from jaxqn._solver.scalar.safeguarded_step import safeguarded_step
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import STEP_CAP, first_radius
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RESIDUAL_REDUCTION

# A known slope at x₀ is turned into a second sample, this share of a Newton step uphill.
_UPHILL = 1e-3


class ScalarSearch(Record):
    """A `Search` that translates between the solver's iterate and a `BracketSearch`."""

    bracket_search: BracketSearch

    @staticmethod
    def placeholder(x: Array, plan: Plan) -> "ScalarSearch":
        return ScalarSearch(BracketSearch.begin(Sample(x[0], x[0]), x[0], (x[0], x[0]), plan.eps))

    def begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScalarSearch"]:
        """Start with the Newton step of B₀ or, if F has shown no slope, with a step of x₀ / 2."""
        start, newton, plan = Sample(it.point.x[0], it.point.f[0]), it.direction[0], problem.plan
        length = jnp.minimum(jnp.abs(newton), first_radius(jnp.abs(newton), jnp.abs(start.x)))
        has_slope = it.approximation.initialised
        step = jnp.where(has_slope, jnp.sign(newton) * length, one_if_zero(start.x) / 2)
        search = BracketSearch.begin(start, step, _scalar_bounds(problem, start.x), plan.eps)
        if plan.first_model in ("probe", "jacobian") and not plan.warm_started:
            uphill = Sample(start.x - _UPHILL * newton, (1 + _UPHILL) * start.f)
            with_slope = search.replace(b=uphill, inverse_slope=-newton / start.f)
            search = select(has_slope, with_slope, search)
        return it.enter(Phase.SEARCH_STEP), ScalarSearch(search)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        requested = it.request(Phase.SEARCH_TRIAL, self.bracket_search.query[None])
        return select(allowed & it.at(Phase.SEARCH_STEP), requested, it), self

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "ScalarSearch"]:
        old, has_atol = self.bracket_search, problem.atol is not None
        f, bounds, one = trial.f[0], _scalar_bounds(problem, old.query), jnp.ones_like(trial.norm)

        def take_safeguarded_step() -> tuple[BracketSearch, Array]:
            new = safeguarded_step(old, f, bounds, has_atol)
            return new, _next_phase(problem, new)

        new, usable = secant_step(old, f, bounds, has_atol)
        phase = jnp.where(new.status < 0, it.phase, new.status)
        new, phase = compute_if_needed(active & ~usable, take_safeguarded_step, (new, phase))

        # The iterate must be a point with a known aux. It follows the best sample, and in a bracket
        # it is always one of the ends.
        x = it.point.x[0]
        is_left_outside = new.has_bracket & (x != new.a.x) & (x != new.b.x)
        moves = is_left_outside | (new.best.x == old.query)
        it, has_slope = it.move_to(trial, moves), jnp.isfinite(new.inverse_slope)
        model = DenseInverse(new.inverse_slope[None, None])
        approximation = it.approximation.replace(
            model=select(has_slope, model, it.approximation.model),
            initialised=it.approximation.initialised | has_slope,
            direction=new.query[None] - it.point.x,
        )
        it = it.replace(phase=phase, approximation=approximation, query=new.query[None])
        # The result is the place of the change of sign, even where |F| is smaller elsewhere.
        it = it.replace(best=select(it.running, it.best, it.point))
        return it.count_step(jnp.where(moves, one, 0), one), ScalarSearch(new)


def _next_phase(problem: Problem, search: BracketSearch) -> Array:
    """Return the search's status if that is final, `STUCK` to hand over, or else `SEARCH_TRIAL`."""
    status, limits = search.status, search.thresholds
    # A small jump may be noise, which the root test can tell from a true discontinuity.
    noise = search.sign_change.rounding * (limits.noise / limits.jump)
    is_final = (status == int(Status.JUMP)) & (jnp.abs(search.a.f - search.b.f) > noise)
    is_final |= (status == int(Status.SUCCESS)) | (status == int(Status.PRECISION_LIMIT))
    hands_over = status >= 0
    if problem.strategy._has_fallback:
        would_scan = ~search.has_bracket & search.descent_has_failed
        hands_over |= would_scan & (search.a.f != 0) & _nearly_touches_zero(search)
    else:
        is_final |= hands_over & (status != int(Status.NO_SIGN_CHANGE))
    phase = jnp.where(hands_over, Phase.STUCK, Phase.SEARCH_TRIAL)
    return jnp.where(is_final, status, phase.astype(status.dtype))


def _nearly_touches_zero(search: BracketSearch) -> Array:
    """Return whether |F| has fallen 100-fold within 100|x₀| of the start.

    There may then be a double root, and a change of sign further out is not the root that was
    meant.
    """
    a, start = search.a, search.start
    is_near = (jnp.abs(a.x - start.x) < STEP_CAP * jnp.abs(start.x)) | (start.x == 0)
    return is_near & (RESIDUAL_REDUCTION * jnp.abs(a.f) < jnp.abs(start.f))


def _scalar_bounds(problem: Problem, like: Array) -> Bounds:
    if problem.bounds is None:
        return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
    lower, upper = problem.bounds
    return lower[0], upper[0]
