"""A first pass over many scalar equations: Newton steps, and then a change of sign as proof.

An entry takes steps s = −F / F′ for as long as each is at most half the one before. So it stays
within twice its first step of x₀, and cannot wander off to a distant root. Convergence is quadratic,
so once |s| ≤ √τ|x| / 16, the error is far below the tolerance τ. A probe at the distance τ|x| / 2
must then show that F changes sign, with about the slope F′. A jump or a pole would have another.

A step costs a fraction of one of `BracketSearch`, which gets the entries that are not proven.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_loop
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._solver.scalar.bracket_search import Bounds, Sample, have_opposite_signs
from jaxqn._solver.scalar.dekker import SAME_SLOPE
from jaxqn._solver.state.thresholds import MARGIN, Thresholds

# Steps that contract quadratically have converged after this many.
_STEPS = 8
MOST_EVALS = _STEPS + 2


class _Newton(NamedTuple):
    """The iterate `x`, with the `slope` and the `step` that led to it, and the `count` of steps.

    `step` is NaN in an entry that has failed.
    """

    x: Array
    slope: Array
    step: Array
    count: Array


def first_pass(
    function: Callable[[Array], Array], x0: Array, bounds: Bounds, wanted: Array, limits: Thresholds
) -> tuple[Sample, Array, Array]:
    """Return a sample for each `wanted` entry, whether it is a proven root, and its evaluations."""

    def is_moving(run: _Newton) -> Array:
        is_long = jnp.abs(run.step) > limits.tolerance**0.5 / MARGIN * jnp.abs(run.x)
        return is_long & (run.count < _STEPS)

    def advance(run: _Newton) -> _Newton:
        f, slope = compute_once(jax.jvp(function, (run.x,), (jnp.ones_like(run.x),)))
        step, moves = -f / slope, is_moving(run)
        x = run.x + step
        is_sound = (2 * jnp.abs(step) < jnp.abs(run.step)) & (bounds[0] <= x) & (x <= bounds[1])
        return _Newton(
            x=jnp.where(moves & is_sound, x, run.x),
            slope=jnp.where(moves, slope, run.slope),
            step=jnp.where(moves, jnp.where(is_sound, step, jnp.nan), run.step),
            count=jnp.where(moves, run.count + 1, run.count),
        )

    unbounded = jnp.where(wanted, jnp.full_like(x0, jnp.inf), jnp.nan)
    start = _Newton(x0, slope=unbounded, step=unbounded, count=jnp.zeros_like(x0, jnp.int32))
    run = while_loop(lambda run: jnp.any(is_moving(run)), advance, start)

    x, f = run.x, compute_once(function(run.x))
    distance = limits.tolerance / 2 * jnp.abs(x)
    probe = jnp.clip(
        jnp.where(have_opposite_signs(f, run.slope), x + distance, x - distance), *bounds
    )
    beyond = compute_once(function(probe))
    ratio = (beyond - f) / (probe - x) / run.slope
    has_slope = (ratio > 1 / SAME_SLOPE) & (ratio < SAME_SLOPE)
    is_proven = (have_opposite_signs(f, beyond) | (f == 0)) & has_slope & ~jnp.isnan(run.step)
    return Sample(x, f), is_proven, jnp.where(wanted, run.count + 2, 0)
