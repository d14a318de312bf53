"""The default stopping test of `least_squares`, one function for each inequality.

Let p be the Gauss-Newton step from a true Jacobian, g the share of ‖r‖² that it promises to remove,
and T = ‖|J||x|‖ the size of the terms of r. Rounding errors change ‖r‖² by about ε‖r‖(T + ‖r‖), and
noise of size η by η‖r‖, so a smaller gain cannot be seen. A point is a minimum in three cases:

- It is a root: each residual is mere rounding beside its own terms.
- g is at that level, and p is negligible beside x.
- The gradient is negligible, and two or three probes along p find the cost rising.

The last case is a minimum at which J is singular, or at which some unknown is zero. On a plateau or
an asymptote, p is not negligible either, and there the probes find no rise. No inequality depends
on the units of x, or on a common unit of r. The constants are our choice.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import dot, max_norm, norm, one_if_zero, pseudo_random, reduce_axis
from jaxqn._solver.least_squares.fit_problem import FitProblem
from jaxqn._solver.least_squares.gauss_newton import LinearModel, gain_of
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import ROUNDINGS, SIGNIFICANCE

# The second probe is this many times as far from x as the first. On a parabola the cost has then
# risen 16 times as much, on a slope 4 times, and at noise no more.
PROBE_RATIO = 4
# With differences, a root needs no smaller backward error than this. Each further digit is dear.
_ENOUGH = 4e-12
# Near a root, a step cuts ‖r‖ to less than this share.
FAST = 0.1
# A random direction holds this many times its even share of ‖r‖² once in a million.
_CHANCE = 24
# A J with larger errors, as differences have in float32, cannot show that an unknown is redundant.
_MOST_ERROR = 2**-12
# Two vectors with a smaller cosine count as orthogonal.
_LEAST_COSINE = 0.02


class Errors(Record):
    """What makes r uncertain at the iterate.

    Attributes:
        terms: T = ‖|J||x|‖, of which rounding changes a share ε.
        noise: η, the root mean square of the errors beyond that, as given or measured.
    """

    terms: Array
    noise: Array


def rounding_level(problem: FitProblem, size: Array, errors: Errors) -> Array:
    """Return the share of ‖r‖² that errors may hide, for ‖r‖ = `size`:

    (1 + e)² − 1 + 8η / ‖r‖,   e = 2ε (1 + T / ‖r‖).
    """
    e = 2 * problem.eps * (1 + errors.terms / size)
    return e * (2 + e) + 8 * errors.noise / size


def resolution(problem: FitProblem, size: Array, errors: Errors) -> Array:
    """Return the least gain worth a step. With differences, each further digit is dear."""
    return rounding_level(problem, size, errors) + problem.uses_differences * min(
        problem.eps**0.5, 1e-6
    )


def step_tolerance(problem: FitProblem) -> float:
    """Return the relative step below which the steps end, once their gain cannot be seen."""
    return (
        max(problem.eps**0.25, 1e-3) if problem.uses_differences else problem.thresholds.negligible
    )


def slowest_rate(problem: FitProblem) -> float:
    """Return the factor by which such steps must shrink, if they are to go on.

    With large residuals or a loss, Gauss-Newton steps converge only linearly. They still gain
    digits in x long after the cost has stopped showing it. With differences, those are too dear.
    """
    return 0.5 if problem.uses_differences else 0.95


def is_root(
    problem: FitProblem, model: LinearModel, point: Point, terms: Array, noise: Array
) -> Array:
    """Return whether |r| ≤ 8ε|J||x| + 3η in every entry.

    J must also have a gap, or the `terms` may be large only because x has gone astray.
    """
    share = max(ROUNDINGS * problem.eps, _ENOUGH * problem.uses_differences)
    is_rounding = reduce_axis(jnp.logical_and, jnp.abs(point.f) <= share * terms + 3 * noise)
    return (is_rounding & has_gap(model, len(terms))) | (point.norm == 0)


def expected_step(s: Array, x: Array, fall: Array) -> Array:
    """Return the relative length of the next step, if the step s to x has cut ‖r‖ `FAST`.

    It is |s / x| times that `fall`. An updated B may be far too large, so it can show a root only
    if this is negligible too.
    """
    length = jnp.where(fall == 0, 0, fall * max_norm(jnp.where(s == 0, 0, s / x)))
    return jnp.where(fall < FAST, length, jnp.inf)


def has_vanished(
    problem: FitProblem, point: Point, jacobian: Array, extent: Array, first_norm: Array
) -> Array:
    """Return whether ‖r‖ ≤ δ^1.5 ‖r(x₀)‖ and |r| ≤ |J| min(|x|, √δ `extent`).

    δ is the precision of J, and the `extent` the largest |x| so far. That shows a multiple root, if
    the steps end because J has lost its rank. At a double root it does so when r has fallen to δ²,
    and on an asymptote at δ. The second inequality fails where only the largest residuals fell.
    """
    precision = problem.eps**0.5 if problem.uses_differences else problem.eps
    change = jnp.minimum(jnp.abs(point.x), precision**0.5 * extent)
    is_near = jnp.abs(point.f) <= dot(jnp.abs(jacobian), change[None], axis=1)
    return reduce_axis(jnp.logical_and, is_near) & (point.norm <= precision**1.5 * first_norm)


def unseen_noise(problem: FitProblem) -> float:
    """Return the relative noise that F may have unnoticed: √ε, or 4e-6 in float32."""
    return min(problem.eps**0.5, 4e-6)


def noise_level(problem: FitProblem, model: LinearModel, errors: Errors) -> Array:
    """Return the share of ‖r‖² that noise could hide, if it is 4η plus a share of the terms."""
    return unseen_noise(problem) * (1 + errors.terms / model.size) + 32 * errors.noise / model.size


def has_small_gradient(problem: FitProblem, model: LinearModel, errors: Errors) -> Array:
    """Return whether r is all but orthogonal to each column of J, at the largest it has been."""
    cosine = jnp.maximum(
        problem.eps**0.25, SIGNIFICANCE * jnp.sqrt(resolution(problem, model.size, errors))
    )
    return reduce_axis(jnp.logical_and, jnp.abs(model.gradient) <= cosine * model.peaks)


def is_fading(problem: FitProblem, model: LinearModel, first_norm: Array) -> Array:
    """Return whether r has fallen far, goes on falling, and is about to underflow."""
    is_minute = model.size < jnp.finfo(model.size.dtype).tiny / problem.eps
    return (
        is_minute & (model.size < problem.thresholds.tolerance * first_norm) & (2 * model.gain > 1)
    )


def lost_columns(problem: FitProblem, model: LinearModel, errors: Errors, x: Array) -> Array:
    """Return the unknowns on which r has stopped depending, or all if it never depended on any.

    If F is noisy, any column of zeros may be one that the noise hides. A column with
    0 < ‖Jⱼ‖|xⱼ| / ‖r‖ < ε³ is lost too, since its share of the step p may have underflowed.
    """
    has_mattered = (model.peaks > 0) | (max_norm(model.peaks) == 0) | (errors.noise > 0)
    effects = jnp.abs(x) * (model.norms / model.size)
    has_faded = (model.norms > 0) & (x != 0) & (effects < problem.eps**3)
    return (((model.norms == 0) & has_mattered) | has_faded) & ~model.is_held


def _dropped(model: LinearModel, m: int) -> Array:
    """Return the number of directions that J lacks, given its m rows and its free columns."""
    columns = reduce_axis(jnp.add, (~model.is_held & (model.norms > 0)).astype(model.rank.dtype))
    return jnp.minimum(columns, m) - model.rank


def has_gap(model: LinearModel, m: int) -> Array:
    """Return whether the columns of J that count as dependent are so, and not only by rounding.

    Let σ₁ and σₖ be the largest and the least singular value that count, and δ the level of the
    errors. A redundant unknown leaves a gap, σₖ² ≥ δσ₁. The powers in a polynomial leave none.
    """
    is_wide = model.least_value**2 >= model.level * max_norm(model.values)
    return (_dropped(model, m) <= 0) | is_wide


def has_clear_rank(model: LinearModel, m: int) -> Array:
    """Return whether J `has_gap`, and each direction that it lacks holds a chance share of r."""
    is_real = ~model.is_kept & (SIGNIFICANCE * model.values > model.level)
    unseen = reduce_axis(jnp.add, jnp.where(is_real, model.components**2, 0))
    dropped = _dropped(model, m)
    is_chance = unseen * (m - model.rank) <= _CHANCE * dropped
    return has_gap(model, m) & ((dropped <= 0) | is_chance)


def is_curved(problem: FitProblem, model: LinearModel, errors: Errors, x: Array) -> Array:
    """Return whether the cost would show a step as long as x along each singular vector v:

        (σ |v|ᵀD|x| / ‖r‖)² ≥ `rounding_level` + √ε + 64η / ‖r‖.

    Otherwise x may as well be on its way to infinity. An entry near zero counts with the change in
    it that would change r by ‖r‖. If F is noisy, σ must also stand clear of the errors in J.
    """
    sizes = jnp.maximum(jnp.abs(x) / model.size, 1 / one_if_zero(model.norms))
    changes = model.values * dot(jnp.abs(model.right), (model.scales * sizes)[:, None])
    least = rounding_level(problem, model.size, errors) + unseen_noise(problem)
    is_seen = changes**2 >= least + 64 * errors.noise / model.size
    is_seen &= model.is_clear | (errors.noise == 0)
    return reduce_axis(jnp.logical_and, ~model.is_kept | is_seen)


def is_located(model: LinearModel, m: int, sizes: Array, error: Array) -> Array:
    """Return whether a relative `error` δ in J moves the minimum by less than the `sizes` of x:

        δ ‖r‖ / σ² ≤ ‖D sizes‖   for each singular value σ that counts.

    Otherwise p is mostly that error, and may be short by chance in a valley that leads to infinity.
    If J lacks a direction, δ must also be small enough to show that.
    """
    room = model.values**2 * (norm(model.scales * sizes) / model.size)
    is_sharp = (_dropped(model, m) <= 0) | (error <= _MOST_ERROR)
    return is_sharp & reduce_axis(jnp.logical_and, ~model.is_kept | (error <= room))


def unsettled_part(problem: FitProblem, step: Array, sizes: Array) -> Array:
    """Return the entries of the `step` that are not negligible beside the `sizes` of x.

    A probe must leave the others alone. Their rise would hide the fall of an entry on an asymptote.
    """
    share = max(problem.thresholds.noise, step_tolerance(problem))
    return jnp.where(jnp.abs(step) <= share * sizes, 0, step)


def any_way(model: LinearModel, sizes: Array) -> Array:
    """Return a random step, in proportion to the `sizes` of the unknowns that are not held."""
    sizes = jnp.where(sizes > 0, sizes, jnp.where(model.norms > 0, model.size / model.norms, 1))
    return jnp.where(model.is_held, 0, sizes * pseudo_random(sizes, jnp.int32(0)))


def regular_probe(problem: FitProblem, model: LinearModel, errors: Errors, way: Array) -> Array:
    """Return a step d along `way` with ‖J d‖² = 16 `noise_level` ‖r‖², which goes well past p."""
    change = jnp.sqrt(SIGNIFICANCE * noise_level(problem, model, errors))
    return way * (change / one_if_zero(model.change(way)))


def singular_probe(
    problem: FitProblem, model: LinearModel, errors: Errors, sizes: Array, lost: Array
) -> Array:
    """Return a short step in the `lost` columns or, with none, along the weakest direction of J.

    Its length is relative to the `sizes` of x or, if that is more, to the change in an unknown that
    once changed r by ‖r‖.
    """
    sizes = one_if_zero(jnp.maximum(sizes, jnp.where(model.peaks > 0, model.size / model.peaks, 0)))
    way = jnp.where(lost, sizes, 0)
    way = jnp.where(max_norm(way) > 0, way, model.weakest_step())
    least = jnp.maximum(unseen_noise(problem), resolution(problem, model.size, errors))
    return way * (SIGNIFICANCE * jnp.sqrt(least) / one_if_zero(max_norm(way / sizes)))


def kept_local(model: LinearModel, errors: Errors, probe: Array, sizes: Array) -> Array:
    """Shorten a `probe`, so that the second one stays within a quarter of the `sizes` of x.

    For an unknown near zero, the size is the change in it that once changed r by T + ‖r‖.
    """
    reach = jnp.where(model.peaks > 0, (errors.terms + model.size) / model.peaks, jnp.inf)
    return probe / jnp.maximum(1, SIGNIFICANCE * max_norm(probe / jnp.maximum(sizes, reach)))


def rises(r: Array, near: Array, far: Array, noise: Array) -> Array:
    """Return whether these changes in r at the two probes raise the cost as beside a minimum."""
    first, second = -gain_of(r, near), -gain_of(r, far)
    return (second > SIGNIFICANCE * noise) & (second > 2 * PROBE_RATIO * first)


def rises_on_both_sides(r: Array, far: Array, opposite: Array) -> Array:
    """Return whether the cost rises at the `opposite` probe by a quarter of its rise at the `far`.

    On the way to an infimum, the cost is convex too, but it rises only on the way back.
    """
    return PROBE_RATIO * gain_of(r, opposite) < gain_of(r, far)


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


def curves_upwards(model: LinearModel, r: Array, near: Array, far: Array) -> Array:
    """Return whether the cost is a parabola, because the second derivative of r is along r itself.

    That is what makes a minimum where J is singular. The cost also rises where a straight probe
    leaves a curved valley, along which x may run to infinity. But then the other unknowns could
    undo the change in r, and so it is as nearly orthogonal to r as the columns of J are.
    """
    curvature, rise = far - PROBE_RATIO * near, -gain_of(r, far)
    is_parabola = rise < -2 * PROBE_RATIO**2 * gain_of(r, near)
    # The second derivative adds 8/3 of rᵀ`curvature` to the rise, which must be most of that.
    is_cause = 16 * dot(r, curvature) > 3 * rise
    cosine = _LEAST_COSINE + 4 * max_norm(model.gradient / one_if_zero(model.peaks))
    return is_parabola & is_cause & (dot(r, curvature) > cosine * norm(curvature))
