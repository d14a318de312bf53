"""Whether the equations are consistent at a point x where the Jacobian J may be singular.

Let w be a left null vector of J. No step from x can change wᵀF, so that combination of the
equations must be zero by itself. Its value at x proves little, as rounding hides a constant once x
is far out. Its value at x₀ shows what there was to remove.

Here ε is the machine epsilon, ν the threshold for noise, and F₀ = F(x₀). The rules are our own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import (
    max_norm,
    maxima,
    norm,
    one_if_zero,
    pseudo_random,
    reduce_axis,
    sums,
    zero_nonfinite,
)
from jaxqn._solver.state.thresholds import RESOLUTION, SIGNIFICANCE, Thresholds
from jaxqn._solver.termination.plain_fall import FEW_UNKNOWNS

# At a singular J, each step of inverse iteration gains all digits. The others undo a poor start.
_ITERATIONS = 3
# An entry has outgrown a size if it is this many times as large.
_OUTGROWN = 16


class Linearisation(NamedTuple):
    """J, and what is known of F at x and x₀.

    Attributes:
        magnitudes: |J|.
        solve: Maps b and a flag to J⁻¹b or, if the flag is set, to J⁻ᵀb. Where J is singular, the
            result is finite and huge.
        is_exact: Whether J is a derivative, and not made of differences.
        errors: For each equation, its rounding error plus its second difference over the probes.
    """

    matrix: Matrix
    magnitudes: Matrix
    solve: Callable[[Array, bool], Array]
    is_exact: bool
    x: Array
    f: Array
    x0: Array
    f0: Array
    errors: Array


def left_null_vector(at: Linearisation) -> Array:
    """Return the w that comes nearest to wᵀJ = 0, whatever the units of x and F.

    It comes from inverse iteration, together with the v that comes nearest to Jv = 0. Each of the
    two is weighted by the terms that it causes, |J|ᵀ|w| or |J||v|, and lends the other its signs.
    """

    def side(sizes: Array, signs: Array, seed: Array) -> Array:
        # A row or a column of zeros has no size of its own. Even sizes could miss the null space.
        sizes = one_if_zero(sizes / one_if_zero(max_norm(sizes)))
        return jnp.where(signs < 0, -sizes, sizes) * jnp.abs(pseudo_random(sizes, seed))

    def iterate(k: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        v = at.solve(side(at.magnitudes.times(jnp.abs(old[0])), old[1], k), False)
        w = at.solve(side(at.magnitudes.transposed_times(jnp.abs(old[1])), v, k), True)
        return v / max_norm(v), w / max_norm(w)

    random = pseudo_random(at.x, jnp.int32(0))
    return fori_loop(_ITERATIONS, iterate, (random, random))[1]


def is_consistent(at: Linearisation, w: Array, limits: Thresholds) -> Array:
    """Return whether wᵀF has been seen to fall, or was zero all along:

        |wᵀF| + |w|ᵀ errors ≤ ν|wᵀF₀|,   or   |wᵀF₀| and |wᵀF| are both at most ν|w|ᵀ|F₀|.

    The first holds at a multiple root, and the second for redundant equations. If J is made of
    differences, w is too rough for that bound on |wᵀF₀|, and ε^⅓ takes the place of ν there. Then
    wᵀF must show the rest, so it counts with the errors that it has gained since x₀.

    A fine mesh is all but singular in float32, but its many errors mostly cancel. So in a large
    system they count apart, in the Euclidean norm, and need only be a sixteenth of |wᵀF₀|.
    """
    # The probes may miss some terms by chance, and a long solve gives them many chances.
    most = jnp.maximum(at.errors, limits.eps * at.magnitudes.times(jnp.abs(at.x)))
    gained = most - RESOLUTION * limits.eps * at.magnitudes.times(jnp.abs(at.x0))
    terms = w * at.f, w * at.f0, jnp.abs(w * at.f0), jnp.abs(w) * at.errors
    residual, first, first_size, errors = map(jnp.abs, sums(*terms))
    hidden = 0 if at.is_exact else sums(jnp.abs(w) * jnp.maximum(gained, 0))[0]
    was_zero = first <= (limits.noise if at.is_exact else limits.eps ** (1 / 3)) * first_size
    is_redundant = was_zero & (residual + hidden <= limits.noise * first_size)
    if len(w) > FEW_UNKNOWNS:
        has_fallen = (residual <= limits.noise * first) & (
            SIGNIFICANCE * norm(w * at.errors) <= first
        )
        return has_fallen | is_redundant
    return (residual + errors <= limits.noise * first) | is_redundant


def lopsided(change: Array, w: Array) -> Array:
    """Return the `change` in F, with some entries four times as large, so that wᵀ`change` is large.

    Otherwise a singular J might happen to deliver it, as if it were regular.
    """
    return jnp.where((w * change < 0) == (sums(w * change)[0] < 0), 4 * change, change)


def outgrown_entries(x: Array, x0: Array) -> Array:
    """Return the entries with |x| > 16‖x₀‖∞ that did not start at zero.

    An entry's own start would not do as the measure. Rounding leaves a trace concentration free
    too, and that may have to grow by many orders.
    """
    return (x0 != 0) & (jnp.abs(x) > _OUTGROWN * max_norm(x0))


def has_run_along_null_space(at: Linearisation) -> Array:
    """Return whether an entry has moved much further than any equation asks.

    Rates with a conserved total have a whole surface of roots, and rounding errors in a Newton step
    can throw x to any distance along it. Let d = x − x₀, and let s be |x₀|, with ‖x₀‖∞ in place of
    its zeros. To reach the tangent plane of equation i, some entry of x₀ must change by at least
    |J d|ᵢ / (|J| s)ᵢ times its size. So x has run off if

        |dⱼ| / sⱼ > 16 maxᵢ |J d|ᵢ / (|J| s)ᵢ

    in one of the `outgrown_entries`.
    """
    d, sizes = at.x - at.x0, one_if_zero(jnp.where(at.x0 == 0, max_norm(at.x0), jnp.abs(at.x0)))
    needed = jnp.abs(at.matrix.times(d)) / one_if_zero(at.magnitudes.times(sizes))
    moved = jnp.where(outgrown_entries(at.x, at.x0), jnp.abs(d) / sizes, 0)
    moved, needed = maxima(moved, zero_nonfinite(needed))
    return moved > _OUTGROWN * needed


def has_drowned_equation(
    errors: Array, f0: Array, first_errors: Array | float, limits: Thresholds
) -> Array:
    """Return whether, in some equation, `errors` > |F₀| + ν‖F₀‖∞ + 256 `first_errors`.

    Rounding then hides all that there was to remove, whichever combination is the weakest.
    """
    allowed = jnp.abs(f0) + limits.noise * max_norm(f0) + SIGNIFICANCE**2 * first_errors
    return reduce_axis(jnp.logical_or, errors > allowed)


def is_root(at: Linearisation, w: Array, limits: Thresholds) -> Array:
    """Return whether the equations are consistent, and x has not run off."""
    first_errors = limits.eps * at.magnitudes.times(jnp.abs(at.x0))
    is_drowned = has_drowned_equation(jnp.abs(at.f) + at.errors, at.f0, first_errors, limits)
    return is_consistent(at, w, limits) & ~(is_drowned | has_run_along_null_space(at))
