"""The step of the search for one unknown that copes with any value of F.

It expands the search (`expansion.py`) or narrows a bracket (`chandrupatla.py`, `exact_zero.py`),
and decides when a change of sign is final. That is when its relative width is below the tolerance
and `sign_change.py` finds a root in it. If it finds none even when the ends are adjacent floats,
one last sample outside the bracket measures the slope of F, and that decides.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._solver.scalar import chandrupatla, exact_zero, expansion
from jaxqn._solver.scalar.bracket_search import (
    Bounds,
    BracketSearch,
    Sample,
    have_opposite_signs,
    midpoint,
)
from jaxqn._solver.scalar.sign_change import Neighbourhood, SignChangeHistory
from jaxqn._solver.state.status import Status


def safeguarded_step(old: BracketSearch, f: Array, bounds: Bounds, has_atol: bool) -> BracketSearch:
    """Take in `f`, the value of F at `old.query`, and choose the next point or end the search.

    If the user `has_atol`, a change of sign is no success, and a bracket closes to adjacent floats.
    """
    return choose_next(old, add_sample(old, Sample(old.query, f), bounds), bounds, has_atol)


def add_sample(old: BracketSearch, sample: Sample, bounds: Bounds) -> BracketSearch:
    """Put the `sample` in the place of one of the three, and record the slope that it shows."""
    narrowed = select(old.is_query_outside, old, chandrupatla.narrow(old, sample))
    meets_zero = old.has_zero_end | ((sample.f == 0) & ~old.is_query_outside)
    narrowed = select(meets_zero, exact_zero.add_sample(old, sample), narrowed)
    new = select(old.has_bracket, narrowed, expansion.add_sample(old, sample, bounds))
    # Secant steps keep no history of spans, so after them it is made up for.
    history = _record_span(old, select(old.has_bracket, old.b, old.start), old.sign_change)
    history = select(old.secant_steps_left < 0, old.sign_change, history).record_slope(
        rise=jnp.abs(sample.f - old.a.f),
        gap=jnp.abs(sample.x - old.a.x),
        near=Neighbourhood.of(old.a.x, old.start.x, old.thresholds),
    )
    return new.replace(sign_change=history, secant_steps_left=jnp.full_like(old.count, -1))


def choose_next(
    old: BracketSearch, new: BracketSearch, bounds: Bounds, has_atol: bool
) -> BracketSearch:
    """End the search, or choose its next point. `new` is `old` with one more sample."""
    a, b = new.a, new.b
    width, inverse_slope = jnp.abs(a.x - b.x), (a.x - b.x) / (a.f - b.f)
    is_wide = width > new.thresholds.jump * jnp.abs(a.x)
    shows_slope = is_wide & jnp.isfinite(inverse_slope) & (inverse_slope != 0)
    history = _record_span(new, b, new.sign_change)
    verdict = history.classify(jnp.abs(a.f - b.f), has_atol)
    has_measured_slope = old.is_query_outside & ~old.has_zero_end
    is_final = has_measured_slope | (new.is_tiny & (verdict == int(Status.SUCCESS)))
    is_final &= have_opposite_signs(a.f, b.f) & (new.status < 0)
    inner, outer = _point_in_bracket(new, bounds), expansion.next_point(new, bounds)
    return new.replace(
        query=jnp.where(new.has_bracket, inner, outer),
        inverse_slope=jnp.where(shows_slope, inverse_slope, old.inverse_slope),
        sign_change=history,
        status=jnp.where(is_final, verdict, new.status),
    )


def _point_in_bracket(search: BracketSearch, bounds: Bounds) -> Array:
    """Return the next point in the bracket or, if it has no float left inside, one beside it."""
    a, b = search.a, search.b
    middle = midpoint(a.x, b.x, search.growth, tries_zero=search.failed_steps >= 0)
    inner = jnp.where(search.is_tiny, middle, chandrupatla.next_point(search, middle))
    near = Neighbourhood.of(a.x, search.start.x, search.thresholds)
    are_adjacent = ~have_opposite_signs(middle - a.x, middle - b.x)
    x = jnp.where(are_adjacent, near.point_for_slope(a.x, b.x, bounds), inner)
    return jnp.where(search.has_zero_end, exact_zero.next_point(search, middle, bounds), x)


def _record_span(
    search: BracketSearch, end: Sample, history: SignChangeHistory
) -> SignChangeHistory:
    """Add the interval between `search.a` and `end` to the `history`."""
    a = search.a
    span, width = jnp.abs(a.f - end.f), jnp.abs(a.x - end.x)
    return history.record_span(search.thresholds, span, width, jnp.abs(a.x))
