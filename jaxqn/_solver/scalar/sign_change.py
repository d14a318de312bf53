"""Whether a change of sign is a root, a jump or a pole.

As a bracket [a, b] closes in, its span |F(a) − F(b)| falls at a root, stays the same at a jump, and
grows at a pole. So the last span is compared with one from a few halvings earlier. Rounding makes
small jumps in any computed F, and those count as roots. These rules are our own.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, Thresholds

# Over the last halvings, the span falls to this share even if F is as steep as a ninth root.
_SHRUNK = 0.75
# The span must also have fallen, to this share, in two of those halvings. A single fall may be no
# more than the value 0 that a function such as sign(x) takes at its jump.
_FALLEN, _FALLS = 0.99, 2


class SignChangeHistory(Record):
    """The spans of earlier brackets.

    Attributes:
        span: That of the last bracket that was still wider than τ|x| / 4, for the tolerance τ.
        rounding: The largest jump that counts as rounding. It is the change in F over a relative
            distance of 2√ε, at the slope of the last bracket that was wider than |x| / 16.
        latest: The span of the latest bracket.
        falls: How many times the span has fallen since `span` was recorded.
    """

    span: Array
    rounding: Array
    latest: Array
    falls: Array

    def record(
        self, limits: Thresholds, span: Array, width: Array, size: Array, x0: Array
    ) -> "SignChangeHistory":
        """Add a bracket of this `width` and `span`, at |x| = `size`. The search began at `x0`."""
        narrowest = jnp.maximum(limits.tolerance / 4 * size, MARGIN**2 * jnp.finfo(size.dtype).tiny)
        can_be_halved = (span < jnp.inf) & (width >= narrowest)
        # Near x = 0, rounding leaves steps in F that are as coarse as they were at the start, as in
        # eˣ − 1. So |x| gets a floor. A start beyond 1 may be just the far end of a bracket.
        unit = jnp.minimum(one_if_zero(jnp.abs(x0)), 1)
        size = jnp.maximum(size, MARGIN * limits.eps / limits.jump * unit)
        shows_slope = (span < jnp.inf) & ((MARGIN * width >= size) | (self.rounding == 0))
        rounding = span * jnp.minimum(2 * limits.jump * size / width, 1 / 2)
        has_fallen = span < _FALLEN * self.latest
        return SignChangeHistory(
            span=jnp.where(can_be_halved, span, self.span),
            rounding=jnp.where(shows_slope, rounding, self.rounding),
            latest=span,
            falls=jnp.where(can_be_halved, 0, self.falls + has_fallen.astype(jnp.int32)),
        )

    def classify(self, span: Array, has_atol: bool) -> Array:
        """Return the `Status` of a tiny bracket with this `span`.

        If the user `has_atol`, only that decides success, and a root here is `PRECISION_LIMIT`.
        """
        has_shrunk = (span <= _SHRUNK * self.span) & (self.falls >= _FALLS)
        root = Status.PRECISION_LIMIT if has_atol else Status.SUCCESS
        other = jnp.where(_SHRUNK * span <= self.span, int(Status.JUMP), int(Status.POLE))
        return jnp.where(has_shrunk | (span <= self.rounding), int(root), other).astype(jnp.int32)
