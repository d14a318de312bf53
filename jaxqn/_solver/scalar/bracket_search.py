"""The state of the search for a root in one unknown.

The search has three parts, each in a module of its own:

1. `dekker.py`: up to twelve cheap secant steps, which solve most equations.
2. `expansion.py`: while F has one sign, a descent on |F| and then a scan further and further out.
3. `chandrupatla.py`: once F has changed sign, interpolation or bisection within that bracket. If F
   is exactly zero at one of its points, `exact_zero.py` finds out whether that is a root.

`safeguarded_step.py` joins the last two. Everything acts entry by entry on arrays of any shape, and
has no loop or branch, so one program serves one equation or a million.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select, static
from jaxqn._solver.scalar.sign_change import SignChangeHistory
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import Thresholds

Bounds = tuple[Array, Array]

# After this many failed steps, the descent gives way to the scan.
MOST_FAILED_STEPS = 6
# The first growth factor. It is squared in each step, and so passes 2 after three and 1e308 after
# twelve.
FIRST_GROWTH = 1.2
# Without a bracket, no step is longer than this many times |x| plus the distance travelled.
LONGEST_STEP = 100
# Ends whose sizes differ by more than this factor are bisected geometrically.
_SPREAD = 4
# Secant steps that converge at all have done so after this many.
_SECANT_STEPS = 12


class Sample(Record):
    """A point x and the value F(x)."""

    x: Array
    f: Array


class BracketSearch(Record):
    """The last three useful samples of F, and the point at which it is wanted next.

    Attributes:
        query: That point.
        a: The sample with the least |F| or, once F has changed sign, one end of the bracket.
        b: The previous sample, or the other end. It is NaN until there is one.
        c: The sample before that. With a bracket, it is the end that was last replaced.
        start: The first sample.
        lower: The nearest barrier below `a`: a bound, or a point at which a step has failed.
        upper: The same above `a`.
        growth: The factor by which steps grow. In a bracket, it is the most by which bisection
            divides the larger end.
        failed_steps: The failed steps of the descent. In a bracket there are none, and −1 records
            that F was NaN at x = 0.
        count: The steps of the present part: the descent, the scan or the bracket.
        secant_steps_left: The budget of `dekker.py`, or −1 once that has handed over.
        inverse_slope: dx/dF along the last secant that was long enough to show it.
        sign_change: What is needed to tell a root from a jump or a pole.
        status: A `Status`.
    """

    query: Array
    a: Sample
    b: Sample
    c: Sample
    start: Sample
    lower: Array
    upper: Array
    growth: Array
    failed_steps: Array
    count: Array
    secant_steps_left: Array
    inverse_slope: Array
    sign_change: SignChangeHistory
    status: Array
    thresholds: Thresholds = static()

    @staticmethod
    def begin(start: Sample, step: Array, bounds: Bounds, eps: float) -> "BracketSearch":
        """Begin with a `step` from `start`, or the other way if it starts on a bound.

        The step is lengthened to at least 2√ε|x|, so that it shows the slope of F.
        """
        limits, zero, (lower, upper) = Thresholds(eps), jnp.zeros_like(start.x), bounds
        least = 2 * limits.jump * jnp.abs(start.x)
        step = jnp.where(jnp.abs(step) >= least, step, jnp.where(step < 0, -least, least))
        is_blocked = jnp.where(step < 0, start.x <= lower, start.x >= upper)
        unknown, none = Sample(zero + jnp.nan, zero + jnp.nan), jnp.zeros_like(zero, jnp.int32)
        search = BracketSearch(
            query=start.x,
            a=start,
            b=unknown,
            c=unknown,
            start=start,
            lower=lower + zero,
            upper=upper + zero,
            growth=zero + FIRST_GROWTH,
            failed_steps=zero,
            count=none,
            secant_steps_left=none + _SECANT_STEPS,
            inverse_slope=unknown.x,
            sign_change=SignChangeHistory(span=zero, rounding=zero, latest=zero, falls=none),
            status=none + int(Status.RUNNING),
            thresholds=limits,
        )
        return search.replace(
            query=search.keep_inside(start.x + jnp.where(is_blocked, -step, step))
        )

    @property
    def has_bracket(self) -> Array:
        """Whether F changes sign between `a` and `b`, or there is a zero end."""
        return have_opposite_signs(self.a.f, self.b.f) | self.has_zero_end

    @property
    def has_zero_end(self) -> Array:
        """Whether F is zero at `b`, which is not yet known to be a root, and not at `a`."""
        return (self.b.f == 0) & (self.a.f != 0)

    @property
    def is_tiny(self) -> Array:
        """Whether `a` and `b` agree to the tolerance."""
        return jnp.abs(self.a.x - self.b.x) <= self.thresholds.tolerance * jnp.abs(self.a.x)

    @property
    def is_query_outside(self) -> Array:
        """Whether the query lies outside a bracket, as the last one before a verdict may."""
        return self.has_bracket & ~have_opposite_signs(self.query - self.a.x, self.query - self.b.x)

    @property
    def descent_has_failed(self) -> Array:
        return self.failed_steps >= MOST_FAILED_STEPS

    @property
    def best(self) -> Sample:
        """The sample that is returned as the result."""
        is_b = self.has_bracket & ~(jnp.abs(self.b.f) >= jnp.abs(self.a.f))
        return select(is_b, self.b, self.a)

    @property
    def typical_size(self) -> Array:
        """max(|a|, |x₀|)."""
        return jnp.maximum(jnp.abs(self.a.x), jnp.abs(self.start.x))

    def keep_inside(self, x: Array) -> Array:
        """Return x if it lies between the barriers, and otherwise a point midway to the barrier."""
        barrier = jnp.where(x < self.a.x, self.lower, self.upper)
        is_inside = (self.lower < x) & (x < self.upper)
        has_scale = (barrier != 0) & (self.a.x != 0)
        middle = midpoint(self.a.x, barrier, jnp.where(has_scale, jnp.inf, self.growth), True)
        return jnp.where(is_inside, x, middle)


def have_opposite_signs(f: Array, g: Array) -> Array:
    """Return f · g < 0, without the product, which could underflow."""
    return ((f < 0) & (g > 0)) | ((f > 0) & (g < 0))


def midpoint(a: Array, b: Array, growth: Array, tries_zero: Array | bool) -> Array:
    """Return the point at which to bisect [a, b], so that about half of its floats lie on each
    side.

    That is 0 for ends of opposite signs, if it `tries_zero`; the arithmetic mean for ends of
    similar size; and otherwise the geometric mean. But the root of an interval such as [0, 1] is
    seldom near 10⁻¹⁵⁴. So the larger end is divided by at most `growth`, which grows from step to
    step.
    """
    kind = jnp.finfo(a.dtype)
    larger = jnp.clip(jnp.where(jnp.abs(a) > jnp.abs(b), a, b), -kind.max, kind.max)
    large, small = jnp.abs(larger), jnp.maximum(jnp.minimum(jnp.abs(a), jnp.abs(b)), kind.tiny)
    geometric = jnp.maximum(jnp.sqrt(small) * jnp.sqrt(large), large / jnp.maximum(growth, 2))
    middle = jnp.where(large > _SPREAD * small, jnp.sign(larger) * geometric, a + (b - a) / 2)
    middle = jnp.where(large <= _SPREAD * kind.tiny, a, middle)
    return jnp.where(have_opposite_signs(a, b) & tries_zero, 0, middle)
