"""The default stopping test of `least_squares`, one function for each inequality.

Let p be the Gauss-Newton step from a true Jacobian, g the share of ‖r‖² that it promises to remove,
and T = ‖|J||x|‖ the size of the terms of r. Rounding errors change ‖r‖² by about ε‖r‖(T + ‖r‖), so
a smaller gain cannot be seen. A point is a minimum in three cases:

- It is a root: each residual is mere rounding beside its own terms.
- g is at that level, and p is negligible beside x.
- The gradient is negligible, and two probes along p find the cost rising.

The last case is a minimum at which J is singular, or at which some unknown is zero. On a plateau or
an asymptote, p is not negligible either, and there the probes find no rise. No inequality depends
on the units of x, or on a common unit of r. The constants are our choice.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import dot, max_norm, norm, one_if_zero, reduce_axis
from jaxqn._solver.least_squares.fit_problem import FitProblem
from jaxqn._solver.least_squares.gauss_newton import LinearModel, gain_of
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import ROUNDINGS, SIGNIFICANCE

# The second probe is this many times as far from x as the first. On a parabola the cost has then
# risen 16 times as much, on a slope 4 times, and at noise no more.
PROBE_RATIO = 4
# Two vectors with a smaller cosine count as orthogonal.
_LEAST_COSINE = 0.02


def rounding_level(problem: FitProblem, model: LinearModel, terms: Array) -> Array:
    """Return 4ε (1 + T / ‖r‖), the share of ‖r‖² that rounding may hide. `terms` is T."""
    return 4 * problem.eps * (1 + terms / model.size)


def resolution(problem: FitProblem, model: LinearModel, terms: Array) -> Array:
    """Return the least gain worth a step. With differences, each further digit is dear."""
    return rounding_level(problem, model, terms) + problem.uses_differences * min(
        problem.eps**0.5, 1e-6
    )


def step_tolerance(problem: FitProblem) -> float:
    """Return the relative step below which the steps end, once their gain cannot be seen."""
    return max(problem.eps**0.25, 1e-3) if problem.uses_differences else problem.thresholds.jump


def slowest_rate(problem: FitProblem) -> float:
    """Return the factor by which such steps must shrink, if they are to go on.

    With large residuals or a loss, Gauss-Newton steps converge only linearly. They still gain
    digits in x long after the cost has stopped showing it. With differences, those are too dear.
    """
    return 0.5 if problem.uses_differences else 0.95


def is_root(problem: FitProblem, point: Point, jacobian: Array, extent: Array) -> Array:
    """Return whether |r| ≤ |J| (8ε|x| + ε^1.5 `extent`) in every entry.

    With differences, τ takes the place of 8ε. The `extent` is the largest |x| so far. Without it, a
    root at zero would never be reached.
    """
    share = problem.thresholds.tolerance if problem.uses_differences else ROUNDINGS * problem.eps
    change = share * jnp.abs(point.x) + problem.eps**1.5 * extent
    allowed = dot(jnp.abs(jacobian), change[None], axis=1)
    return reduce_axis(jnp.logical_and, jnp.abs(point.f) <= allowed)


def is_singular_root(problem: FitProblem, size: Array, first_norm: Array) -> Array:
    """Return whether ‖r‖ ≤ δ^1.5 ‖r(x₀)‖ at the end of the steps, where δ is the precision of J.

    At a double root, J loses its rank when r has fallen to δ². On an asymptote it does so at δ.
    """
    precision = problem.eps**0.5 if problem.uses_differences else problem.eps
    return size <= precision**1.5 * first_norm


def noise_level(problem: FitProblem, model: LinearModel, terms: Array) -> Array:
    """Return the share of ‖r‖² that noise of √ε in r could hide, or of 4e-6 in float32."""
    return min(problem.eps**0.5, 4e-6) * (1 + terms / model.size)


def has_small_gradient(problem: FitProblem, model: LinearModel, terms: Array) -> Array:
    """Return whether r is all but orthogonal to each column of J, at the largest it has been."""
    cosine = jnp.maximum(
        problem.eps**0.25, SIGNIFICANCE * jnp.sqrt(resolution(problem, model, terms))
    )
    return reduce_axis(jnp.logical_and, jnp.abs(model.gradient) <= cosine * model.peaks)


def lost_columns(model: LinearModel) -> Array:
    """Return the unknowns on which r has stopped depending, or all if it has never depended on any.

    None counts as lost if a bound may be the cause, as an amplitude of zero is for its rate.
    """
    is_lost = (model.norms == 0) & ((model.peaks > 0) | (max_norm(model.peaks) == 0))
    return is_lost & ~reduce_axis(jnp.logical_or, model.is_held)


def is_located(model: LinearModel, sizes: Array, error: Array) -> Array:
    """Return whether a relative `error` δ in J moves the minimum by less than the `sizes` of x:

        δ ‖r‖ / σ² ≤ ‖D sizes‖   for each singular value σ that counts.

    Otherwise p is mostly that error, and may be short by chance in a valley that leads to infinity.
    """
    room = model.values**2 * (norm(model.scales * sizes) / model.size)
    return reduce_axis(jnp.logical_and, ~model.is_kept | (error <= room))


def unsettled_part(problem: FitProblem, step: Array, sizes: Array) -> Array:
    """Return the entries of the `step` that are not negligible beside the `sizes` of x.

    A probe must leave the others alone. Their rise would hide the fall of an entry on an asymptote.
    """
    share = max(problem.thresholds.noise, step_tolerance(problem))
    return jnp.where(jnp.abs(step) <= share * sizes, 0, step)


def regular_probe(problem: FitProblem, model: LinearModel, terms: Array, way: Array) -> Array:
    """Return a step d along `way` with ‖J d‖² = 16 `noise_level` ‖r‖², which goes well past p."""
    change = jnp.sqrt(SIGNIFICANCE * noise_level(problem, model, terms))
    return way * (change / one_if_zero(model.change(way)))


def singular_probe(problem: FitProblem, model: LinearModel, terms: Array, sizes: Array) -> Array:
    """Return a short step in the `lost_columns` or, with none, along the weakest direction of J.

    Its length is relative to the `sizes` of x or, if that is more, to the change in an unknown that
    once changed r by ‖r‖.
    """
    sizes = one_if_zero(jnp.maximum(sizes, jnp.where(model.peaks > 0, model.size / model.peaks, 0)))
    way = jnp.where(lost_columns(model), sizes, 0)
    way = jnp.where(max_norm(way) > 0, way, model.weakest_step())
    length = jnp.maximum(
        problem.eps ** (1 / 3), SIGNIFICANCE * jnp.sqrt(resolution(problem, model, terms))
    )
    return way * (length / one_if_zero(max_norm(way / sizes)))


def kept_local(model: LinearModel, terms: Array, probe: Array, sizes: Array) -> Array:
    """Shorten a `probe`, so that the second one stays within a quarter of the `sizes` of x.

    For an unknown near zero, the size is the change in it that once changed r by T + ‖r‖.
    """
    reach = jnp.where(model.peaks > 0, (terms + model.size) / model.peaks, jnp.inf)
    return probe / jnp.maximum(1, SIGNIFICANCE * max_norm(probe / jnp.maximum(sizes, reach)))


def rises(r: Array, near: Array, far: Array, noise: Array) -> Array:
    """Return whether these changes in r at the two probes raise the cost as beside a minimum."""
    first, second = -gain_of(r, near), -gain_of(r, far)
    return (second > SIGNIFICANCE * noise) & (second > 2 * PROBE_RATIO * first)


def is_modelled(model: LinearModel, sizes: Array, probe: Array, change: Array) -> Array:
    """Return whether p is short beside the `sizes` of x, or J explains the `change` at a `probe` d:

        16 |p| ≤ sizes   or   ‖r(x + d) − r(x)‖ ≤ 2 ‖J d‖.

    Neither holds in a valley that leads to infinity. Cancellation there makes T grow until any gain
    looks like noise, and the cost rises at the probes only because they leave the valley.
    """
    is_short = reduce_axis(
        jnp.logical_and, SIGNIFICANCE * jnp.abs(model.gauss_newton_step()) <= sizes
    )
    return is_short | (norm(change) <= 2 * model.change(probe))


def curves_upwards(r: Array, near: Array, far: Array) -> Array:
    """Return whether the cost is a parabola, because the second derivative of r is along r itself.

    That is what makes a minimum where J is singular. The cost also rises where a straight probe
    leaves a curved valley, along which x may run to infinity. But then the other unknowns could
    undo the change in r, and so it is orthogonal to r.
    """
    curvature = far - PROBE_RATIO * near
    is_parabola = gain_of(r, far) > 2 * PROBE_RATIO**2 * gain_of(r, near)
    return is_parabola & (dot(r, curvature) > _LEAST_COSINE * norm(curvature))
