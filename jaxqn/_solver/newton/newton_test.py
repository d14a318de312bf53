"""The default stopping test of the strategy `Newton`, one function for each inequality.

Let J be the true Jacobian at x, and p = −J⁻¹F(x) the Newton correction. If J is regular, and F is
nearly linear over a distance well beyond ‖p‖, then a root lies about p from x. That is the content
of the Newton-Kantorovich theorem. The test asks for a small p, and takes the linearity from one
step that is much longer: as a rule the last one, so that it costs nothing. A small p alone would
also be found beside a pole, and on a steep wave that never reaches zero.

All inequalities hold entry by entry. τ is the tolerance of `Thresholds`, ε the machine epsilon, and
u = |J⁻¹||J||x|: rounding errors in F move the root by about εu. The constants are our choice.

References:
    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 2.
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed. (2002), section 7.2, for the
        componentwise condition number |J⁻¹||J||x|.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg import singularity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import (
    fill_unknown_sizes,
    matvec,
    one_if_zero,
    pseudo_random,
    reduce_axis,
)
from jaxqn._solver.newton.damped_newton import Jacobian
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.thresholds import MARGIN, ROUNDINGS


def sensitivities(it: Iterate, jacobian: Jacobian, terms: Array) -> Array:
    """Return |J⁻¹||J||x|, given the `terms` |J||x|, at an iterate whose B is the `jacobian`.

    For sparse factors it is estimated from two solves: with equal signs, and with random ones.
    """
    if not isinstance(jacobian, Factors):
        return matvec(jnp.abs(cast(Array, it.approximation.model.inverse)), terms)
    sides = terms, terms * pseudo_random(terms, jnp.int32(0))
    one, other = (jnp.abs(jacobian.solve(side)) for side in sides)
    return jnp.maximum(jnp.abs(it.point.x), jnp.maximum(one, other))


def is_regular(it: Iterate, jacobian: Jacobian) -> Array:
    """Return whether the `jacobian`, which is the iterate's B, is regular to working precision."""
    if not isinstance(jacobian, Factors):
        return singularity.is_inverse(cast(Array, it.approximation.model.inverse), jacobian.entries)
    # The factors of a matrix with a row of zeros are those of a regular one, and do not invert it.
    sizes = fill_unknown_sizes(it.typical_sizes)
    v = sizes * pseudo_random(sizes, jnp.int32(0))
    inverts = _all(jnp.abs(jacobian.solve(jacobian.times(v)) - v) <= jnp.abs(v) / 2)
    return inverts & ~singularity.is_singular(jacobian.solve, jacobian.magnitudes().times, v)


def is_within_tolerance(problem: Problem, it: Iterate, terms: Array, u: Array | float) -> Array:
    """Return whether |F| ≤ τ|J||x| and |p| ≤ τ|x| + εu: a small backward and forward error."""
    tolerance, point = problem.thresholds.tolerance, it.point
    is_short = jnp.abs(it.direction) <= tolerance * jnp.abs(point.x) + problem.plan.eps * u
    return _all(is_short & (jnp.abs(point.f) <= tolerance * terms))


def has_converged(
    problem: Problem, it: Iterate, terms: Array, previous_f: Array, tangent_error: Array
) -> Array:
    """Return whether the last step s has shown F to be linear, and has cut it to the tolerance.

    With F₋ = `previous_f` at x − s, and F₀ at x₀, each equation has the bound

        b = min(τ|J||x|, |F₋| / 16) + min(8ε|J||x|, |F₀| / 16).

    The second term is for an equation that had reached rounding before that step. The test is

        |F| ≤ b   and   |F₋ + J s| ≤ 4b.

    So the tangent at x, moved to pass through the previous point, still has its root at x.
    `tangent_error` is F₋ + J s.
    """
    tolerance, rounding = problem.thresholds.tolerance, ROUNDINGS * problem.plan.eps
    bound = jnp.minimum(tolerance * terms, jnp.abs(previous_f) / MARGIN)
    bound += jnp.minimum(rounding * terms, jnp.abs(it.start.f) / MARGIN)
    return _all((jnp.abs(it.point.f) <= bound) & (jnp.abs(tangent_error) <= 4 * bound))


def has_faded_zero(it: Iterate, terms: Array, f: Array) -> Array:
    """Return whether some equation with |J||x| < |F₀| / 4 is exactly zero, at x and in `f`.

    Far out on an asymptote, as of √(x² + 1) − x, rounding leaves F and J one digit each. A step to
    F = 0 can then look linear. So such a zero needs a check step, and F must not be zero there.
    """
    return ~_all((it.point.f != 0) | (f != 0) | (4 * terms >= jnp.abs(it.start.f)))


def _noise(problem: Problem, it: Iterate) -> Array:
    """Return ν = √ε|x| + 32ε min(|x₀|, 1), the backward error that noise in F may cause.

    In float32, √ε is replaced by 10⁻⁴. The last term is for a root at zero, where rounding leaves
    steps in F that are as coarse as they were at the start, as in eˣ − 1.
    """
    unit = jnp.minimum(one_if_zero(jnp.abs(it.start.x)), 1)
    return problem.thresholds.jump * jnp.abs(it.point.x) + 2 * MARGIN * problem.plan.eps * unit


def may_be_noise(problem: Problem, it: Iterate, jacobian: Jacobian) -> Array:
    """Return whether |F| ≤ |J|ν. A zero counts as the least normal number: it may be underflow."""
    residual = jnp.maximum(jnp.abs(it.point.f), jnp.finfo(it.point.f.dtype).tiny)
    return _all(residual <= jacobian.magnitudes().times(_noise(problem, it)))


def halves_backward_error(before: Array, after: Array, terms: Array) -> Array:
    """Return whether a step, between these values of F, has halved max |F| / (|J||x|).

    Then F was no mere noise, even if norms, which see only the largest entries, show no gain.
    """
    old, new = (reduce_axis(jnp.maximum, jnp.abs(f) / one_if_zero(terms)) for f in (before, after))
    return 2 * new < old


def is_correction_noise(problem: Problem, it: Iterate, u: Array, share: float = 1) -> Array:
    """Return whether |p| ≤ `share` · ν + εu."""
    return _all(jnp.abs(it.direction) <= share * _noise(problem, it) + problem.plan.eps * u)


def check_step(problem: Problem, it: Iterate, u: Array) -> Array:
    """Return d ≈ 16 (ν + εu) sign(p), which goes well past any root that p points to.

    Its entries are a little uneven, so that no symmetry makes them cancel in an equation.
    """
    uneven = (3 + jnp.abs(pseudo_random(u, jnp.int32(0)))) / 4
    length = MARGIN * uneven * (_noise(problem, it) + problem.plan.eps * u)
    return jnp.where(it.direction < 0, -length, length)


def is_linear(problem: Problem, step: Array, recovered: Array, u: Array) -> Array:
    """Return whether J accounts for the change y in F over a check `step` d.

    `recovered` is J⁻¹y, and the test is

        |J⁻¹y − d| ≤ |d| / 2 + (16√ε)² u.

    The last term allows for the curvature of F, which would otherwise swamp an entry near zero.
    """
    curvature = (MARGIN * problem.thresholds.jump) ** 2 * u
    return _all(jnp.abs(recovered - step) <= jnp.abs(step) / 2 + curvature)


def _all(flags: Array) -> Array:
    return reduce_axis(jnp.logical_and, flags)
