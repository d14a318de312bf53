"""What a change of sign over a tiny interval is: a root if |F| has shrunk with the interval, a jump
if it has stayed, and a pole if it has grown."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, Thresholds

# Over the last halvings of an interval, the change in F falls to this share even at a ninth root.
_SHRUNK = 0.75
# It must also fall, to this share, in two of them. One fall may be no more than the value that a
# function such as sign takes at its jump.
_FALLEN, _FALLS = 0.99, 2


class SignChangeHistory(Record):
    """What F did over the last intervals that were still wide.

    Attributes:
        span: Its change over one that could still be halved several times.
        rounding: The jump that its slope over one of the size of x lets pass as rounding.
        latest: Its change over the latest.
        falls: How often that has fallen since `span`.
    """

    span: Array
    rounding: Array
    latest: Array
    falls: Array

    def after(
        self, limits: Thresholds, span: Array, width: Array, size: Array, x0: Array
    ) -> "SignChangeHistory":
        """Note that F changes by `span` over a `width`, where |x| = `size`."""
        least = jnp.maximum(limits.tolerance / 4 * size, MARGIN**2 * jnp.finfo(size.dtype).tiny)
        # Near zero, a staircase of rounding is as coarse as it was at the start. The far end of a
        # bracket says nothing of that.
        unit = jnp.minimum(one_if_zero(jnp.abs(x0)), 1)
        size = jnp.maximum(size, MARGIN * limits.eps / limits.jump * unit)
        wide = (span < jnp.inf) & ((MARGIN * width >= size) | (self.rounding == 0))
        rounding = span * jnp.minimum(2 * limits.jump * size / width, 1 / 2)
        roomy = (span < jnp.inf) & (width >= least)
        return SignChangeHistory(
            span=jnp.where(roomy, span, self.span),
            rounding=jnp.where(wide, rounding, self.rounding),
            latest=span,
            falls=jnp.where(
                roomy, 0, self.falls + (span < _FALLEN * self.latest).astype(jnp.int32)
            ),
        )

    def verdict(self, span: Array, exact: bool) -> Array:
        """Rounding makes jumps too, so a minute one is a root, unless F must be `exact`."""
        status = jnp.where(_SHRUNK * span <= self.span, int(Status.JUMP), int(Status.POLE))
        root = Status.PRECISION_LIMIT if exact else Status.SUCCESS
        shrunk = ((span <= _SHRUNK * self.span) & (self.falls >= _FALLS)) | (span <= self.rounding)
        return jnp.where(shrunk, int(root), status).astype(jnp.int32)
