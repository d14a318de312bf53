"""The step of the search for one unknown that copes with any value of F.

It expands the search (`expansion.py`) or narrows a bracket (`chandrupatla.py`), and decides when a
bracket is final. That is when its ends are adjacent floats, or when its relative width is below the
tolerance and `sign_change.py` finds a root in it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._solver.scalar import chandrupatla, expansion
from jaxqn._solver.scalar.bracket_search import Bounds, BracketSearch, Sample
from jaxqn._solver.scalar.sign_change import SignChangeHistory
from jaxqn._solver.state.status import Status


def safeguarded_step(old: BracketSearch, f: Array, bounds: Bounds, has_atol: bool) -> BracketSearch:
    """Take in `f`, the value of F at `old.query`, and choose the next point or end the search.

    If the user `has_atol`, a change of sign is no success, and a bracket closes to adjacent floats.
    """
    sample, limits = Sample(old.query, f), old.thresholds
    narrowed, widened = chandrupatla.narrow(old, sample), expansion.add_sample(old, sample, bounds)
    new = select(old.has_bracket, narrowed, widened)
    a, b = new.a, new.b
    width, size, inverse_slope = jnp.abs(a.x - b.x), jnp.abs(a.x), (a.x - b.x) / (a.f - b.f)
    shows_slope = (width > limits.jump * size) & jnp.isfinite(inverse_slope) & (inverse_slope != 0)
    new = new.replace(
        sign_change=_record_span(new, b, _spans_so_far(old)),
        secant_steps_left=jnp.full_like(old.secant_steps_left, -1),
        inverse_slope=jnp.where(shows_slope, inverse_slope, old.inverse_slope),
    )

    inner, middle = chandrupatla.next_points(new)
    is_tiny = width <= limits.tolerance * size
    are_adjacent = ~((middle - a.x != 0) & (middle - b.x != 0))
    verdict = new.sign_change.classify(jnp.abs(a.f - b.f), has_atol)
    is_final = new.has_bracket & (are_adjacent | (is_tiny & (verdict == int(Status.SUCCESS))))
    inner = jnp.where(is_tiny, middle, inner)
    return new.replace(
        query=jnp.where(new.has_bracket, inner, expansion.next_point(new, bounds)),
        status=jnp.where(is_final & (new.status < 0), verdict, new.status),
    )


def _spans_so_far(old: BracketSearch) -> SignChangeHistory:
    """Return the history of spans. Secant steps keep none, so after them it is made up for."""
    history = _record_span(old, old.start, old.sign_change)
    history = select(old.has_bracket, _record_span(old, old.b, history), history)
    return select(old.secant_steps_left < 0, old.sign_change, history)


def _record_span(
    search: BracketSearch, end: Sample, history: SignChangeHistory
) -> SignChangeHistory:
    """Add the interval between `search.a` and `end` to the `history`."""
    a = search.a
    span, width = jnp.abs(a.f - end.f), jnp.abs(a.x - end.x)
    return history.record(search.thresholds, span, width, jnp.abs(a.x), search.start.x)
