"""Whether two points that have passed the root test are one root.

Rounding flattens a multiple root, so its copies may lie further apart than two close simple roots
do. But between two roots F rises, and within one it stays at the level of its rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._linalg.vectors import dot, max_norm, one_if_zero, pseudo_random, zero_nonfinite
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.thresholds import MARGIN

Function = Callable[[Array], Array]
# F is taken at these shares of the way. Evenly spaced roots could not lie on both.
_SHARES = np.array([0.382, 0.707])
# The rounding of F is read off so many lines, at nodes that no staircase can keep step with.
_LINES, _NODES = 2, np.cos(np.linspace(0, np.pi, 9))
_CUBICS = np.vander(_NODES, 4)
_LESS_CUBIC = np.eye(len(_NODES)) - _CUBICS @ np.linalg.pinv(_CUBICS)
# A line is at most this share of the box, so F is smooth on it however far from the origin.
_OF_BOX = 2**-8
# F has risen if it is this many times its rounding, and its value at the roots.
RISE = 4
# Copies lie on both sides of a root, and terms that cancel in F spread them further.
_WIDER = 4


def rounding_level(function: Function, problem: Problem, x: Array, width: Array) -> Array:
    """Return what counts as zero in F beside the root x, in a box of this `width`: a few times what
    no cubic explains, and what the root test's tolerance in x allows."""
    # Rounding flattens a double root over sqrt(eps), so a shorter line might stay on one stair.
    wanted = max(4 * problem.plan.eps**0.5, problem.limits.noise)
    share = wanted / jnp.maximum(1, max_norm(wanted * x / (_OF_BOX * one_if_zero(width))))

    def along(seed: Array) -> Array:
        reach = share * x * pseudo_random(x, seed)
        # A line that is bent at a bound would pass for rounding.
        middle = problem.clip(problem.clip(x + reach) - 2 * reach) + reach
        points = middle[None] + _NODES.astype(x.dtype)[:, None] * reach[None]
        values = jax.vmap(lambda x: function(problem.clip(x)))(points)
        rounding = max_norm(dot(_LESS_CUBIC.astype(x.dtype)[..., None], values[None], axis=1))
        terms = jnp.abs(values[-1] - values[0]) / (2 * share)
        return RISE * rounding + problem.limits.tolerance * terms

    return zero_nonfinite(jax.vmap(along)(jnp.arange(_LINES, dtype=jnp.int32))).max(axis=0)


def residual_between(
    function: Function, problem: Problem, a: Array, b: Array, width: Array
) -> Array:
    """Return |F| between two roots: zero if they agree, and infinite if they are too far apart to
    be one, in a box of this `width`."""
    size, gap = jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(a - b)
    between = jax.vmap(function)(a[None] + _SHARES.astype(a.dtype)[:, None] * (b - a)[None])
    near = jnp.all(gap <= _WIDER * problem.limits.wide * (size + width / MARGIN))
    agree = jnp.all(gap <= problem.limits.tolerance * size)
    return jnp.where(agree, 0, jnp.where(near, max_norm(between), jnp.inf))
