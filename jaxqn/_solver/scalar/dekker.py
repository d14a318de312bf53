"""The first steps of the search for one unknown: secant steps, kept inside any bracket.

With the best sample a, and the inverse slope r = Δx / ΔF of the latest secant, the next point is

    x = a − r F(a),

or the middle of the bracket if there is one and x lies outside it. A step below the tolerance is
lengthened to τ|a| / 2, so that it passes the root and F changes sign. The search succeeds when F
changes sign over a relative width of τ, with about the slope of the previous secant. A jump or a
pole would have quite another.

Most equations need no more. Such a step costs a tenth of the one in `safeguarded_step.py`, which
takes over at the first value that does not suit this module.

References:
    Dekker, Finding a zero by means of successive linear interpolation, in Dejon and Henrici (eds.),
        Constructive Aspects of the Fundamental Theorem of Algebra (1969).
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._solver.scalar.bracket_search import (
    LONGEST_STEP,
    Bounds,
    BracketSearch,
    Sample,
    have_opposite_signs,
)
from jaxqn._solver.scalar.exact_zero import is_isolated
from jaxqn._solver.state.status import Status

# Two slopes agree if they are within this factor. A secant is used for comparison only if it is
# over twice this many tolerances wide, so that across a jump it cannot agree with a tiny one.
SAME_SLOPE = 4
# Far from the root of a power or an exponential, a secant step leaves more than this share of |F|.
# Such a step counts as several, since `expansion.py` has better ones.
_SLOW_RATIO, _SLOW_STEP_COST = 1 / 3, 4


def secant_step(
    old: BracketSearch, f: Array, bounds: Bounds, has_atol: bool
) -> tuple[BracketSearch, Array]:
    """Take in `f`, the value of F at `old.query`, and choose the next point.

    The second result says in which entries this may be used. The others need `safeguarded_step`,
    from `old`. If the user `has_atol`, a change of sign is no success.
    """
    new, tolerance, size = Sample(old.query, f), old.thresholds.tolerance, jnp.abs(old.query)
    crosses, is_better = have_opposite_signs(f, old.a.f), jnp.abs(f) < jnp.abs(old.a.f)
    width, inverse_slope = jnp.abs(new.x - old.a.x), (new.x - old.a.x) / (f - old.a.f)
    a = select(is_better, new, old.a)
    b = select(crosses | ~old.has_bracket, select(is_better, old.a, new), old.b)

    is_tiny = width <= tolerance * size
    has_tiny_bracket = is_tiny & (crosses | (old.a.f == 0))
    is_proven = has_tiny_bracket & _slopes_agree(inverse_slope, old.inverse_slope) & (not has_atol)
    is_isolated_zero = (f == 0) & is_isolated(new, old.a, old.thresholds.eps)
    is_found = is_proven | (old.has_bracket & is_isolated_zero)
    is_wide = width > 2 * SAME_SLOPE * tolerance * size
    inverse_slope = jnp.where(is_wide, inverse_slope, old.inverse_slope)
    a, b, inverse_slope = compute_once((a, b, inverse_slope))

    x, is_safe = _next_point(a, b, inverse_slope, width, tolerance)
    is_first = jnp.isnan(old.b.x)
    has_gained = jnp.where(crosses, ~is_tiny, is_better | is_first) & (jnp.abs(f) < jnp.inf)
    has_gained &= ~(old.has_bracket & (f == 0))
    is_allowed = (bounds[0] < x) & (x < bounds[1]) & (old.secant_steps_left > 0)
    usable = (old.secant_steps_left >= 0) & (is_found | (has_gained & is_safe & is_allowed))

    is_descending = ~(have_opposite_signs(a.f, b.f) | is_first)
    is_slow = is_descending & (jnp.abs(f) > _SLOW_RATIO * jnp.abs(old.a.f))
    left = jnp.where(is_slow, old.secant_steps_left - _SLOW_STEP_COST, old.secant_steps_left - 1)
    search = old.replace(
        query=x,
        a=a,
        b=b,
        inverse_slope=inverse_slope,
        secant_steps_left=jnp.maximum(left, 0),
        status=jnp.where(is_found, int(Status.SUCCESS), old.status),
    )
    return search, usable


def _slopes_agree(one: Array, other: Array) -> Array:
    one, other = jnp.abs(one), jnp.abs(other)
    return (one < SAME_SLOPE * other) & (other < SAME_SLOPE * one)


def _next_point(
    a: Sample, b: Sample, inverse_slope: Array, width: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return the module's next point, and whether it is safe to go there.

    Without a bracket, the step must not be too long. With one, a minute step is unsafe if it comes
    from a secant of a `width` above |a|. That may be far steeper than F is at a.
    """
    step, least = -a.f * inverse_slope, tolerance / 2 * jnp.abs(jnp.where(a.x == 0, b.x, a.x))
    # From an exact zero, the step goes back towards b, to see that F is not flat.
    is_minute, way = jnp.abs(step) < least, jnp.where(a.f == 0, b.x - a.x, step)
    x = a.x + jnp.where(is_minute, jnp.where(way < 0, -least, least), step)
    has_bracket = have_opposite_signs(a.f, b.f)
    x = jnp.where(has_bracket & ~have_opposite_signs(x - a.x, x - b.x), a.x + (b.x - a.x) / 2, x)
    is_short = jnp.abs(step) < LONGEST_STEP * (jnp.abs(a.x) + width)
    return x, jnp.where(has_bracket, ~is_minute | (width <= jnp.abs(a.x)), is_short)
