"""Whether an F that was given to `solve_scalar` mixes the entries of x.

Each entry's search takes the others to be of no account. If they are not, an entry that has ended
early is no root once the others have moved on, and its derivative is wrong in any case. So the
entries are moved in two groups, and each must leave the values of the other group as they are.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._linalg.vectors import one_if_zero, pseudo_random
from jaxqn._solver.scalar.bracket_search import Bounds, Sample
from jaxqn._solver.state.problem import perturb_within
from jaxqn._solver.state.thresholds import SIGNIFICANCE, Thresholds

MESSAGE = (
    "f is not elementwise: some entries of its result depend on other entries of x. For a system "
    "of equations, use jaxqn.solve."
)
# The entries are moved by this share of their size.
_MOVE = 1e-2


def is_coupled(
    function: Callable[[Array], Array],
    best: Sample,
    is_root: Array,
    bounds: Bounds,
    limits: Thresholds,
) -> Array:
    """Return whether some Fᵢ changes with the other group, or is not what its search has seen.

    A change counts if it is above the threshold for noise, since an inner solver that serves all
    entries at once couples them by its tolerance. This takes three evaluations, and one more to
    leave out an F that is random.
    """
    x = best.x
    index = lax.iota(jnp.int32, x.size).reshape(x.shape)
    is_first = jnp.where(
        index < 2, index == 0, pseudo_random(x.ravel(), jnp.int32(0)).reshape(x.shape) > 0
    )
    moved = perturb_within(x, _MOVE * one_if_zero(x), bounds)
    points = x, x, jnp.where(is_first, moved, x), jnp.where(is_first, x, moved)
    f, again, first, second = lax.map(function, jnp.stack(points))
    own, other = (
        jnp.abs(jnp.where(is_first, *pair) - f) for pair in ((first, second), (second, first))
    )
    is_repeatable = jnp.all((f == again) | (f != f))
    noise = limits.noise / _MOVE * own
    has_changed = (
        is_root & (own > 0) & (jnp.abs(f - best.f) > SIGNIFICANCE * jnp.abs(best.f) + noise)
    )
    return is_repeatable & jnp.any((other > noise) | has_changed)
