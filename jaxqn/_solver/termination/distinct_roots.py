"""Whether two points that have passed the root test are copies of one root, for `find_roots`.

Distance alone cannot tell. Rounding flattens a multiple root, so its copies may lie further apart
than two close simple roots do. But between two roots |F| rises, and within one it stays at the
level of its rounding errors. This module measures both. The rule is our own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import dot, max_norm, one_if_zero, pseudo_random, zero_nonfinite
from jaxqn._solver.state.problem import Problem

Function = Callable[[Array], Array]
# F is evaluated at these fractions of the way between two roots. Evenly spaced roots between them
# could not lie on both points.
_FRACTIONS = np.array([0.382, 0.707])
# Rounding errors are sampled along this many short lines, at skewed Chebyshev points. Their spacing
# cannot keep step with the even steps that rounding leaves in F, nor share a symmetry with them.
_LINES, _NODES = 2, np.cos(np.pi * np.linspace(0, 1, 15) ** 1.1)
# A line may span a cluster of simple roots, over which F is a polynomial with that many. This
# matrix maps values at the nodes to their deviations from the best fit of degree 8.
_POLYNOMIALS = np.polynomial.chebyshev.chebvander(_NODES, 8)
_DEVIATION_FROM_FIT = np.eye(len(_NODES)) - _POLYNOMIALS @ np.linalg.pinv(_POLYNOMIALS)
# A line is at most this share of the box, so that F is smooth on it, however far the box is from
# the origin.
_SHARE_OF_BOX = 2**-8
# |F| has risen between two roots if it is this many times its rounding error and its value at them.
RISE = 4
# Copies may be this many times as far apart as a multiple root is flat. They lie on both sides of
# it, and terms that cancel in F spread them further.
_SPREAD_OF_COPIES = 4
# Near the origin, this share of the box takes the place of |x| in that distance.
_LEAST_SIZE = 1 / 16


def rounding_level(function: Function, problem: Problem, x: Array, width: Array) -> Array:
    """Return, for each equation, the level up to which |F| counts as zero beside the root x.

    It is 4 times the deviation of F from a polynomial along a short line, plus the change in F that
    4 rounding errors in x cause. `width` holds the sides of the box that is searched.
    """
    # Rounding flattens a double root over √ε, so F might be constant along a shorter line.
    wanted = max(4 * problem.plan.eps**0.5, problem.thresholds.noise)
    sizes = jnp.maximum(jnp.abs(x), problem.plan.eps**0.5 * width)
    length = wanted / jnp.maximum(
        1, max_norm(wanted * sizes / (_SHARE_OF_BOX * one_if_zero(width)))
    )

    def level_along_line(seed: Array) -> Array:
        half = length * sizes * pseudo_random(x, seed)
        # The line is shifted to fit the box. If it were bent at a bound, that would pass for noise.
        middle = problem.clip(problem.clip(x + half) - 2 * half) + half
        points = middle[None] + _NODES.astype(x.dtype)[:, None] * half[None]
        values = compute_once(jax.vmap(lambda x: function(problem.clip(x)))(points))
        weights = jnp.asarray(_DEVIATION_FROM_FIT, x.dtype)
        deviations = dot(weights[..., None], values[None], axis=1)
        terms = jnp.abs(values[-1] - values[0]) / (2 * length)
        return RISE * max_norm(deviations) + RISE * problem.plan.eps * terms

    levels = jax.vmap(level_along_line)(jnp.arange(_LINES, dtype=jnp.int32))
    return zero_nonfinite(levels).max(axis=0)


def is_clear_of_zero(f: Array, level: Array, problem: Problem) -> Array:
    """Return whether some |F| is too far above its rounding `level` for a root.

    The root test's probes are relative to x. In a box far from the origin they are long beside the
    features of F, and can take a local minimum of |F| for noise. The lines here are short beside
    the box. So |F| may exceed their level only as the test's tolerance τ exceeds 4ε.
    """
    return jnp.any(jnp.abs(f) > problem.thresholds.tolerance / (RISE * problem.plan.eps) * level)


def residual_between(
    function: Function, problem: Problem, a: Array, b: Array, width: Array
) -> Array:
    """Return, for each equation, the largest |F| found between the roots a and b.

    The result is zero if they agree to 4 rounding errors, and infinite if they are too far
    apart to be copies. `width` holds the sides of the box that is searched.
    """
    size, gap, limits = jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(a - b), problem.thresholds
    between = jax.vmap(function)(a[None] + _FRACTIONS.astype(a.dtype)[:, None] * (b - a)[None])
    are_near = jnp.all(gap <= _SPREAD_OF_COPIES * limits.flat_width * (size + _LEAST_SIZE * width))
    agree = jnp.all(gap <= RISE * limits.eps * size)
    return jnp.where(agree, 0, jnp.where(are_near, max_norm(between), jnp.inf))
