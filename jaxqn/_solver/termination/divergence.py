"""Whether x has run so far out that a small residual says nothing.

There any residual is small beside the terms of F, so even contradictory equations look solved.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import max_norm, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import MARGIN, RESIDUAL_REDUCTION

# An entry that is this many times its size at the start may have run away. Cubic terms have then
# grown a thousandfold, which is all that float32 can spare.
_GROWTH = 10
# J is singular if the rounding of F leaves x open by so much as to change F's terms by this share.
_UNDETERMINED = 0.25
# A singular J may seem to leave only a twentieth open, by the luck of its pivots. An entry that
# has grown from a size of its own may have run along its null space, and gets only this share.
_UNDETERMINED_FAR_OUT = 2**-8
# The rounding of an equation, in machine epsilons of its terms.
_ROUNDINGS = 8


def with_doubt(problem: Problem, it: Iterate, doubt: Array, terms: Array) -> Iterate:
    """Note what a new Jacobian says, given the share by which rounding leaves F's `terms` open."""
    plan, grown = problem.plan, _grown(it, it.point, jnp.bool_(True))
    far_out = reduce_axis(jnp.logical_or, grown & (it.start.x != 0)) & ~it.has_fallen_to(
        1 / RESIDUAL_REDUCTION
    )
    singular = ~(doubt <= _UNDETERMINED) | (far_out & (doubt > _UNDETERMINED_FAR_OUT))
    # Near overflow, the doubt itself cannot be computed.
    singular |= ~(max_norm(terms) < plan.eps * jnp.finfo(terms.dtype).max)
    if not (plan.derivatives or plan.jacobian == "function"):
        # Differences lose half the digits, so a singular J looks only ill-conditioned.
        singular |= (doubt > plan.eps ** (2 / 3)) & _in_vain(
            it, it.point, grown, plan.eps ** (1 / 3)
        )
    vouched = jnp.where(singular | (it.num_jacobians == 0), -1, it.num_steps)
    return it.replace(monitor=it.watched.replace(singular=singular, vouched=vouched))


def is_too_far_out(
    problem: Problem, it: Iterate, candidate: Point, change: Array, linear: Array
) -> Array:
    """Whether a ray that makes this `change` in F proves nothing of the `candidate`.

    Once x has grown, F must have fallen, and its terms must not dwarf all residuals of the start.
    An equation that has not fallen to eps^(1/3) gets no more than its rounding, unless x grew from
    zero, where it may have held only noise. Or else a regular Jacobian at this very step must
    vouch that the equations determine x.
    """
    singular, first, residual = it.watched.singular, jnp.abs(it.origin.f), jnp.abs(candidate.f)
    grown, terms = _grown(it, candidate, singular), change / problem.limits.ray
    eps = problem.plan.eps
    unmet = (residual > eps ** (1 / 3) * first) & (residual > _ROUNDINGS * eps * terms)
    # Only an equation that has changed in a straight line has shown its terms, and not its noise.
    stays = reduce_axis(jnp.logical_or, unmet & (first > 0) & linear) & (it.start.x != 0)
    dwarfed = reduce_axis(jnp.logical_and, first <= eps**0.25 * terms)
    swamped = reduce_axis(jnp.logical_or, grown & (stays | dwarfed))
    share = jnp.where(singular, problem.limits.jump, jnp.inf).astype(change.dtype)
    return (swamped | _in_vain(it, candidate, grown, share)) & (it.watched.vouched != it.num_steps)


def _grown(it: Iterate, point: Point, singular: Array) -> Array:
    """Return the entries that have grown. One that is still all step may be noise, and does not
    count, unless a `singular` J is what makes the step long."""
    size = jnp.abs(point.x)
    real = singular | (MARGIN * jnp.abs(it.approximation.direction) < size)
    return real & (size > _GROWTH * jnp.abs(it.start.x))


def _in_vain(it: Iterate, point: Point, grown: Array, share: Array | float) -> Array:
    """Whether |F| has hardly fallen as x grew, or some equation has not fallen to this `share`.

    Growth from zero says little, so only the first counts for that.
    """
    stays = ~it.has_fallen_to(share) & (it.start.x != 0)
    return reduce_axis(
        jnp.logical_or, grown & (stays | (RESIDUAL_REDUCTION * point.norm > it.origin.norm))
    )
