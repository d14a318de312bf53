"""Whether x has run so far from its start that a small residual proves nothing.

Take x + y = 0 and x + y = 1, which contradict each other. At (t, −t) with t = 10¹³, a relative
change of 10⁻¹³ in x cancels either residual, so the backward error is as small as at a root. A
solver can drift to such a point along the null space of J. The rules here, which are our own, keep
it from reporting a success there.

The *terms* of an equation are Σⱼ |Jᵢⱼ| |xⱼ|, the size of what cancels in it. ε is the machine
epsilon, and F₀ the value from which the decrease of F is measured.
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
# J counts as singular if rounding errors in F leave x uncertain by this relative amount.
_SINGULAR = 0.25
# By the luck of its pivots, a singular J may seem to leave x uncertain by only a twentieth. So once
# x has grown without much decrease of F, this smaller amount counts as singular too.
_SINGULAR_FAR_OUT = 2**-8
# The rounding error of an equation, as a multiple of ε times its terms.
_ROUNDINGS = 8


def record_conditioning(problem: Problem, it: Iterate, uncertainty: Array, terms: Array) -> Iterate:
    """Note in the monitor whether a new true Jacobian is singular to working precision.

    `uncertainty` is the size of ε |J⁻¹| `terms`, in equilibrated units of x. It is the relative
    change in x that rounding errors in F can cause, or about ε times the condition number.
    """
    eps, grown = problem.plan.eps, _grown_entries(it, it.point, jnp.bool_(True))
    has_grown = reduce_axis(jnp.logical_or, grown & (it.baseline.x != 0))
    is_far_out = has_grown & ~it.has_fallen_to(1 / RESIDUAL_REDUCTION)
    singular = ~(uncertainty <= _SINGULAR) | (is_far_out & (uncertainty > _SINGULAR_FAR_OUT))
    # Near overflow, the uncertainty itself cannot be computed.
    singular |= ~(max_norm(terms) < eps * jnp.finfo(terms.dtype).max)
    if not problem.plan.has_exact_jacobian:
        # Finite differences lose half the digits, so a singular J looks only ill-conditioned.
        in_vain = _has_grown_in_vain(it, it.point, grown, eps ** (1 / 3))
        singular |= (uncertainty > eps ** (2 / 3)) & in_vain
    step = jnp.where(singular | (it.num_jacobians == 0), -1, it.num_steps)
    return it.replace(monitor=it.test_monitor.replace(singular=singular, last_regular_step=step))


def is_too_far_from_start(
    problem: Problem, it: Iterate, candidate: Point, change: Array, linear: Array
) -> Array:
    """Return whether the `candidate` must be rejected, however small its backward error is.

    That is so if some entry has grown tenfold, and any of the following holds:

    - ‖F‖ has not fallen 100-fold, or J is singular and some equation has not all but vanished;
    - some equation `has_real_residual`;
    - the `terms_dwarf_start`.

    A regular Jacobian at this very step overrides them, since it shows that the equations determine
    x. `change` is the change in F along a probe, which estimates the terms, and `linear` marks the
    equations that were straight along it.
    """
    monitor, limits = it.test_monitor, problem.thresholds
    first, terms = jnp.abs(it.high_point.f), change / limits.probe_length
    grown = _grown_entries(it, candidate, monitor.singular)
    # An equation that is not straight has shown its noise, and not its terms.
    is_unsolved = linear & has_real_residual(jnp.abs(candidate.f), first, terms, limits.eps)
    # An entry that has grown from zero may hold nothing but noise, and is excused from that rule.
    hides_residual = reduce_axis(jnp.logical_or, is_unsolved) & (it.baseline.x != 0)
    is_suspect = grown & (hides_residual | terms_dwarf_start(first, terms, limits.eps))
    share = jnp.where(monitor.singular, limits.jump, jnp.inf).astype(change.dtype)
    is_far = reduce_axis(jnp.logical_or, is_suspect) | _has_grown_in_vain(
        it, candidate, grown, share
    )
    return is_far & (monitor.last_regular_step != it.num_steps)


def has_real_residual(residual: Array, first: Array, terms: Array, eps: float) -> Array:
    """Return the equations that have neither fallen far, nor reached their rounding error:

        |F| > ε^⅓ |F₀| > 0   and   |F| > 8ε · terms,

    where |F| = `residual` and |F₀| = `first`.
    """
    has_not_fallen = (residual > eps ** (1 / 3) * first) & (first > 0)
    return has_not_fallen & (residual > _ROUNDINGS * eps * terms)


def terms_dwarf_start(first: Array, terms: Array, eps: float) -> Array:
    """Return whether |F₀| ≤ ε^¼ · terms in every equation, where |F₀| = `first`.

    Even the residuals at the start would then look small.
    """
    return reduce_axis(jnp.logical_and, first <= eps**0.25 * terms)


def _grown_entries(it: Iterate, point: Point, singular: Array) -> Array:
    """Return the entries with |x| > 10|x₀|.

    One whose next step is over |x| / 16 may be noise, and is left out, unless a `singular` J is
    what makes the step long.
    """
    size = jnp.abs(point.x)
    is_real = singular | (MARGIN * jnp.abs(it.direction) < size)
    return is_real & (size > _GROWTH * jnp.abs(it.baseline.x))


def _has_grown_in_vain(it: Iterate, point: Point, grown: Array, share: Array | float) -> Array:
    """Return whether some entry has `grown`, although F has not fallen enough.

    ‖F‖ must have fallen 100-fold. Unless the entry started at zero, from where growth says little,
    every equation must also have fallen to this `share` of its first value.
    """
    some_equation_stays = ~it.has_fallen_to(share) & (it.baseline.x != 0)
    norm_stays = RESIDUAL_REDUCTION * point.norm > it.high_point.norm
    return reduce_axis(jnp.logical_or, grown & (some_equation_stays | norm_stays))
