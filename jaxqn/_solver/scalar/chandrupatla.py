"""Closing in on a change of sign, by inverse quadratic interpolation or bisection.

F changes sign between a and b, and c is the end that a has replaced. With

    ξ = (a − b) / (c − b),   Φ = (F(a) − F(b)) / (F(c) − F(b)),

the parabola x(F) through the three samples is monotone if Φ² < ξ and (1 − Φ)² < 1 − ξ. The next
point is then its value at F = 0, and otherwise the midpoint. Our additions are a midpoint that
suits ends of any magnitudes, and a limit on the interpolations, which bounds the evaluations.

References:
    Chandrupatla, A new hybrid quadratic/bisection algorithm for finding the zero of a nonlinear
        function without using derivatives, Advances in Engineering Software 28 (1997), 145-149.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._solver.scalar.bracket_search import BracketSearch, Sample, have_opposite_signs
from jaxqn._solver.state.status import Status


def narrow(old: BracketSearch, new: Sample) -> BracketSearch:
    """Replace the end of the bracket that has the sign of the `new` sample.

    A NaN ends the search, except at x = 0. Bisection tries that point on purpose, and it may be a
    removable singularity, as in sin(x) / x.
    """
    a, b, is_nan = old.a, old.b, jnp.isnan(new.f)
    crosses = have_opposite_signs(new.f, a.f)
    a, b, c = select(is_nan, (a, b, new), (new, select(crosses, a, b), select(crosses, b, a)))
    status = jnp.where(is_nan & (new.x != 0), int(Status.NAN_IN_BRACKET), old.status)
    return old.replace(
        a=a,
        b=b,
        c=c,
        growth=old.growth**2,
        failed_steps=jnp.where(is_nan, -1, old.failed_steps),
        count=old.count + 1,
        status=status,
    )


def next_point(search: BracketSearch, middle: Array) -> Array:
    """Return the next point inside the bracket: an interpolation, or else its `middle`.

    The first step in a bracket may use the secant. After 32 steps (16 in float32) there is only
    bisection.
    """
    a, b = search.a, search.b
    fraction, is_monotone = _interpolate(a, b, search.c)
    low, high = jnp.minimum(a.x, b.x), jnp.maximum(a.x, b.x)
    # x stays half a tolerance away from both ends, so that a root at an end gets a tiny bracket.
    x, margin = a.x + fraction * (b.x - a.x), search.thresholds.tolerance / 2
    x = jnp.clip(x, low + margin * jnp.abs(low), high - margin * jnp.abs(high))
    may_interpolate = search.count < jnp.finfo(x.dtype).bits // 2
    is_trusted = (is_monotone | (search.count == 0)) & may_interpolate
    return jnp.where(is_trusted & (low < x) & (x < high), x, middle)


def _interpolate(a: Sample, b: Sample, c: Sample) -> tuple[Array, Array]:
    """Return the estimated root, as a fraction of the way from a to b, and the module's test.

    Where the test fails, the estimate is that of the secant through a and b.
    """
    secant = a.f / (a.f - b.f)
    xi, phi = (a.x - b.x) / (c.x - b.x), (a.f - b.f) / (c.f - b.f)
    quadratic = (secant * c.f + (1 - 1 / xi) * (a.f / (c.f - a.f)) * b.f) / (c.f - b.f)
    is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    return jnp.where(is_monotone, quadratic, secant), is_monotone
