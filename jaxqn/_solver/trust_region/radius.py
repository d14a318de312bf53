"""The radius of the trust region, and when its model needs a new Jacobian."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._solver.state.progress import ProgressCounter

# MINPACK's thresholds for the ratio of actual to predicted reduction, and its rule that two poor
# steps in a row call for a new Jacobian.
_POOR, GOOD, _POOR_STEPS = 0.1, 0.5, 2
# So do this many steps without progress, plus half the price of a Jacobian.
_IDLE_STEPS = 5
# Near the origin |x| is no guide, so a step is never cut to less than this share at once.
_DEEPEST_CUT = 1e-4


class TrustRadius(Record):
    """The radius, and the record of the steps since the last Jacobian.

    Attributes:
        radius: Infinite until a step sets it.
        poor: Poor steps in a row.
        moved: Whether x has left the point of the Jacobian.
    """

    radius: Array
    poor: Array
    progress: ProgressCounter
    moved: Array

    @staticmethod
    def new(radius: Array, merit: Array) -> "TrustRadius":
        zero, no = jnp.zeros(merit.shape, jnp.int32), jnp.zeros(merit.shape, bool)
        return TrustRadius(radius=radius, poor=zero, progress=ProgressCounter.new(merit), moved=no)

    @property
    def fresh(self) -> Array:
        """Whether B is still the true Jacobian."""
        return (self.poor == 0) & ~self.moved

    def is_stale(self, price: int) -> Array:
        """A Jacobian is worth `price` steps."""
        idle = self.progress.idle >= _IDLE_STEPS + price // 2
        return (self.poor >= _POOR_STEPS) | idle

    def after(
        self,
        length: Array,
        quality: Array,
        merit: Array,
        accepted: Array,
        overshot: Array,
        size: Array,
    ) -> "TrustRadius":
        """Halve it after a poor step, and allow twice a good one. One that `overshot` is not
        counted, and is cut to a quarter or less: halfway to |x| = `size` in logarithms."""
        radius, poor = jnp.where(self.radius < jnp.inf, self.radius, length), quality < _POOR
        grown = jnp.where(quality >= GOOD, jnp.maximum(radius, 2 * length), radius)
        grown = jnp.where(jnp.abs(quality - 1) < _POOR, 2 * length, grown)
        counted = TrustRadius(
            radius=jnp.where(poor, 0.5 * radius, grown),
            poor=jnp.where(poor, self.poor + 1, 0),
            progress=self.progress.after(merit),
            moved=self.moved | accepted,
        )
        cut = length * jnp.clip(jnp.sqrt(size / length), _DEEPEST_CUT, 0.25)
        return select(overshot, self.replace(radius=cut), counted)
