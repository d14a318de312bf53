"""The search of `Iteration`: a fixed-point iteration with a bounded quasi-Newton correction.

Here F = x − g(x), so the *plain* step x ← g(x) is −F. With the quasi-Newton step p = −B⁻¹F from
`secant_window.py`, the next trial is

    g(x) + t (p + F),   t = min(1, Δ / ‖p + F‖).

The radius Δ limits only the correction p + F, so the search is never slower in a step than the
iteration itself. It doubles after a correction that used it, and is cut after a rejected trial,
which is followed by a plain step. A corrected step is accepted unless it doubles ‖F‖. A plain step
needs no decrease at all, since the user trusts the iteration.

The safeguards are our heuristics. Their aim is the limit of the plain iteration, and not just any
root of F.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import norm, norms, one_if_zero, reduce_axis
from jaxqn._solver.fixed_point.secant_window import SHORT_WINDOW, SecantWindow
from jaxqn._solver.state.approximation import BLOW_UP
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.thresholds import SIGNIFICANCE
from jaxqn._solver.termination import stopping

# ‖F‖ need not fall in each step, any more than it does with conjugate gradients. A trial may have
# this many times a reference value, which follows ‖F‖ down by at most this factor in each step.
_ALLOWED_RISE, _REFERENCE_DECAY = 2, 0.8
# After a rejected trial, the radius is the length of its correction divided by this.
_CUT = 4
# In the positive orthant, a correction takes an entry at most this share of the way to zero.
_FRACTION_TO_ZERO = 0.9
# The search hands over if, after this many steps, it needs as many again for each digit of ‖F‖.
_STEPS_PER_DIGIT = 150
# After a return to x₀, the steps are plain until their count is this many times what it was.
_CAUTION = 3


class AcceleratedIteration(Record):
    """The state of the search. It is a `Search`.

    Attributes:
        window: The updates of B, or None if all steps are plain.
        radius: Δ.
        correction_length: The length of the correction in the step on trial. It is zero in a plain
            step.
        reference: The value that ‖F‖ at a trial is compared with.
        peak_norm: The largest ‖F‖ at any iterate since the search was last at x₀.
        least_norm: The least ‖F‖ since that peak.
        idle: The number of steps since that least value.
        plain_until: The step number up to which all steps are plain.
    """

    window: SecantWindow | None
    radius: Array
    correction_length: Array
    reference: Array
    peak_norm: Array
    least_norm: Array
    idle: Array
    plain_until: Array

    @staticmethod
    def placeholder(x: Array, plan: Plan) -> "AcceleratedIteration":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return AcceleratedIteration(
            window=SecantWindow.placeholder(x, plan),
            radius=zero,
            correction_length=zero,
            reference=zero,
            peak_norm=zero,
            least_norm=zero,
            idle=none,
            plain_until=none,
        )

    def begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "AcceleratedIteration"]:
        """Start with Δ = ‖F‖. A warm start's B gets a full step, and its factors skip the
        search."""
        plain, full = it.point.norm, norm(it.direction)
        it = it.enter(Phase.SEARCH_STEP)
        if (factors := problem.reusable_factors) is not None:
            it = it.enter(Phase.STUCK, factors.valid)
        search = self.replace(
            window=self.window and self.window.replace(first_norm=plain),
            radius=jnp.where(full == plain, plain, plain + full),
            reference=plain,
            peak_norm=jnp.maximum(plain, it.start.norm),
            least_norm=plain,
        )
        return stopping.test_if_converged(problem, it, it.start_size, full), search

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "AcceleratedIteration"]:
        is_due = allowed & it.at(Phase.SEARCH_STEP)
        return select(is_due, self._request_trial(problem, it), (it, self))

    def _request_trial(
        self, problem: Problem, it: Iterate
    ) -> tuple[Iterate, "AcceleratedIteration"]:
        """Ask for F at the module's trial point.

        If p points against the plain step, it heads for a fixed point that repels, as 0 does for
        x + x(1 − x)/2. If det B < 0 says so too, −p leads away from that, and is used instead. If
        only one of the two says so, the step is plain.
        """
        plain, f, p = problem.clip(it.point.x - it.point.f), it.point.f, it.direction
        if self.window is None:
            return it.request(Phase.SEARCH_TRIAL, plain), self
        to_p, to_minus_p = norms(f + p, f - p)
        is_against, full = to_p > to_minus_p, jnp.minimum(to_p, to_minus_p)
        is_trusted = (is_against == self.window.repels) & (it.num_steps >= self.plain_until)
        length = jnp.where(is_trusted & (full < jnp.inf), jnp.minimum(full, self.radius), 0)
        correction = length / one_if_zero(full) * jnp.where(is_against, f - p, f + p)
        # A map that multiplies positive entries, as EM and Sinkhorn's do, has other fixed points at
        # zero and beyond. So until a plain step leaves the positive orthant, no correction may.
        is_positive = (it.start.x > 0) & (it.point.x >= 0) & (plain >= 0)
        limited = jnp.maximum(correction, -_FRACTION_TO_ZERO * plain)
        correction = jnp.where(reduce_axis(jnp.logical_and, is_positive), limited, correction)
        it = it.request(Phase.SEARCH_TRIAL, problem.add_step(plain, correction))
        return it, self.replace(correction_length=length)

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "AcceleratedIteration"]:
        """Accept or reject the trial, update B, and ask for the next.

        Only the orbit of x₀ is known to stay in the domain of g. If even a plain step gives NaN or
        blows up, the corrections have led away from that orbit, and the search returns to x₀.
        """
        is_plain, window = self.correction_length == 0, self.window
        may_be_off_orbit = (it.num_steps > self.plain_until) & (window is not None)
        plain_limit = jnp.where(may_be_off_orbit, BLOW_UP * self.peak_norm, jnp.inf)
        limit = jnp.where(is_plain, plain_limit, _ALLOWED_RISE * self.reference)
        accepted = compute_once(trial.norm < limit)
        has_plain_failed = is_plain & ~accepted
        is_stationary = is_plain & ~jnp.any(trial.x != it.point.x, axis=0)
        returns = has_plain_failed & may_be_off_orbit
        if window is None:
            it = it.move_to(trial, accepted)
            it = it.with_direction(-it.point.f)
        else:
            it = select(returns, it.forget_attempt().replace(point=it.start), it)
            it, window = window.update(problem, it, trial, accepted, active)
            it = it.move_to(trial, accepted)
        search = self.replace(window=window)._record_step(it, accepted, returns)
        one = jnp.ones_like(trial.norm)
        it = it.count_step(jnp.where(accepted, one, 0), one)
        plain_until = jnp.where(returns, _CAUTION * it.num_steps, self.plain_until)
        it, search = search.replace(plain_until=plain_until)._request_trial(problem, it)

        is_slow = converges_too_slowly(it.num_steps, search.least_norm, search.peak_norm)
        # The fallback would go back to x₀, and so to a fixed point that the iteration has left.
        has_left = (search.least_norm > it.start.norm) & (
            SIGNIFICANCE * search.least_norm < search.peak_norm
        )
        is_slow &= ~has_left
        it = it.enter(Phase.STUCK, is_slow | is_stationary | (has_plain_failed & ~returns))
        if it.monitor is None:
            return it, search
        size, full = norms(it.point.x, it.direction)
        was_idle = is_stationary | (search.idle >= SHORT_WINDOW)
        is_premature = stopping.is_any_entry_converging(problem, it)
        return stopping.test_if_converged(problem, it, size, full, was_idle, is_premature), search

    def _record_step(self, it: Iterate, accepted: Array, returns: Array) -> "AcceleratedIteration":
        """Update the radius and the record of ‖F‖."""
        level, used = it.point.norm, self.correction_length
        radius = jnp.where(accepted, jnp.maximum(self.radius, 2 * used), used / _CUT)
        decayed = jnp.maximum(level, _REFERENCE_DECAY * self.reference)
        is_new_record = (level > self.peak_norm) | (level < self.least_norm) | returns
        return self.replace(
            radius=jnp.maximum(radius, level),
            reference=jnp.where(returns, level, jnp.where(accepted, decayed, self.reference)),
            peak_norm=jnp.where(returns, level, jnp.maximum(self.peak_norm, level)),
            least_norm=jnp.where(is_new_record, level, self.least_norm),
            idle=jnp.where(is_new_record, 0, self.idle + 1),
        )


def converges_too_slowly(num_steps: Array, least_norm: Array, peak_norm: Array) -> Array:
    """Return whether ‖F‖ > 10^(1 − k / 150) times its peak after k steps.

    That is so for Jacobi's iteration on a fine mesh, where a factorisation is far quicker.
    """
    digits = num_steps.astype(least_norm.dtype) / _STEPS_PER_DIGIT - 1
    return least_norm > 0.1**digits * peak_norm
