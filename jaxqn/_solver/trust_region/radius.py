"""The radius Δ of the trust region, and when its model needs a new Jacobian.

Let ρ be the actual reduction of the squared merit over the predicted one, after a step s that has
multiplied the merit by r. Then

    Δ ← Δ / 2          if ρ < 0.1 (a poor step),
    Δ ← 2‖s‖           if |ρ − 1| < 0.1,
    Δ ← max(Δ, 2‖s‖)   if otherwise ρ ≥ 0.5.

Two poor steps in a row call for a new Jacobian. These rules are those of MINPACK's `hybrd`, which
also grows Δ after any two steps in a row that are not poor. Ours are the cut after an overshoot,
the limit on steps without progress, and

    Δ ← min(Δ / 2, ‖s‖ max(1 / √r, 0.1))   after a poor step from where the Jacobian was taken.

There the error of the model grows as ‖s‖², so it takes a step √r times shorter to undo the rise. On
a stiff reaction, halving alone would use up an attempt before x has moved. Elsewhere the fault is
more often in B than in the length of the step.

References:
    Moré, Garbow and Hillstrom, User Guide for MINPACK-1 (1980).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.pytree import Record, select
from jaxqn._solver.state.progress import ProgressCounter

_POOR_RATIO, GOOD_RATIO = 0.1, 0.5
# After a poor step, the radius is no less than this share of its length.
_LEAST_SHARE = 0.1
# Steps that are predicted well but gain little, as along a curved valley, call for a new Jacobian
# too: after this many, plus half the cost of a Jacobian.
_IDLE_STEPS = 5
# An overshoot is cut to between these shares of its length. The first matters near the origin,
# where ‖x‖ is no guide.
_DEEPEST_CUT, _MILDEST_CUT = 1e-4, 0.25


class TrustRadius(Record):
    """The radius, and a record of the steps since the last Jacobian.

    Attributes:
        radius: Δ. It is infinite until the first step sets it.
        poor_steps: The number of poor steps in a row.
        progress: Counts the steps since the merit last fell by 10%.
        has_moved: Whether x has left the point at which the Jacobian was taken.
    """

    radius: Array
    poor_steps: Array
    progress: ProgressCounter
    has_moved: Array

    @staticmethod
    def new(radius: Array, merit: Array) -> "TrustRadius":
        return TrustRadius(
            radius=radius,
            poor_steps=jnp.zeros(merit.shape, jnp.int32),
            progress=ProgressCounter.new(merit),
            has_moved=jnp.zeros(merit.shape, bool),
        )

    @property
    def has_true_jacobian(self) -> Array:
        """Whether B is still the true Jacobian at the iterate."""
        return (self.poor_steps == 0) & ~self.has_moved

    def needs_jacobian(self, jacobian_cost: int, most_poor_steps: int) -> Array:
        """Return whether to renew the Jacobian, which costs as much as `jacobian_cost` steps."""
        is_idle = self.progress.idle >= _IDLE_STEPS + jacobian_cost // 2
        return (self.poor_steps >= most_poor_steps) | is_idle

    def update(
        self,
        length: Array,
        ratio: Array,
        rise: Array,
        merit: Array,
        accepted: Array,
        overshot: Array,
        size: Array,
    ) -> "TrustRadius":
        """Apply the module's rules after a step of this `length`, with ρ = `ratio`, r = `rise`.

        A step that `overshot`, as far up an exponential, is not counted as poor. Halving it could
        take dozens of trials, so Δ becomes the geometric mean of its length and ‖x‖ = `size`.
        """
        radius, is_poor = jnp.where(self.radius < jnp.inf, self.radius, length), ratio < _POOR_RATIO
        grown = jnp.where(ratio >= GOOD_RATIO, jnp.maximum(radius, 2 * length), radius)
        grown = jnp.where(jnp.abs(ratio - 1) < _POOR_RATIO, 2 * length, grown)
        undoing = length * jnp.maximum(lax.rsqrt(rise), _LEAST_SHARE)
        shrunk = jnp.where(self.has_moved, radius / 2, jnp.fmin(radius / 2, undoing))
        usual = TrustRadius(
            radius=jnp.where(is_poor, shrunk, grown),
            poor_steps=jnp.where(is_poor, self.poor_steps + 1, 0),
            progress=self.progress.update(merit),
            has_moved=self.has_moved | accepted,
        )
        cut = length * jnp.clip(jnp.sqrt(size / length), _DEEPEST_CUT, _MILDEST_CUT)
        return select(overshot, self.replace(radius=cut), usual)
