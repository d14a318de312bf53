"""The thresholds of the default test. `docs/tolerances.md` has them as a table."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Problem
from jaxqn._linalg.vectors import fold

# A probe goes this many times as far as the error that it excuses, and F must grow as many times.
# A pole, a jump or a bounded oscillation cannot do that.
MARGIN = 16
# Noise never excuses a relative error in x above this, even in float32.
_MOST_NOISE = 1e-4
# Near a root |F| is this many times less than at the start, unless that was near it too.
FALL = 100


def has_fallen(problem: Problem, it: Iterate) -> Array:
    """Whether every equation has all but vanished since the start."""
    return has_fallen_to(jump_limit(problem), it)


def has_fallen_to(share: Array | float, it: Iterate) -> Array:
    first = jnp.abs(it.start.f)
    return fold(jnp.logical_and, (jnp.abs(it.point.f) <= share * first) | (first == 0))


def tolerance(problem: Problem) -> float:
    """Return the relative change in x that may explain a residual.

    It is 4e-12 in float64 and 1e-5 in float32: room for the rounding of a long expression.
    """
    return 2 * problem.plan.eps**0.75


def noise_limit(problem: Problem) -> float:
    """Return the relative error in x that proven noise may excuse: 6e-6, or 1e-4 in float32."""
    return min(problem.plan.eps ** (1 / 3), _MOST_NOISE)


def jump_limit(problem: Problem) -> float:
    """Return the same for a single jump, which may be meant: 1.5e-8, or 1e-4 in float32."""
    return min(problem.plan.eps**0.5, _MOST_NOISE)


def ray_margin(eps: float) -> float:
    """A ray sees no change of sign, so it asks for more growth: 724-fold, or 59-fold in float32."""
    return 8 * eps ** (-1 / 8)


def ray(problem: Problem) -> float:
    """Return the relative length of the first probe."""
    return ray_margin(problem.plan.eps) * tolerance(problem)
