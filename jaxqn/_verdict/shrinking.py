"""What a change of sign over a tiny interval is: a root if |F| has shrunk with the interval, a jump
if it has stayed, and a pole if it has grown."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.pytree import Record
from jaxqn._core.limits import MARGIN, Limits
from jaxqn._core.status import Status


class Shrinking(Record):
    """How much F changed over the last intervals that were still wide.

    Attributes:
        span: Its change over one that was longer than a jump may be.
        slope: That of its chord over one of the size of x.
    """

    span: Array
    slope: Array

    def after(
        self, limits: Limits, span: Array, width: Array, size: Array, x0: Array
    ) -> "Shrinking":
        """Note that F changes by `span` over a `width`, where |x| = `size`."""
        size = jnp.where(size < _near_zero(limits, x0), _unit(x0), size)
        wide = (span < jnp.inf) & ((MARGIN * width >= size) | (self.slope == 0))
        return Shrinking(
            span=jnp.where((span < jnp.inf) & (width >= limits.jump * size), span, self.span),
            slope=jnp.where(wide, span / width, self.slope),
        )

    def verdict(self, limits: Limits, span: Array, size: Array, x0: Array, exact: bool) -> Array:
        """Rounding makes jumps too, so a minute one is a root. If `exact`, it is not good enough."""
        rounding = self.slope * (limits.jump * size + _near_zero(limits, x0))
        status = jnp.where(span <= 2 * self.span, int(Status.JUMP), int(Status.POLE))
        root = Status.PRECISION_LIMIT if exact else Status.SUCCESS
        shrunk = span <= jnp.maximum(self.span / 2, rounding)
        return jnp.where(shrunk, int(root), status).astype(jnp.int32)


def _unit(x0: Array) -> Array:
    """Return the size that x has where it vanishes. The far end of a bracket says nothing of it."""
    return jnp.where(x0 == 0, 1, jnp.minimum(jnp.abs(x0), 1))


def _near_zero(limits: Limits, x0: Array) -> Array:
    """Near zero, a staircase of rounding is as coarse as it was at the start."""
    return MARGIN * limits.eps * _unit(x0)
