"""The effect of rounding errors on an implicit step s = (σI − J)⁻¹ F.

A conserved total wᵀx has wᵀ(σI − J)⁻¹ = wᵀ / σ. So every error in the step's equations changes the
total, by an amount that grows with the length 1 / σ of the step. No later step corrects that.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._linalg.resolvent import Resolvent
from jaxqn._linalg.vectors import max_norm
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import ROUNDINGS

# The errors of many steps add up. So one that is measured counts 8 times, and the estimate for F,
# which is pessimistic, twice.
_MEASURED_WEIGHT, _ESTIMATE_WEIGHT = 8, 2
# In a step that is long enough to show it, rounding moves a conserved total by this share.
_VISIBLE = 1 / 4


def rounding_of_step(resolvent: Resolvent, point: Point, eps: float) -> Array:
    """Return how far rounding errors in F move each entry, in a step from `point`."""
    from_f = resolvent.propagate_errors(resolvent.terms(point.x) + jnp.abs(point.f))
    return ROUNDINGS * eps * (from_f + jnp.abs(point.x))


def drift_ratio(
    resolvent: Resolvent, x: Array, s: Array, scales: Array, accuracy: Array, eps: float
) -> Array:
    """Return the relative change in conserved totals in the step s from x, over the `accuracy`.

    With R = |(σI − J)⁻¹|, rounding in J causes about ε R |J| |s|, and rounding in F up to ε R |J|
    |x|. The factors can do far worse than that, so their error is measured.

    The `scales` are the sizes of the entries. A total is as large as the entries that the step
    mixes, even if one of them is zero.
    """
    totals = jnp.maximum(scales, resolvent.shift * resolvent.propagate_errors(scales))

    def estimate(resolvent: Resolvent) -> Array:
        terms = resolvent.terms(_ESTIMATE_WEIGHT * jnp.abs(x) + jnp.abs(s))
        return max_norm(eps * resolvent.propagate_errors(terms) / totals)

    def if_any_total(drift: Array) -> Array:
        # A slow mode looks like a total until the step outlasts it. But its errors die away, so it
        # must not keep the steps short. In a far longer step, only those of a total still grow.
        longer = resolvent.factorise(resolvent.shift * (drift / _VISIBLE), x)
        return jnp.where(estimate(longer) < _VISIBLE / 8, 0, drift)

    drift = estimate(resolvent)
    drift = when(4 * drift > accuracy, if_any_total, drift)
    measured = _MEASURED_WEIGHT * max_norm(resolvent.error_of_solve(s) / totals)
    return jnp.maximum(drift, measured) / accuracy
