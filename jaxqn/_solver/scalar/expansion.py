"""The search for a change of sign, from a start without a bracket.

It begins with a *descent* on |F|. Each step goes to the nearest root of the parabola through the
last three samples, as in Muller's method, or to its vertex if it has no real root. While |F| falls
only slowly, as far out on a power or an exponential, the steps grow by a factor g that is squared
each time. A step that raises |F| leaves a barrier, which later steps stop short of.

After six such failures comes a *scan*, which tries x₀ − g|x₀| and x₀ + g|x₀| in turn, again with g
squared each time, until g overflows. Apart from Muller's step, these rules are our own.

References:
    Muller, A method for solving algebraic equations using an automatic computer, Mathematical
        Tables and Other Aids to Computation 10 (1956), 208-215.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.scalar.bracket_search import (
    FIRST_GROWTH,
    LONGEST_STEP,
    MOST_FAILED_STEPS,
    Bounds,
    BracketSearch,
    Sample,
    have_opposite_signs,
)
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RESOLUTION, SIGNIFICANCE

# A step that leaves the domain of F counts as only this share of a failed step, since finding the
# edge of the domain takes many.
_NAN_COST = 1 / 8
# A step that leaves more than this share of |F| is slow.
_SLOW_RATIO = 0.2


class _Comparison(NamedTuple):
    """How a new sample compares with the best one so far, a.

    Attributes:
        crosses: F has changed sign.
        is_nan: F is NaN.
        is_better: |F| is smaller, with the same sign.
        is_level: |F| is the same.
        checks_zero: F(a) = 0, and the descent took this sample to see whether that is a root.
        has_failed: It is a step that gained nothing: |F| has risen or is NaN, or F has crossed.
    """

    crosses: Array
    is_nan: Array
    is_better: Array
    is_level: Array
    checks_zero: Array
    has_failed: Array

    @staticmethod
    def of(old: BracketSearch, new: Sample) -> "_Comparison":
        crosses = have_opposite_signs(new.f, old.start.f)
        is_better = (jnp.abs(new.f) < jnp.abs(old.a.f)) & ~crosses
        is_level = jnp.abs(new.f) == jnp.abs(old.a.f)
        checks_zero = (old.a.f == 0) & ~old.descent_has_failed
        return _Comparison(
            crosses=crosses,
            is_nan=jnp.isnan(new.f),
            is_better=is_better,
            is_level=is_level,
            checks_zero=checks_zero,
            has_failed=~(is_better | checks_zero | is_level),
        )


def add_sample(old: BracketSearch, new: Sample, bounds: Bounds) -> BracketSearch:
    """Take in a `new` sample, while there is no bracket yet."""
    seen, scans = _Comparison.of(old, new), old.descent_has_failed
    is_root, is_underflow = _classify_zero(old, new, seen)
    failed_steps = _count_failed_steps(old, new, seen, is_underflow)
    begins_scan = ~scans & (failed_steps >= MOST_FAILED_STEPS)
    begins_part = seen.crosses | begins_scan
    has_both_sides = scans & (old.count % 2 == 1)
    is_exhausted = has_both_sides & (old.growth == jnp.inf) & ~seen.crosses
    status = jnp.where(is_exhausted, int(Status.NO_SIGN_CHANGE), old.status)
    lower, upper = _move_barriers(old, new, seen)
    return _keep_samples(old, new, seen, is_root).replace(
        lower=jnp.where(begins_scan, bounds[0], lower),
        upper=jnp.where(begins_scan, bounds[1], upper),
        growth=jnp.where(begins_part, FIRST_GROWTH, _next_growth(old, new, seen, has_both_sides)),
        failed_steps=jnp.where(seen.crosses, 0, failed_steps),
        count=jnp.where(begins_part, 0, old.count + 1),
        status=jnp.where(is_root, int(Status.SUCCESS), status),
    )


def _classify_zero(old: BracketSearch, new: Sample, seen: _Comparison) -> tuple[Array, Array]:
    """If F(a) = 0, return whether the `new` sample shows that to be a root, or underflow.

    At a root, F is above 16ε|F(x₀)| just before a, or above ε³|F(x₀)| a little beyond it, or its
    domain ends. It is underflow if the samples get further from a than a multiple root is flat.

    Far out on an asymptote, as of √(x² + 1) − x, rounding makes F flicker between zero and its last
    digit. So F must also leave zero gently: before a, at most 4 times as
    steeply as the secant that led there, and beyond a, at most a sixteenth as steeply.
    """
    eps, is_just_before = old.thresholds.eps, old.growth == FIRST_GROWTH
    is_far = jnp.abs(new.x - old.a.x) > old.thresholds.flat_width * one_if_zero(old.typical_size)
    share = jnp.where(is_just_before, RESOLUTION * eps, eps**3).astype(new.f.dtype)
    leaves_zero = seen.is_nan | (jnp.abs(new.f) > share * jnp.abs(old.start.f))
    steepness = jnp.abs(new.f * old.inverse_slope / (new.x - old.a.x))
    flickers = steepness > jnp.where(is_just_before, 4, 1 / SIGNIFICANCE).astype(new.f.dtype)
    return seen.checks_zero & ~is_far & leaves_zero & ~flickers, seen.checks_zero & is_far


def _count_failed_steps(
    old: BracketSearch, new: Sample, seen: _Comparison, is_underflow: Array
) -> Array:
    """Return the new count. It jumps to its limit if the descent has nowhere left to go."""
    cost = jnp.where(seen.has_failed | (new.x == old.a.x), jnp.where(seen.is_nan, _NAN_COST, 1), 0)
    is_spent = (old.growth == jnp.inf) | (old.count >= jnp.finfo(new.f.dtype).bits)
    return jnp.where(is_underflow | is_spent, MOST_FAILED_STEPS, old.failed_steps + cost)


def _next_growth(
    old: BracketSearch, new: Sample, seen: _Comparison, has_both_sides: Array
) -> Array:
    """Square g after a slow step of the descent, or when the scan `has_both_sides` for this g.

    Once g exceeds 2, every step that gains counts as slow. Any other step of the descent resets g.
    """
    size, scans = jnp.abs(new.f), old.descent_has_failed
    is_slow = (size > _SLOW_RATIO * jnp.abs(old.a.f)) | (old.growth > 2) | seen.checks_zero
    has_just_vanished = seen.is_better & (size == 0)
    grows = has_both_sides | (~scans & ~seen.has_failed & is_slow & ~has_just_vanished)
    return jnp.where(grows, old.growth**2, jnp.where(scans, old.growth, FIRST_GROWTH))


def _move_barriers(old: BracketSearch, new: Sample, seen: _Comparison) -> Bounds:
    """Put a barrier at a failed step of the descent, or at a NaN in the scan.

    If zero lies between a and such a NaN, the domain of F most likely ends there.
    """
    scans = old.descent_has_failed
    is_barrier = jnp.where(scans, seen.is_nan, seen.has_failed)
    barrier = jnp.where(scans & have_opposite_signs(new.x, old.a.x), 0, new.x)
    return (
        jnp.where(is_barrier & (new.x < old.a.x), barrier, old.lower),
        jnp.where(is_barrier & (new.x > old.a.x), barrier, old.upper),
    )


def _keep_samples(
    old: BracketSearch, new: Sample, seen: _Comparison, is_root: Array
) -> BracketSearch:
    """Choose which three samples to keep."""
    a, b, scans = old.a, old.b, old.descent_has_failed
    # Where F is constant, the descent moves on all the same.
    moves = seen.is_better | (seen.is_level & ~scans & ~seen.checks_zero & ~seen.crosses)
    # A change of sign that is found in the scan, or beyond a zero, is bracketed from the start.
    returns_to_start = seen.crosses & (scans | seen.checks_zero) & ~is_root
    # A failed step may have passed a pole, and must not displace the sample that gave its slope.
    overshot = seen.has_failed & ~seen.crosses & have_opposite_signs(new.x - a.x, b.x - a.x)
    keeps_b = seen.is_nan | overshot | (seen.checks_zero & ~seen.crosses)
    return old.replace(
        a=select(moves, new, select(returns_to_start, old.start, a)),
        b=select(moves, a, select(keeps_b, b, new)),
        c=select(seen.is_nan, old.c, select(overshot, new, b)),
    )


def next_point(search: BracketSearch, bounds: Bounds) -> Array:
    """Return the next point of the descent or the scan. `search.query` is still the last one."""
    descent = search.keep_inside(_descent_point(search))
    return jnp.where(search.descent_has_failed, _scan_point(search, bounds), descent)


def _muller_fraction(a: Sample, b: Sample, c: Sample) -> Array:
    """Return Muller's step from a, as a multiple of b − a, or the secant step if that is unsafe.

    In that unit, F(a + t (b − a)) ≈ F(a) + (F(b) − F(a)) ((1 − κ) t + κ t²). Unless a lies between
    the other two samples, only a real root on the far side of a from b is believed.
    """
    secant, t_c = a.f / (a.f - b.f), (c.x - a.x) / (b.x - a.x)
    kappa = ((c.f - a.f) / ((b.f - a.f) * t_c) - 1) / (t_c - 1)
    newton = secant / (1 - kappa)
    # The discriminant is proportional to 1 − q. If it is negative, 2 newton / q is the vertex.
    q = -4 * newton * kappa / (1 - kappa)
    t = 2 * newton / jnp.where(q > 1, q, 1 + jnp.sqrt(jnp.abs(1 - q)))
    is_believable = (t_c < 0) | ((t < 0) & (q <= 1))
    return jnp.where(jnp.isfinite(t) & (t != 0) & is_believable, t, secant)


def _descent_point(search: BracketSearch) -> Array:
    a, growth, limits = search.a, search.growth, search.thresholds
    has_one_sample, has_advanced = jnp.isnan(search.b.x), search.query == a.x
    last = jnp.where(has_one_sample, search.query - a.x, search.b.x - a.x)
    # Without a slope, repeat the first step, or else go on in the same direction at twice the pace.
    fraction = _muller_fraction(a, search.b, search.c)
    step = jnp.where(jnp.isfinite(fraction), fraction, jnp.where(has_one_sample, 1, -2)) * last
    way = jnp.where((step < 0) | ((step == 0) & (last > 0)), -1, 1).astype(step.dtype)

    # A minute step is lengthened so that it passes the root, unless the last one tried that in
    # vain.
    size = one_if_zero(search.typical_size)
    half_tolerance = limits.tolerance / 2 * jnp.where(a.x == 0, size, jnp.abs(a.x))
    shortest = jnp.where(has_advanced, half_tolerance, 2 * limits.eps * jnp.abs(a.x))
    longest = LONGEST_STEP * (jnp.abs(a.x - search.start.x) + size)
    length = jnp.clip(jnp.abs(step), shortest, longest)
    accelerates = (growth > 2) & (a.f != 0) & has_advanced
    length = jnp.where(accelerates, jnp.maximum(length, growth * jnp.abs(last)), length)

    # At an exact zero, look just before it, and then further and further beyond it.
    beyond = half_tolerance * (growth / FIRST_GROWTH) ** 4
    beside_zero = jnp.where(growth == FIRST_GROWTH, -half_tolerance, beyond)
    x = a.x + way * jnp.where(a.f == 0, beside_zero, length)
    # A lengthened step stops at the origin, where so many functions change or end.
    return jnp.where(accelerates & have_opposite_signs(x, a.x), 0, x)


def _scan_point(search: BracketSearch, bounds: Bounds) -> Array:
    """Return x₀ ∓ g|x₀| or, if that is beyond a barrier, a point g times nearer to it than x₀."""
    x0, growth = search.start.x, search.growth
    side = jnp.where(search.count % 2 == 0, -1, 1).astype(x0.dtype)
    barrier, most = jnp.where(side < 0, search.lower, search.upper), jnp.finfo(x0.dtype).max
    x = jnp.clip(x0 + side * one_if_zero(jnp.abs(x0)) * growth, -most, most)
    x = jnp.where(side * (barrier - x) > 0, x, barrier + (x0 - barrier) / growth)
    return jnp.where(jnp.isfinite(x), jnp.clip(x, *bounds), x0)
