"""Whether two points that have passed the root test are one root.

Rounding flattens a multiple root, so its copies may lie further apart than two close simple roots
do. But between two roots F rises, and within one it stays at the level of its rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.limits import MARGIN
from jaxqn._core.problem import Problem
from jaxqn._linalg.vectors import scatter_pattern

Function = Callable[[Array], Array]
# The pairs of points that show the rounding of F beside a root.
_SAMPLES = 8
# F is taken at these shares of the way. Evenly spaced roots could not lie on both.
_SHARES = np.array([0.382, 0.707])
# F has risen if it is this many times its rounding.
_RISE = 4


def rounding_at(function: Function, problem: Problem, x: Array) -> Array:
    """Return the most by which F beside the root x departs from a straight line through zero.

    Over a few units in the last place, the roundings of its terms could all stay the same.
    """

    def sample(seed: Array) -> Array:
        change = problem.limits.jump / MARGIN * x * scatter_pattern(x, seed)
        return jnp.abs(function(problem.clip(x + change)) + function(problem.clip(x - change)))

    return jnp.nan_to_num(jax.vmap(sample)(jnp.arange(_SAMPLES, dtype=jnp.int32))).max(axis=0)


def is_same(
    function: Function, problem: Problem, a: Array, b: Array, level: Array, width: Array
) -> Array:
    """`level` is the larger rounding at the two, and `width` that of the box."""
    size, gap = jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(a - b)
    between = jax.vmap(function)(a[None] + _SHARES.astype(a.dtype)[:, None] * (b - a)[None])
    near = jnp.all(gap <= problem.limits.wide * (size + width / MARGIN))
    flat = jnp.all(jnp.abs(between) <= _RISE * level[None])
    return jnp.all(gap <= problem.limits.tolerance * size) | (near & flat)
