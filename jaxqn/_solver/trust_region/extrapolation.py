"""Steps in log |x|, for unknowns that must change by many orders of magnitude.

Far from the root of x⁹ = 1, each Newton step only multiplies x by 8/9, so log x changes at a
constant rate. This heuristic of ours watches for that. Over a window of a few accepted steps from
x̄ to x, it measures the trend t = log(x / x̄). If the next step keeps up that rate, it tries

    x ← x · exp(m t),   m = 1, 2, 4, ...,

until a trial fails, and from then on halves m after each trial until it is below 1. A trial fails
if it does not reduce the merit ‖W F‖, where W holds the trust region's weights of the equations. It
also fails if it has leapt over a root: the equation that was the largest at first has changed sign.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import maxima, one_if_zero, reduce_axis
from jaxqn._solver.state.problem import Problem

# A window has this many steps, plus half the cost of the Jacobian that follows an extrapolation.
_WINDOW = 4
# An entry is extrapolated if its next step keeps this share of its mean rate over the window. One
# that is converging falls far below that.
_KEPT_RATE = 0.3
# The merit must have fallen to this share over the window, as it does even for a logarithm.
_GAIN = 0.97


class Extrapolation(Record):
    """The present window of steps, and the extrapolation if one is under way.

    Attributes:
        anchor: x̄, where the window began.
        merit: The merit there.
        steps: The accepted steps since then.
        trend: t, or zero in the entries that are not extrapolated.
        leader: The sign of that largest equation, and zero for the others.
        multiple: m for the next trial, or zero if no extrapolation is under way.
        growing: Whether no trial of this extrapolation has failed yet.
    """

    anchor: Array
    merit: Array
    steps: Array
    trend: Array
    leader: Array
    multiple: Array
    growing: Array

    @staticmethod
    def new_window(x: Array, merit: Array) -> "Extrapolation":
        zero = jnp.zeros_like(merit)
        return Extrapolation(
            anchor=x,
            merit=merit,
            steps=jnp.zeros(merit.shape, jnp.int32),
            trend=jnp.zeros_like(x),
            leader=jnp.zeros_like(x),
            multiple=zero,
            growing=zero == 0,
        )

    @property
    def is_active(self) -> Array:
        return self.multiple > 0

    @property
    def is_first_trial(self) -> Array:
        return self.growing & (self.multiple == 1)

    def discard_window(self) -> "Extrapolation":
        """Mark the window as complete and without gain, so that `review` simply starts another."""
        zero = jnp.zeros_like(self.merit)
        return self.replace(merit=zero, multiple=zero, steps=jnp.full_like(self.steps, 2**30))

    def count_step(self, accepted: Array) -> "Extrapolation":
        return self.replace(steps=jnp.where(accepted, self.steps + 1, self.steps))

    def review(
        self, x: Array, f: Array, step: Array, merit: Array, jacobian_cost: int
    ) -> "Extrapolation":
        """If the window is complete, start another, and an extrapolation if that looks promising.

        It does if the merit has fallen, and some entry whose next `step` keeps its rate has changed
        at least half as much as the fastest one. `f` is W F.
        """
        ratio = x / one_if_zero(self.anchor)
        change = jnp.log(jnp.abs(one_if_zero(ratio)))
        trend = jnp.where((ratio > 0) & (self.anchor != 0), change, 0)
        projected_trend = step / one_if_zero(x) * self.steps.astype(x.dtype)
        trend = jnp.where(projected_trend * trend >= _KEPT_RATE * trend**2, trend, 0)
        fastest, fastest_kept, largest = maxima(jnp.abs(change), jnp.abs(trend), jnp.abs(f))
        begins = (2 * fastest_kept > fastest) & (merit < _GAIN * self.merit)
        new = Extrapolation.new_window(x, merit).replace(
            trend=trend,
            leader=jnp.where(jnp.abs(f) == largest, jnp.sign(f), 0),
            multiple=begins.astype(x.dtype),
        )
        return select_by_branch(self.steps >= _WINDOW + (jacobian_cost + 1) // 2, new, self)

    def trial_point(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """Return x · exp(m t) within the bounds, and whether it has overflowed."""
        far = x * jnp.exp(self.multiple * self.trend)
        overflows = reduce_axis(jnp.logical_or, jnp.abs(far) == jnp.inf)
        return jnp.where(problem.clip(far) == far, far, problem.add_step(x, far - x)), overflows

    def update(self, accepted: Array, x: Array, merit: Array) -> "Extrapolation":
        """Choose the next m after a trial, which has left the iterate at x with this `merit`."""
        growing = self.growing & accepted
        multiple = jnp.where(growing, 2 * self.multiple, self.multiple / 2)
        multiple = jnp.where((multiple >= 1) & (merit > 0), multiple, 0)
        return self.replace(anchor=x, merit=merit, multiple=multiple, growing=growing)
