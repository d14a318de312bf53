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

from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import max_norm, maxima, one_if_zero, reduce_axis, zero_nonfinite
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import MARGIN, RESIDUAL_REDUCTION, ROUNDINGS, RUNAWAY_GROWTH

# J counts as singular if rounding errors in F leave x uncertain by this relative amount.
_SINGULAR = 0.25
# By the luck of its pivots, a singular J may seem to leave x uncertain by only a twentieth. So once
# x has grown without much decrease of F, this smaller amount counts as singular too.
_SINGULAR_FAR_OUT = 2**-8
# The rounding error of an equation, as a multiple of a measured second difference. Far out, this
# agrees with the estimate from its terms.
_NOISE_FACTOR = 4


def record_conditioning(
    problem: Problem,
    it: Iterate,
    jacobian: Matrix,
    magnitudes: Matrix,
    terms: Array,
    uncertainty: Array,
    metric: Array,
    is_inverted: Array,
) -> Iterate:
    """Note in the monitor whether a new true Jacobian is singular, and x has run off along it.

    `magnitudes` is |J|. `uncertainty` is ε |J⁻¹| `terms`, the change in x that rounding errors in F
    can cause. Times the equilibrating `metric` it is a relative change, of about ε times the
    condition number. That holds only if J `is_inverted`. Where elimination has replaced a zero
    pivot, the inverse is that of another matrix, which in the units of x may be far from singular.
    """
    eps, grown = problem.plan.eps, grown_entries(it, it.point, jnp.bool_(True))
    relative = max_norm(metric * uncertainty)
    if problem.plan.has_exact_jacobian:
        doubtful = _SINGULAR_FAR_OUT
        is_far_out = has_grown(it, grown) & ~it.has_fallen_to(1 / RESIDUAL_REDUCTION)
    else:
        # Finite differences lose half the digits, so a singular J looks only ill-conditioned.
        doubtful = eps ** (2 / 3)
        is_far_out = _has_grown_in_vain(it, it.point, grown, eps ** (1 / 3))
    is_drowned = reduce_axis(jnp.logical_or, _drowned_equations(problem, it, it.point, terms))
    is_far_out |= is_drowned & reduce_axis(jnp.logical_or, grown)
    singular = ~(is_inverted & (relative <= _SINGULAR)) | (is_far_out & (relative > doubtful))
    # Near overflow, the uncertainty itself cannot be computed.
    singular |= ~(max_norm(terms) < eps * jnp.finfo(terms.dtype).max)

    is_unused = magnitudes.transposed_times(jnp.ones_like(terms)) == 0
    is_free = is_unused | ~(uncertainty <= doubtful * jnp.abs(it.point.x))
    has_run = has_run_along_null_space(it.point.x, it.baseline.x, jacobian, magnitudes, is_free)
    step = jnp.where(has_run | (it.num_jacobians == 0), -1, it.num_steps)
    monitor = it.test_monitor.replace(singular=singular | has_run, last_trusted_step=step)
    return it.replace(monitor=monitor)


def assume_conditioning(it: Iterate, follows_stall: Array) -> Iterate:
    """Note in the monitor whether to treat J as singular, for a solver that never forms it.

    Newton's method stalls where J is singular, but also in the noise around a root. Only the first
    carries x far away. So J counts as singular in an attempt that `follows_stall`, if some entry
    that is not mere noise has grown tenfold.
    """
    is_out = _is_out(it, it.point, jnp.bool_(False))
    return it.replace(monitor=it.test_monitor.replace(singular=follows_stall & is_out))


def has_run_along_null_space(
    x: Array, x0: Array, jacobian: Matrix, magnitudes: Matrix, is_free: Array
) -> Array:
    """Return whether an entry that J leaves free has moved much further than any equation asks.

    Rates with a conserved total have a whole surface of roots, and rounding errors in a Newton step
    can throw x to any distance along it. Let d = x − x₀, and let s be |x₀|, with ‖x₀‖∞ in place of
    its zeros. To reach the tangent plane of equation i, some entry of x₀ must change by at least
    |J d|ᵢ / (|J| s)ᵢ times its size. So x has run off if

        |dⱼ| / sⱼ > 16 maxᵢ |J d|ᵢ / (|J| s)ᵢ

    in an entry j that `is_free`, and that has outgrown the start by far. `magnitudes` is |J|.
    """
    d, sizes = x - x0, one_if_zero(jnp.where(x0 == 0, max_norm(x0), jnp.abs(x0)))
    needed = jnp.abs(jacobian.times(d)) / one_if_zero(magnitudes.times(sizes))
    moved = jnp.where(is_free & _outgrown_entries(x, x0), jnp.abs(d) / sizes, 0)
    moved, needed = maxima(moved, zero_nonfinite(needed))
    return moved > MARGIN * needed


def may_have_run_along_null_space(it: Iterate) -> Array:
    """Return whether J is singular, and some entry has outgrown the start by far.

    Only a new Jacobian at the iterate, which passes `has_run_along_null_space`, can clear it.
    """
    monitor, x0 = it.test_monitor, it.baseline.x
    has_moved = reduce_axis(jnp.logical_or, _outgrown_entries(it.point.x, x0))
    is_singular = monitor.singular & (it.num_jacobians > 0)
    return is_singular & has_moved & (monitor.last_trusted_step != it.num_steps)


def _outgrown_entries(x: Array, x0: Array) -> Array:
    """Return the entries with |x| > 16‖x₀‖∞ that did not start at zero.

    An entry's own start would not do as the measure. Rounding leaves a trace concentration free
    too, and that may have to grow by many orders.
    """
    return (x0 != 0) & (jnp.abs(x) > MARGIN * max_norm(x0))


def is_too_far_from_start(
    problem: Problem,
    it: Iterate,
    candidate: Point,
    grown: Array,
    change: Array,
    noise: Array,
    linear: Array,
) -> Array:
    """Return whether the `candidate` must be rejected, however small its backward error is.

    That is so if some entry has `grown` tenfold, and any of the following holds:

    - ‖F‖ has not fallen 100-fold, or J is singular and some equation has not all but vanished;
    - some equation `has_real_residual`;
    - the `terms_dwarf_start`, or the `_drowned_terms_dwarf_others`.

    A regular Jacobian at this very step overrides them, since it shows that the equations determine
    x. `change` is the change in F along a probe, which estimates the terms, and `noise` its second
    difference. `linear` marks the equations that were straight along it.
    """
    monitor, limits = it.test_monitor, problem.thresholds
    first, terms = jnp.abs(it.high_point.f), change / limits.probe_length

    # An equation that is not straight has shown its noise, and not its terms.
    is_unsolved = linear & has_real_residual(jnp.abs(candidate.f), first, terms, noise, limits.eps)
    # An entry that has grown from zero may hold nothing but noise, and is excused from that rule.
    hides_residual = reduce_axis(jnp.logical_or, is_unsolved) & (it.baseline.x != 0)
    has_huge_terms = terms_dwarf_start(first, terms, limits.eps)
    has_huge_terms |= _drowned_terms_dwarf_others(problem, it, candidate, terms)
    is_suspect = grown & (hides_residual | has_huge_terms)
    share = jnp.where(monitor.singular, limits.jump, jnp.inf).astype(change.dtype)
    is_far = reduce_axis(jnp.logical_or, is_suspect) | _has_grown_in_vain(
        it, candidate, grown, share
    )
    return is_far & (monitor.singular | (monitor.last_trusted_step != it.num_steps))


def may_rely_on_peak(it: Iterate) -> Array:
    """Return whether an iteration has raised ‖F‖ above ‖F₀‖, and some entry has grown."""
    return (it.high_point.norm > it.baseline.norm) & _is_out(it, it.point, jnp.bool_(True))


def without_false_peak(it: Iterate, halfway: Array, eps: float) -> Iterate:
    """Forget an iteration's peak of ‖F‖, unless it lay on the way from x₀ to x.

    The peak stands in for F₀ because an orbit that leaves a repelling point takes plain steps in
    proportion to how far it goes. So both the peak and ‖F‖ `halfway` between x₀ and x must be over
    √ε times the entries that have grown, and the latter over ‖F(x)‖ too. After a drift along the
    null space of J, F is no larger halfway than at the ends, and the peak came from rounding or
    from a detour.
    """
    far = max_norm(jnp.where(grown_entries(it, it.point, jnp.bool_(True)), it.point.x, 0))
    peak, least = it.high_point.norm, eps**0.5 * far
    is_false = (peak < least) | (halfway < jnp.maximum(least, it.point.norm))
    return it.replace(peak_norm=jnp.where(is_false, it.baseline.norm, peak))


def has_grown(it: Iterate, grown: Array) -> Array:
    """Return whether any of the `grown` entries did not start at zero."""
    return reduce_axis(jnp.logical_or, grown & (it.baseline.x != 0))


def may_be_constant_by_singularity(it: Iterate, candidate: Point, eps: float) -> Array:
    """Return the equations in which a constant value along the step is no proof of rounding.

    F is also constant along the null space of J, and that is where a step points after x has run
    off. So once any entry has grown, these are the equations that have not fallen.
    """
    is_out = _is_out(it, candidate, jnp.bool_(True))
    return is_out & _has_not_fallen(jnp.abs(candidate.f), jnp.abs(it.high_point.f), eps)


def has_real_residual(
    residual: Array, first: Array, terms: Array, noise: Array, eps: float
) -> Array:
    """Return the equations that have neither fallen far, nor reached their rounding error:

        |F| > ε^⅓ |F₀| > 0,   |F| > 8ε · terms   and   max(|F|, |F₀| / 16) > 4σ,

    where |F| = `residual` and |F₀| = `first`. An equation that holds by symmetry has only noise in
    it, at the start as at the root, so it cannot fall. That noise may come from sums far larger
    than its own terms. Hence σ, the largest measured `noise` among the equations that have not
    fallen. They share it, since one measurement can be small by chance.
    """
    has_not_fallen = _has_not_fallen(residual, first, eps)
    shared_noise = max_norm(jnp.where(has_not_fallen & (noise < jnp.inf), noise, 0))
    is_only_noise = jnp.maximum(residual, first / MARGIN) <= _NOISE_FACTOR * shared_noise
    return has_not_fallen & (residual > ROUNDINGS * eps * terms) & ~is_only_noise


def terms_dwarf_start(first: Array, terms: Array, eps: float) -> Array:
    """Return whether |F₀| ≤ ε^¼ · terms in every equation, where |F₀| = `first`.

    Even the residuals at the start would then look small.
    """
    return reduce_axis(jnp.logical_and, first <= eps**0.25 * terms)


def grown_entries(it: Iterate, point: Point, singular: Array) -> Array:
    """Return the entries with |x| > 10|x₀|.

    One whose next step is over |x| / 16 may be noise, and is left out, unless a `singular` J is
    what makes the step long.
    """
    size = jnp.abs(point.x)
    is_real = singular | (MARGIN * jnp.abs(it.direction) < size)
    return is_real & (size > RUNAWAY_GROWTH * jnp.abs(it.baseline.x))


def _is_out(it: Iterate, point: Point, singular: Array) -> Array:
    """Return whether there are any `grown_entries`."""
    return reduce_axis(jnp.logical_or, grown_entries(it, point, singular))


def _has_grown_in_vain(it: Iterate, point: Point, grown: Array, share: Array | float) -> Array:
    """Return whether some entry has `grown`, although F has not fallen enough.

    ‖F‖ must have fallen 100-fold. Unless the entry started at zero, from where growth says little,
    every equation must also have fallen to this `share` of its first value.
    """
    some_equation_stays = ~it.has_fallen_to(share) & (it.baseline.x != 0)
    norm_stays = RESIDUAL_REDUCTION * point.norm > it.high_point.norm
    return reduce_axis(jnp.logical_or, grown & (some_equation_stays | norm_stays))


def _has_not_fallen(residual: Array, first: Array, eps: float) -> Array:
    """Return the equations with |F| > ε^⅓ |F₀| > 0, where |F| = `residual` and |F₀| = `first`."""
    return (residual > eps ** (1 / 3) * first) & (first > 0)


def _drowned_equations(problem: Problem, it: Iterate, point: Point, terms: Array) -> Array:
    """Return the equations whose terms are so large that they would pass without having fallen:

        |F| > ε^⅓ |F₀| > 0   and   |F₀| ≤ τ · terms,

    where τ is the tolerance of the root test. A fall of ‖F‖ does not rule that out, since one sound
    equation with a large F₀ can account for all of it.
    """
    first, limits = jnp.abs(it.high_point.f), problem.thresholds
    stays = _has_not_fallen(jnp.abs(point.f), first, limits.eps)
    return stays & (first <= limits.tolerance * terms)


def _drowned_terms_dwarf_others(problem: Problem, it: Iterate, point: Point, terms: Array) -> Array:
    """Return whether a drowned equation has terms of over ε^(−⅓) times those of all sound ones.

    An equation that holds by symmetry is drowned too, since its F₀ is only noise. But its terms are
    like those of the others. A sound equation has |F₀| > τ · terms, and counts with at least |F₀|.
    """
    first, limits = jnp.abs(it.high_point.f), problem.thresholds
    drowned, sound = maxima(
        jnp.where(_drowned_equations(problem, it, point, terms), terms, 0),
        jnp.where(first > limits.tolerance * terms, jnp.maximum(first, terms), 0),
    )
    return limits.eps ** (1 / 3) * drowned > sound
