"""The quick stage of `solve_scalar`: Newton's method in each entry of an array.

An entry takes steps p = −F / F′ for as long as they converge: each must be less than half the step
s before it, or go on in its direction and be less than twice as long. So it cannot leap to and fro
between roots. If p is not finite, s has left the domain of F, and is cut to s / 4. These rules are
our heuristics.

Convergence is quadratic, so once |p| ≤ √τ|x| / 16, the error after that step is far below the
tolerance τ. A probe at the distance τ|x| / 2 must then show that F changes sign, with about the
slope F′. A jump or a pole would have another. `BracketSearch` gets the entries that are not proven.

The state is only three arrays, so a pass can run on the whole array, and on all cores. That is two
to three times as fast as `newton.py`, whose larger state must be cut into chunks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import while_any
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._solver.quick.newton import BACKTRACK
from jaxqn._solver.scalar.bracket_search import Bounds, Sample, have_opposite_signs
from jaxqn._solver.scalar.dekker import SAME_SLOPE
from jaxqn._solver.state.thresholds import SIGNIFICANCE, Thresholds

# All entries wait for the slowest, so one that needs more passes than this is left to the search.
_PASSES = 12
MOST_EVALS = _PASSES + 2


class _Entries(NamedTuple):
    """Each entry's `x`, the `step` s to it, and its number of `evals`.

    The step is infinite at x₀, and zero in an entry that has ended.
    """

    x: Array
    step: Array
    evals: Array


def solve_entries(
    function: Callable[[Array], Array], x0: Array, bounds: Bounds, wanted: Array, limits: Thresholds
) -> tuple[Sample, Array, Array]:
    """Return a sample for each `wanted` entry, whether it is a proven root, and its evaluations."""

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    def advance(old: _Entries) -> _Entries:
        f, slope = value_and_slope(old.x)
        newton, back = -f / slope, (BACKTRACK - 1) * old.step
        converges = jnp.abs(newton) < jnp.where(newton * old.step > 0, 2, 0.5) * jnp.abs(old.step)
        is_inside = (bounds[0] <= old.x + newton) & (old.x + newton <= bounds[1])
        retreats = ~jnp.isfinite(newton) & jnp.isfinite(back)
        move = compute_once(jnp.where(retreats, back, jnp.where(converges & is_inside, newton, 0)))
        x, evals = old.x + move, old.evals + (old.step != 0).astype(jnp.int32)
        is_long = jnp.abs(move) > limits.tolerance**0.5 / SIGNIFICANCE * jnp.abs(x)
        step = jnp.where(move == back, BACKTRACK * old.step, move)
        return _Entries(x, jnp.where(is_long & (evals < _PASSES), step, 0), evals)

    unbounded = jnp.where(wanted, jnp.full_like(x0, jnp.inf), 0)
    first = _Entries(x0, unbounded, evals=jnp.zeros_like(x0, jnp.int32))
    x, _, evals = while_any(lambda entries: entries.step != 0, advance, first)

    f, slope = compute_once(value_and_slope(x))
    distance = limits.tolerance / 2 * jnp.abs(x)
    probe = jnp.clip(jnp.where(have_opposite_signs(f, slope), x + distance, x - distance), *bounds)
    beyond = function(probe)
    ratio = (beyond - f) / ((probe - x) * slope)
    has_slope = (ratio > 1 / SAME_SLOPE) & (ratio < SAME_SLOPE)
    is_proven = compute_once(wanted & (have_opposite_signs(f, beyond) | (f == 0)) & has_slope)
    return Sample(x, f), is_proven, jnp.where(wanted, evals + 2, 0)
