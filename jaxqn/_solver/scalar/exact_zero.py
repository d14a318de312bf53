"""Whether a point of a bracket at which F is exactly zero is a root.

F also vanishes where it underflows, as e⁻ˣ does, or where its terms cancel, as in 1 − tanh x. So a
zero is a root at once only if F is not zero half a tolerance away. Inside a true bracket, a value
within the *reach* 4√ε|x| will do, over which rounding flattens a double root. As a rule such a
value is known already.

Otherwise F is flat there. The zero then serves as the end b of a bracket, which is closed on the
edge of the flat stretch: by a sample one reach away or, failing that, by bisection. If a true
change of sign turns up on the way, the usual search goes on with that. If not, there are two cases:

- The zero was an end of the user's bracket. It is a root if F falls to the edge continuously, as
  max(1 − x, 0) and cosh x − 1 do: |F| must triple over one more reach or, after bisection, grow
  12-fold over 256 tolerances. Rounding alone can triple a value that is only a few units above
  zero.
- The zero lay inside a true bracket, whose far end is kept as c. The other edge is then found in
  the same way. F has opposite signs at the two, and the result is the middle between them.

These rules are our own.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._solver.scalar.bracket_search import Bounds, BracketSearch, Sample, have_opposite_signs
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, SIGNIFICANCE

# A parabola grows fourfold over a second reach, and a square root 16-fold over 256 tolerances.
_GROWTH, _GROWTH_FROM_EDGE = 3, 12


def begin(search: BracketSearch, zero: Sample, end: Sample, far_end: Sample) -> BracketSearch:
    """Make a bracket of a `zero` and another `end`, or succeed if either end shows it isolated.

    If the zero lies in a true bracket, `end` must be its lower end. Otherwise `far_end` is NaN.
    """
    eps = search.thresholds.eps
    is_root = is_isolated(zero, end, eps) | is_isolated(zero, far_end, eps)
    status = jnp.where(is_root, int(Status.SUCCESS), search.status)
    return search.replace(a=end, b=zero, c=far_end, count=0 * search.count, status=status)


def is_isolated(zero: Sample, neighbour: Sample, eps: float) -> Array:
    """Return whether a `neighbour` within reach shows that F does not stay zero.

    F may be NaN there, since its domain can end at a root.
    """
    is_near = jnp.abs(neighbour.x - zero.x) <= 4 * eps**0.5 * _size(zero, neighbour)
    return is_near & ~_is_underflowing(neighbour.f)


def add_sample(old: BracketSearch, new: Sample) -> BracketSearch:
    """Take in a `new` sample: a zero in a true bracket, or any if the bracket has a zero end."""
    begun = begin(old, new, *select(old.a.x < old.b.x, (old.a, old.b), (old.b, old.a)))
    later = select(old.is_query_outside, _conclude(old, new), _narrow(old, new))
    return select(old.has_zero_end, later, begun)


def _narrow(old: BracketSearch, new: Sample) -> BracketSearch:
    """Replace one end of the bracket. At the first of two edges, turn to the second."""
    a, b = old.a, old.b
    is_zero, crosses = new.f == 0, have_opposite_signs(new.f, a.f)
    # The first sample is half a tolerance from the zero, and the second is one reach from it. At
    # the origin, the size behind the reach is only a guess.
    is_beside = old.count == 0
    is_within_reach = (old.count == 1) & _has_far_end(old) & (b.x != 0)
    is_root = (is_beside | is_within_reach) & ~_is_underflowing(new.f)
    search = old.replace(
        a=select(is_zero, a, new),
        b=select(is_zero & (old.count > 0), new, select(crosses, a, b)),
        c=select(crosses, b, old.c),
        growth=old.growth**2,
        # Bisection tries the origin on purpose, so a zero there is examined as a new one.
        count=jnp.where(is_zero & (new.x == 0), 0, old.count + 1),
    )
    turns = _has_far_end(search) & _is_at_edge(search) & (search.a.x < search.b.x)
    a, c = select(turns, (search.c, search.a), (search.a, search.c))
    isolated = old.replace(status=jnp.full_like(old.status, int(Status.SUCCESS)))
    return select(is_root, isolated, search.replace(a=a, c=c))


def _conclude(old: BracketSearch, new: Sample) -> BracketSearch:
    """Take in the last sample, which lies between the two edges or beyond the only one.

    If F is not zero between the edges after all, that gives a true bracket.
    """
    # A tail that is about to underflow can be steep enough to triple too.
    is_near_underflow = _is_underflowing(old.thresholds.eps * SIGNIFICANCE * old.a.f)
    growth = jnp.where(old.is_tiny, _GROWTH_FROM_EDGE, jnp.full_like(new.f, _GROWTH))
    is_continuous = (jnp.abs(new.f) > growth * jnp.abs(old.a.f)) & ~is_near_underflow
    status = jnp.where(is_continuous, int(Status.SUCCESS), int(Status.PLATEAU))
    status = jnp.where(_has_far_end(old), int(Status.SUCCESS), status).astype(old.status.dtype)
    ended = old.replace(b=select(_has_far_end(old) & (new.f == 0), new, old.b), status=status)
    other = select(have_opposite_signs(new.f, old.a.f), old.a, old.c)
    has_sign = _has_far_end(old) & (jnp.abs(new.f) > 0)
    return select(has_sign, old.replace(a=new, b=other, count=old.count + 1), ended)


def next_point(search: BracketSearch, middle: Array, bounds: Bounds) -> Array:
    """Return two points beside a new zero, then the bracket's `middle`, and then the last point."""
    a, b, c, limits = search.a, search.b, search.c, search.thresholds
    width, way = jnp.abs(a.x - b.x), jnp.sign(a.x - b.x)
    beside = jnp.where(search.count == 0, limits.tolerance / 2, 4 * limits.eps**0.5) * _size(b, a)
    # If bisection has only stumbled on a zero at the origin, its reach may span a whole tail.
    has_reach = (b.x != 0) | (b.x == bounds[0]) | (b.x == bounds[1])
    follows_reach = (search.count == 2) & (a.x == search.query) & has_reach
    further = jnp.where(follows_reach, width, MARGIN**2 * limits.tolerance * jnp.abs(a.x))
    beyond = jnp.clip(a.x + way * further, *bounds)
    between = jnp.where(have_opposite_signs(a.x, c.x), 0, c.x + (b.x - c.x) / 2)
    last = jnp.where(_has_far_end(search), between, beyond)
    is_over = _is_at_edge(search) | ~have_opposite_signs(middle - a.x, middle - b.x)
    is_over |= follows_reach & ~_has_far_end(search)
    is_new = (search.count < 2) & (beside < width)
    return jnp.where(is_new, b.x + way * beside, jnp.where(is_over, last, middle))


def _has_far_end(search: BracketSearch) -> Array:
    return search.has_zero_end & have_opposite_signs(search.a.f, search.c.f)


def _is_at_edge(search: BracketSearch) -> Array:
    return search.is_tiny | _is_underflowing(search.a.f)


def _is_underflowing(f: Array) -> Array:
    return jnp.abs(f) < SIGNIFICANCE * jnp.finfo(f.dtype).tiny


def _size(zero: Sample, end: Sample) -> Array:
    """Return |x|. The origin has no size of its own, and takes that of the `end`, up to 1."""
    return jnp.where(zero.x == 0, jnp.minimum(jnp.abs(end.x), 1), jnp.abs(zero.x))
