"""The first steps of the search for one unknown: Dekker's secant steps, inside any change of sign.

Most solves need no more, and such a step costs a tenth of `BracketSearch.told`, which takes over at the
first value that does not suit it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._solver.scalar.bracketing import REACH, BracketSearch, Sample, opposite
from jaxqn._solver.state.status import Status

# F is straight if the slope across a tiny interval is within this factor of that of the last chord.
_STRAIGHT = 4
# A secant step towards a power or an exponential leaves more than this share of |F|. It counts as
# several, since `BracketSearch` has better ones.
_CRAWL, _CRAWL_COST = 1 / 3, 4


def secant_step(
    old: BracketSearch, f: Array, bounds: tuple[Array, Array], exact: bool
) -> tuple[BracketSearch, Array]:
    """Take in F at the query as `BracketSearch.told` does. Also says where the result may be used."""
    new, limits, size = Sample(old.query, f), old.limits, jnp.abs(old.query)
    turns, better = opposite(f, old.a.f), jnp.abs(f) < jnp.abs(old.a.f)
    width, run = jnp.abs(new.x - old.a.x), (new.x - old.a.x) / (f - old.a.f)
    a = select(better, new, old.a)
    b = select(turns | ~old.held, select(better, old.a, new), old.b)
    # Across a jump or a pole, a chord that is twice `_STRAIGHT` times as wide has another slope.
    tiny = width <= limits.tolerance * size
    straight = (jnp.abs(run) < _STRAIGHT * jnp.abs(old.run)) & (
        jnp.abs(old.run) < _STRAIGHT * jnp.abs(run)
    )
    found = (tiny & straight & (turns | (old.a.f == 0)) & (not exact)) | (old.held & (f == 0))
    run = jnp.where(width > 2 * _STRAIGHT * limits.tolerance * size, run, old.run)
    a, b, run = compute_once((a, b, run))

    # A minute step is lengthened to pass the root. From a zero it goes back the way it came.
    step, least = -a.f * run, limits.tolerance / 2 * jnp.abs(jnp.where(a.x == 0, b.x, a.x))
    minute, way = jnp.abs(step) < least, jnp.where(a.f == 0, b.x - a.x, step)
    x = a.x + jnp.where(minute, jnp.where(way < 0, -least, least), step)
    held = opposite(a.f, b.f)
    x = jnp.where(held & ~opposite(x - a.x, x - b.x), a.x + (b.x - a.x) / 2, x)

    gains = jnp.where(turns, ~tiny, better | jnp.isnan(old.b.x)) & (jnp.abs(f) < jnp.inf)
    reach = REACH * (jnp.abs(a.x) + width)
    near = jnp.where(held, ~minute | (width <= jnp.abs(a.x)), jnp.abs(step) < reach)
    inside = (bounds[0] < x) & (x < bounds[1])
    usable = (old.quick >= 0) & (found | (gains & near & inside & (old.quick > 0)))
    status = jnp.where(found, int(Status.SUCCESS), old.status)
    crawls = ~(held | jnp.isnan(old.b.x)) & (jnp.abs(f) > _CRAWL * jnp.abs(old.a.f))
    quick = jnp.maximum(jnp.where(crawls, old.quick - _CRAWL_COST, old.quick - 1), 0)
    return old.replace(query=x, a=a, b=b, run=run, quick=quick, status=status), usable
