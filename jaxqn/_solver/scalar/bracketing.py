"""The search for one unknown, on arrays of any shape. A step has no loop.

After the steps of `dekker.py`, it descends by Muller's steps, looks further out on both sides
until F changes sign, and then never leaves that interval. Inside it, the steps are Chandrupatla's.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select, static
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.scalar.sign_change import SignChangeHistory
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, Thresholds

# Steps that raise |F| and end the descent. One that leaves the domain of F counts for this share.
_MISSES, _OUTSIDE = 6, 1 / 8
# A step that leaves more than this share of |F| is a crawl, as at a power or an exponential.
_CRAWL = 0.2
# The gallop is squared in each step. From here it passes 2 after three, and 1e308 after twelve.
_WALK = 1.2
# No step of the descent is longer than this many times the way so far plus |x0|.
REACH = 100
# Between ends that are further apart than this factor, the middle is the geometric one.
_SPREAD = 4
# Secant steps that converge at all have done so after this many.
_QUICK_STEPS = 12


class Sample(Record):
    x: Array
    f: Array


class BracketSearch(Record):
    """Three samples of F, and the `query` for the next.

    Attributes:
        a: The best sample or, once F has changed sign, one end of the interval.
        b: Another, or the other end.
        c: The one before, which inside an interval lies beyond `a`.
        lower: With `upper`, the nearest points at which the descent has failed.
        gallop: The factor by which steps grow, or by which an end comes nearer to zero.
        misses: Failed steps of the descent. With too many, the search looks further out.
        count: The steps so far, or since F changed sign.
        quick: The steps of `dekker.py` that remain, or -1 once it has handed over.
        run: dx/dF over the last chord that was long enough to show it.
    """

    query: Array
    a: Sample
    b: Sample
    c: Sample
    start: Sample
    lower: Array
    upper: Array
    gallop: Array
    misses: Array
    count: Array
    quick: Array
    run: Array
    shrinking: SignChangeHistory
    status: Array
    limits: Thresholds = static()

    @staticmethod
    def opened(
        start: Sample, step: Array, bounds: tuple[Array, Array], eps: float
    ) -> "BracketSearch":
        """Begin with a `step` from `start`. It is made long enough to show the slope."""
        limits, zero = Thresholds(eps), jnp.zeros_like(start.x)
        least = 2 * limits.jump * jnp.abs(start.x)
        step = jnp.where(jnp.abs(step) >= least, step, jnp.where(step < 0, -least, least))
        blocked = jnp.where(step < 0, start.x <= bounds[0], start.x >= bounds[1])
        unknown, whole = Sample(zero + jnp.nan, zero + jnp.nan), jnp.zeros_like(zero, jnp.int32)
        interval = BracketSearch(
            query=start.x,
            a=start,
            b=unknown,
            c=unknown,
            start=start,
            lower=bounds[0] + zero,
            upper=bounds[1] + zero,
            gallop=zero + _WALK,
            misses=zero,
            count=whole,
            quick=whole + _QUICK_STEPS,
            run=unknown.x,
            shrinking=SignChangeHistory(span=zero, rounding=zero, latest=zero, falls=whole),
            status=whole + int(Status.RUNNING),
            limits=limits,
        )
        return interval.replace(query=interval._within(start.x + jnp.where(blocked, -step, step)))

    @property
    def held(self) -> Array:
        """Whether F changes sign between `a` and `b`."""
        return opposite(self.a.f, self.b.f)

    @property
    def looks_out(self) -> Array:
        return ~self.held & (self.misses >= _MISSES)

    @property
    def best(self) -> Sample:
        return select(self.held & (jnp.abs(self.b.f) < jnp.abs(self.a.f)), self.b, self.a)

    def told(self, f: Array, bounds: tuple[Array, Array], exact: bool) -> "BracketSearch":
        """Take in F at `query`. If it must be `exact`, an interval closes to adjacent numbers."""
        new = Sample(self.query, f)
        after = select(self.held, self._narrowed(new), self._widened(new, bounds))
        shrinking = self._shrunk_to(self.start, self.shrinking)
        shrinking = select(self.held, self._shrunk_to(self.b, shrinking), shrinking)
        shrinking = after._shrunk_to(after.b, select(self.quick < 0, self.shrinking, shrinking))
        width, size = jnp.abs(after.a.x - after.b.x), jnp.abs(after.a.x)
        span, run = (
            jnp.abs(after.a.f - after.b.f),
            (after.a.x - after.b.x) / (after.a.f - after.b.f),
        )
        shows = (width > self.limits.jump * size) & jnp.isfinite(run) & (run != 0)
        after = after.replace(
            shrinking=shrinking,
            quick=jnp.full_like(self.quick, -1),
            run=jnp.where(shows, run, self.run),
        )
        inner, middle = after._inside()
        tiny = width <= self.limits.tolerance * size
        closed = ~((middle - after.a.x != 0) & (middle - after.b.x != 0))
        verdict = shrinking.verdict(span, exact)
        ends = after.held & (closed | (tiny & (verdict == int(Status.SUCCESS))))
        query = jnp.where(after.held, jnp.where(tiny, middle, inner), after._outside(bounds))
        status = jnp.where(ends & (after.status < 0), verdict, after.status)
        return after.replace(query=query, status=status)

    def _shrunk_to(self, other: Sample, known: SignChangeHistory) -> SignChangeHistory:
        span, width = jnp.abs(self.a.f - other.f), jnp.abs(self.a.x - other.x)
        return known.after(self.limits, span, width, jnp.abs(self.a.x), self.start.x)

    def _narrowed(self, new: Sample) -> "BracketSearch":
        """Replace the end that has the sign of the `new` sample.

        Zero is tried for its own sake, so a singularity there that can be removed does no harm.
        """
        a, b, nan = self.a, self.b, jnp.isnan(new.f)
        turns = opposite(new.f, a.f)
        ends = new, select(turns, a, b), select(turns, b, a)
        a, b, c = select(nan, (a, b, Sample(new.x, new.f)), ends)
        status = jnp.where(nan & (new.x != 0), int(Status.NAN_IN_BRACKET), self.status)
        return self.replace(
            a=a,
            b=b,
            c=c,
            gallop=self.gallop**2,
            misses=jnp.where(nan, -1, self.misses),
            count=self.count + 1,
            status=jnp.where(new.f == 0, int(Status.SUCCESS), status),
        )

    def _widened(self, new: Sample, bounds: tuple[Array, Array]) -> "BracketSearch":
        """Take in a sample before F has changed sign."""
        a, b, out, size = self.a, self.b, self.misses >= _MISSES, jnp.abs(new.f)
        turns, nan = opposite(new.f, self.start.f), jnp.isnan(new.f)
        better = (size < jnp.abs(a.f)) & ~turns
        # F is also zero where it underflows. At a root it rises clearly just before, or is no
        # longer zero a little beyond.
        vanished, eps = (a.f == 0) & ~out, self.limits.eps
        flat = jnp.abs(new.x - a.x) > self.limits.wide * one_if_zero(self._size)
        rise = jnp.where(self.gallop == _WALK, MARGIN * eps, eps**3).astype(size.dtype)
        proven = vanished & ~flat & (nan | (size > rise * jnp.abs(self.start.f)))
        missed = ~(better | vanished | (size == jnp.abs(a.f)))
        misses = self.misses + jnp.where(missed | (new.x == a.x), jnp.where(nan, _OUTSIDE, 1), 0)
        spent = (self.gallop == jnp.inf) | (self.count >= jnp.finfo(size.dtype).bits)
        misses = jnp.where((vanished & flat) | spent, _MISSES, misses)
        leaves = ~out & (misses >= _MISSES)

        crawls = ~missed & ((size > _CRAWL * jnp.abs(a.f)) | (self.gallop > 2) | vanished)
        both_sides = out & (self.count % 2 == 1)
        grows = both_sides | (~out & crawls & ~(better & (size == 0)))
        gallop = jnp.where(grows, self.gallop**2, jnp.where(out, self.gallop, _WALK))
        # Far out only the domain of F is a limit. It most likely ends at zero, if that is between.
        blocks = jnp.where(out, nan, missed)
        edge = jnp.where(out & opposite(new.x, a.x), 0, new.x)
        lower = jnp.where(blocks & (new.x < a.x), edge, self.lower)
        upper = jnp.where(blocks & (new.x > a.x), edge, self.upper)
        exhausted = both_sides & (self.gallop == jnp.inf) & ~turns
        status = jnp.where(exhausted, int(Status.NO_SIGN_CHANGE), self.status)

        # Where F is flat, the search moves on all the same.
        moves = better | (~out & ~vanished & ~turns & (size == jnp.abs(a.f)))
        # A failed step may be past a pole, and must not displace the sample that gave its slope.
        overshot = missed & ~turns & opposite(new.x - a.x, b.x - a.x)
        return self.replace(
            a=select(moves, new, select(turns & (out | vanished) & ~proven, self.start, a)),
            b=select(moves, a, select(nan | overshot | (vanished & ~turns), b, new)),
            c=select(nan, self.c, select(overshot, new, b)),
            lower=jnp.where(leaves, bounds[0], lower),
            upper=jnp.where(leaves, bounds[1], upper),
            gallop=jnp.where(turns | leaves, _WALK, gallop),
            misses=jnp.where(turns, 0, misses),
            count=jnp.where(turns | leaves, 0, self.count + 1),
            status=jnp.where(proven, int(Status.SUCCESS), status),
        )

    @property
    def _size(self) -> Array:
        return jnp.maximum(jnp.abs(self.a.x), jnp.abs(self.start.x))

    def _inside(self) -> tuple[Array, Array]:
        """Return the next point inside an interval, and its middle."""
        a, b, c = self.a, self.b, self.c
        # As shares of the way from `a` to `b`: the secant, and inverse quadratic interpolation.
        secant, place, rise = (
            a.f / (a.f - b.f),
            (a.x - b.x) / (c.x - b.x),
            (a.f - b.f) / (c.f - b.f),
        )
        bend = (1 - 1 / place) * (a.f / (c.f - a.f)) * b.f
        quadratic = (secant * c.f + bend) / (c.f - b.f)
        monotone = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place)
        x = a.x + jnp.where(monotone, quadratic, secant) * (b.x - a.x)
        low, high, margin = jnp.minimum(a.x, b.x), jnp.maximum(a.x, b.x), self.limits.tolerance / 2
        inner = jnp.clip(x, low + margin * jnp.abs(low), high - margin * jnp.abs(high))
        # A wide chord may be far steeper than F at its end, and would excuse a jump there.
        leaps = (inner != x) & (high - low > jnp.abs(inner))
        x = jnp.where(leaps, inner + jnp.sign(inner - x) * jnp.abs(inner) * (2 / MARGIN), inner)
        middle = _middle(a.x, b.x, self.gallop, self.misses >= 0)
        # With nothing but bisection from here on, the evaluations have a bound.
        patient = self.count < jnp.finfo(x.dtype).bits // 2
        usable = (monotone | (self.count == 0)) & (low < x) & (x < high) & patient
        return jnp.where(usable, x, middle), middle

    def _share_ahead(self) -> Array:
        """Return the root or else the vertex of the parabola through the samples, as a share of
        the way from `a` to `b`. Without a usable one, return that of the secant."""
        a, b, c = self.a, self.b, self.c
        secant, place = a.f / (a.f - b.f), (c.x - a.x) / (b.x - a.x)
        bend = ((c.f - a.f) / ((b.f - a.f) * place) - 1) / (place - 1)
        newton = secant / (1 - bend)
        curved = -4 * newton * bend / (1 - bend)
        share = 2 * newton / jnp.where(curved > 1, curved, 1 + jnp.sqrt(jnp.abs(1 - curved)))
        # Unless `a` lies between the others, only a root ahead of it is to be believed.
        usable = jnp.isfinite(share) & (share != 0) & ((place < 0) | ((share < 0) & (curved <= 1)))
        return jnp.where(usable, share, secant)

    def _outside(self, bounds: tuple[Array, Array]) -> Array:
        """Return the next point before F has changed sign."""
        a, start, gallop, share = self.a, self.start, self.gallop, self._share_ahead()
        last = jnp.where(jnp.isnan(self.b.x), self.query - a.x, self.b.x - a.x)
        share = jnp.where(jnp.isfinite(share), share, jnp.where(jnp.isnan(self.b.x), 1, -2))
        step, size = share * last, one_if_zero(self._size)
        way = jnp.where((step < 0) | ((step == 0) & (last > 0)), -1, 1).astype(step.dtype)
        least = self.limits.tolerance / 2 * jnp.where(a.x == 0, size, jnp.abs(a.x))
        # A minute step is lengthened to pass the root, unless the last found no sign to change.
        shortest = jnp.where(self.query == a.x, least, 2 * self.limits.eps * jnp.abs(a.x))
        length = jnp.clip(jnp.abs(step), shortest, REACH * (jnp.abs(a.x - start.x) + size))
        gallops = (gallop > 2) & (a.f != 0) & (self.query == a.x)
        length = jnp.where(gallops, jnp.maximum(length, gallop * jnp.abs(last)), length)
        beside = jnp.where(gallop == _WALK, -least, least * (gallop / _WALK) ** 4)
        x = a.x + way * jnp.where(a.f == 0, beside, length)
        x = jnp.where(gallops & opposite(x, a.x), 0, x)

        out, side = self.misses >= _MISSES, jnp.where(self.count % 2 == 0, -1, 1).astype(x.dtype)
        edge = jnp.where(side < 0, self.lower, self.upper)
        most = jnp.finfo(x.dtype).max
        far = jnp.clip(start.x + side * one_if_zero(jnp.abs(start.x)) * gallop, -most, most)
        far = jnp.where(side * (edge - far) > 0, far, edge + (start.x - edge) / gallop)
        far = jnp.where(jnp.isfinite(far), jnp.clip(far, *bounds), start.x)
        return jnp.where(out, far, self._within(x))

    def _within(self, x: Array) -> Array:
        """Stop short of where the descent has failed, and of the bounds."""
        edge = jnp.where(x < self.a.x, self.lower, self.upper)
        inside = (self.lower < x) & (x < self.upper)
        has_scale = (edge != 0) & (self.a.x != 0)
        middle = _middle(self.a.x, edge, jnp.where(has_scale, jnp.inf, self.gallop), True)
        return jnp.where(inside, x, middle)


def opposite(f: Array, g: Array) -> Array:
    return ((f < 0) & (g > 0)) | ((f > 0) & (g < 0))


def _middle(a: Array, b: Array, gallop: Array, tries_zero: Array | bool) -> Array:
    """Return the middle in the order of the floats, or at first a point nearer the larger end."""
    kind = jnp.finfo(a.dtype)
    larger = jnp.clip(jnp.where(jnp.abs(a) > jnp.abs(b), a, b), -kind.max, kind.max)
    large, small = jnp.abs(larger), jnp.maximum(jnp.minimum(jnp.abs(a), jnp.abs(b)), kind.tiny)
    geometric = jnp.maximum(jnp.sqrt(small) * jnp.sqrt(large), large / jnp.maximum(gallop, 2))
    middle = jnp.where(large > _SPREAD * small, jnp.sign(larger) * geometric, a + (b - a) / 2)
    middle = jnp.where(large <= _SPREAD * kind.tiny, a, middle)
    return jnp.where(opposite(a, b) & tries_zero, 0, middle)
