"""The steps of forward differences.

Column j of the Jacobian is (F(x + hⱼeⱼ) − F(x)) / hⱼ. The usual step is hⱼ = √ε |xⱼ|, which
balances the truncation error against the rounding error. Our additions are a floor for an entry
near zero, and further tries for a step that fails. If F is noisy, ε is its relative noise.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import max_norm, one_if_zero

# The most steps tried for one column. They span twelve orders of magnitude in float64.
TRIES = 4


def first_steps(x: Array, x0: Array, direction: Array, eps: Array | float) -> Array:
    """Return hⱼ = √ε |xⱼ|, with a floor for entries near zero.

    An entry that passes close to zero would get a step too small to change F. So |xⱼ| is raised to
    ε^¼ times a reference: the smaller of |x₀ⱼ| and ‖x‖∞, or ‖x‖∞ alone if it started at zero. An
    entry that is zero gets the whole reference.

    But the entry may truly be that small, as a trace concentration is. Its next step, `direction`,
    is then small too, so the floor is at most ε^(−¼) times that.
    """
    largest = max_norm(x)
    largest = jnp.where(largest > 0, largest, one_if_zero(max_norm(x0)))
    reference = jnp.where(x0 == 0, largest, jnp.minimum(jnp.abs(x0), largest))
    floor, step = eps**0.25 * reference, jnp.abs(direction)
    floor = jnp.where(step > 0, jnp.minimum(floor, eps**-0.25 * step), floor)
    return eps**0.5 * jnp.where(x == 0, reference, jnp.maximum(jnp.abs(x), floor))


def steps_after_failures(h: Array, failures: Array, eps: Array | float) -> Array:
    """Return the steps to try after a number of `failures`, given the first steps h.

    A step fails if it leaves the domain of F, or is too short to change F. So each further try goes
    the other way, and is ε^(−¼) times as long. A failure also shows that the size of x is no guide,
    so the second try is at least √ε, the usual step for x = 1.
    """
    second = jnp.maximum(jnp.abs(h) * eps**-0.25, eps**0.5)
    for number, factor in enumerate([-1, eps**-0.25, -(eps**-0.5)], start=1):
        h = jnp.where(failures == number, factor * second, h)
    return h


def significant_change(change: Array, f: Array, eps: Array | float) -> Array:
    """Return |change| where it is NaN or above ε^¾ |f|, and zero where it may be mere rounding."""
    is_significant = (jnp.abs(change) > eps**0.75 * jnp.abs(f)) | (change != change)
    return jnp.abs(jnp.where(is_significant, change, 0))
