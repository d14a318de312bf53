"""Whether F has fallen so plainly that a small backward error proves a root, without a Jacobian.

Take x + y = 0 and x + y = 1, which contradict each other. At (t, −t) with t = 10¹³, a relative
change of 10⁻¹³ in x cancels either residual, so the backward error is as small as at a root. What
gives this point away is that the residuals are no smaller than at the start, or that rounding
errors in F are as large as those. If neither is so, a Jacobian would not be worth its cost.

The *terms* of an equation are Σⱼ |Jᵢⱼ| |xⱼ|, the size of what cancels in it. Here ε is the machine
epsilon, ν the threshold for noise, and F₀ = F(x₀). The rules are our own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import max_norm, reduce_axis
from jaxqn._solver.state.thresholds import (
    NOISE_FACTOR,
    RESIDUAL_REDUCTION,
    RUNAWAY_GROWTH,
    Thresholds,
)

# Up to this many unknowns a Jacobian is cheap, so each equation that is in doubt calls for one.
FEW_UNKNOWNS = 32
# After a long solve, the share s is at most this, or four times this among noise.
_STRICT_SHARE = 2**-16


def growth(x: Array, x0: Array, among: Array) -> Array:
    """Return the largest |x| / |x₀| `among` some entries, or 1 if that is more."""
    return jnp.maximum(max_norm(jnp.where(among & (x != 0), x / x0, 0)), 1)


class Residuals(NamedTuple):
    """What the probes have measured at x. The last two fields are for the whole system.

    Attributes:
        terms: The change in each equation over a probe, divided by the probe's relative length.
        bend: Its second difference there.
        is_smooth: Whether it was linear, or else grew as it does beside a multiple root.
        is_noisy: Whether some equation has gone up and down.
        grown_by: The `growth` of the entries that the probes have changed.
    """

    terms: Array
    bend: Array
    is_smooth: Array
    is_noisy: Array
    grown_by: Array


def has_fallen_plainly(
    f: Array, f0: Array, seen: Residuals, limits: Thresholds, is_long: Array | bool = False
) -> Array:
    """Return whether, in each equation, a bound r on the true residual is negligible:

        r ≤ s|F₀|   or   r ≤ s‖F₀‖∞,   with   r = max(|F|, ε · terms, noise).

    The second form is for equations that all but hold at x₀, as many do by symmetry. The share s
    is strict if x has grown tenfold, since only then can it have run off:

                        x has grown     it has not
        smooth F        ν               ε^⅓
        noisy F         4ν              64

    So a noisy F may be at the level of its noise from the start. Differences would not help there.

    In a small system, an equation without noise may not use the second form if it is *drowned*:

        ν · terms / growth < |F₀| < 100 r.

    Its residual then stood out at the start, and its terms have since grown to cover it. After a
    tenfold growth, its cube is taken, as the terms may be cubic.

    If such a system has grown, in a solve that `is_long`, it also needs r ≤ min(√ε, 2⁻¹⁶)‖F₀‖∞. One
    pair of probes can miss its terms by chance, and a long solve gets many chances.
    """
    first, noise = jnp.abs(f0), jnp.where(seen.is_smooth, 0, seen.bend)
    has_grown = seen.grown_by > RUNAWAY_GROWTH
    bound = jnp.maximum(jnp.maximum(jnp.abs(f), limits.eps * seen.terms), noise)
    share = jnp.where(
        has_grown,
        jnp.where(seen.is_noisy, 4 * limits.noise, limits.noise),
        jnp.where(seen.is_noisy, NOISE_FACTOR, limits.eps ** (1 / 3)),
    ).astype(f.dtype)
    # A probe changes an entry by a random share of its length, and so may miss some terms.
    is_small_beside_others = jnp.where(has_grown, 4 * bound, bound) <= share * max_norm(f0)
    if len(f) <= FEW_UNKNOWNS:
        stood_out = first > limits.noise * seen.terms / seen.grown_by ** jnp.where(
            has_grown, 3, 1
        ).astype(f.dtype)
        is_drowned = (
            (seen.is_smooth | jnp.logical_not(seen.is_noisy))
            & stood_out
            & (first < RESIDUAL_REDUCTION * bound)
        )
        is_small_beside_others &= ~is_drowned
        strict = jnp.where(seen.is_noisy, 4 * _STRICT_SHARE, min(_STRICT_SHARE, limits.negligible))
        is_lax = has_grown & is_long & (bound > strict.astype(f.dtype) * max_norm(f0))
        bound = jnp.where(is_lax, jnp.inf, bound)
        is_small_beside_others &= ~is_lax
    return reduce_axis(jnp.logical_and, (bound <= share * first) | is_small_beside_others)
