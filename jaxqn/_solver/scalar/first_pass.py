"""A first pass over many scalar equations: Newton steps, and then a change of sign as proof.

An entry takes steps s = −F / F′ for as long as each is less than half the one before. So it stays
within twice its first step of x₀, and cannot wander off. Convergence is quadratic, so once
|s| ≤ √τ|x| / 16, the error is far below the tolerance τ. A probe at the distance τ|x| / 2 must then
show that F changes sign, with about the slope F′. A jump or a pole would have another.

A step costs a fraction of one of `BracketSearch`, which gets the entries that are not proven.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import while_loop
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._solver.scalar.bracket_search import Bounds, Sample, have_opposite_signs
from jaxqn._solver.scalar.dekker import SAME_SLOPE
from jaxqn._solver.state.thresholds import MARGIN, Thresholds

# Steps that contract quadratically have converged after this many.
_STEPS = 8
MOST_EVALS = _STEPS + 2


class _NewtonRun(NamedTuple):
    """The iterate `x`, its number of `evals`, and the bound on its next step.

    That bound, `longest`, is zero in an entry that has stopped.
    """

    x: Array
    longest: Array
    evals: Array


def first_pass(
    function: Callable[[Array], Array], x0: Array, bounds: Bounds, wanted: Array, limits: Thresholds
) -> tuple[Sample, Array, Array]:
    """Return a sample for each `wanted` entry, whether it is a proven root, and its evaluations."""

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    def advance(run: _NewtonRun) -> _NewtonRun:
        f, slope = value_and_slope(run.x)
        step = -f / slope
        is_inside = (bounds[0] <= run.x + step) & (run.x + step <= bounds[1])
        step = compute_once(jnp.where(is_inside & (jnp.abs(step) < run.longest), step, 0))
        x, count = run.x + step, jnp.where(run.longest > 0, run.evals + 1, run.evals)
        is_long = jnp.abs(step) > limits.tolerance**0.5 / MARGIN * jnp.abs(x)
        return _NewtonRun(x, jnp.where(is_long & (count < _STEPS), jnp.abs(step) / 2, 0), count)

    unbounded = jnp.where(wanted, jnp.full_like(x0, jnp.inf), 0)
    start = _NewtonRun(x0, unbounded, evals=jnp.zeros_like(x0, jnp.int32))
    x, _, count = while_loop(lambda run: lane_max(run.longest > 0), advance, start)

    f, slope = compute_once(value_and_slope(x))
    distance = limits.tolerance / 2 * jnp.abs(x)
    probe = jnp.clip(jnp.where(have_opposite_signs(f, slope), x + distance, x - distance), *bounds)
    beyond = function(probe)
    ratio = (beyond - f) / ((probe - x) * slope)
    has_slope = (ratio > 1 / SAME_SLOPE) & (ratio < SAME_SLOPE)
    is_proven = compute_once(wanted & (have_opposite_signs(f, beyond) | (f == 0)) & has_slope)
    return Sample(x, f), is_proven, jnp.where(wanted, count + 2, 0)
