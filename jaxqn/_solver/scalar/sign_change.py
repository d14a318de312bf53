"""Whether a change of sign is a root, a jump or a pole.

As a bracket [a, b] closes in, its span |F(a) − F(b)| falls at a root, stays the same at a jump, and
grows at a pole. So the last span is compared with one from a few halvings earlier. Rounding makes
small jumps in any computed F. A jump counts as one of those, and so as a root, if F changes by as
much over a relative distance of 2√ε (2e-4 in float32), at the slope that it has within |x| / 8 of
the jump. These rules are our own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MARGIN, RESOLUTION, SIGNIFICANCE, Thresholds

# Over the last halvings, the span falls to this share even if F is as steep as a ninth root.
_SHRUNK = 0.75
# The span must also have fallen, to this share, in two of those halvings. A single fall may be no
# more than the value 0 that a function such as sign(x) takes at its jump.
_FALLEN, _FALLS = 0.99, 2
# The slope is measured over this share of |x|. Even at a triple root it is then above the noise.
_NEARBY = 1 / 8


class Neighbourhood(NamedTuple):
    """Two distances from a point x.

    Attributes:
        error: The error in x that a jump from rounding may cause.
        radius: The distance over which the slope of F is measured.
    """

    error: Array
    radius: Array

    @staticmethod
    def of(x: Array, x0: Array, limits: Thresholds) -> "Neighbourhood":
        """Return the distances at x, in a search that began at `x0`.

        Near x = 0, rounding leaves steps in F that are as coarse as they were at the start, as in
        eˣ − 1. So the error is at least 32ε|x₀|. A start beyond 1 may be just the far end of a
        bracket, and counts as 1.
        """
        unit = jnp.minimum(one_if_zero(jnp.abs(x0)), 1)
        error = 2 * jnp.maximum(limits.jump * jnp.abs(x), RESOLUTION * limits.eps * unit)
        return Neighbourhood(error, radius=jnp.maximum(_NEARBY * jnp.abs(x), 2 * MARGIN * error))

    def point_for_slope(self, a: Array, b: Array, bounds: tuple[Array, Array]) -> Array:
        """Return a point one radius from the bracket [a, b]: beyond a, if there is room."""
        step = jnp.where(a < b, -self.radius, self.radius)
        ahead, behind = jnp.clip(a + step, *bounds), jnp.clip(a - step, *bounds)
        return jnp.where(2 * jnp.abs(ahead - a) >= jnp.abs(behind - a), ahead, behind)


class SignChangeHistory(Record):
    """The spans of earlier brackets.

    Attributes:
        span: That of the last bracket that was still wider than τ|x| / 4, for the tolerance τ.
        rounding: The largest jump that counts as rounding, or zero if no slope is known nearby.
        latest: The span of the latest bracket.
        falls: How many times the span has fallen since `span` was recorded.
    """

    span: Array
    rounding: Array
    latest: Array
    falls: Array

    def record_span(
        self, limits: Thresholds, span: Array, width: Array, size: Array
    ) -> "SignChangeHistory":
        """Add a bracket of this `width` and `span`, at |x| = `size`."""
        narrowest = jnp.maximum(
            limits.tolerance / 4 * size, SIGNIFICANCE**2 * jnp.finfo(size.dtype).tiny
        )
        can_be_halved = (span < jnp.inf) & (width >= narrowest)
        has_fallen = span < _FALLEN * self.latest
        return self.replace(
            span=jnp.where(can_be_halved, span, self.span),
            latest=span,
            falls=jnp.where(can_be_halved, 0, self.falls + has_fallen.astype(jnp.int32)),
        )

    def record_slope(self, rise: Array, gap: Array, near: Neighbourhood) -> "SignChangeHistory":
        """Add the `rise` of F over the `gap` between two successive samples.

        A long gap leads to a place where the slope is not known, since F may be far steeper at the
        other end. Over a very short one, the jump itself would pass for a slope.
        """
        is_local = (gap <= 2 * near.radius) & (rise < jnp.inf)
        rounding = jnp.where(is_local, rise * (near.error / gap), 0)
        return self.replace(rounding=jnp.where(gap < MARGIN * near.error, self.rounding, rounding))

    def classify(self, span: Array, has_atol: bool) -> Array:
        """Return the `Status` of a tiny bracket with this `span`.

        If the user `has_atol`, only that decides success, and a root here is `PRECISION_LIMIT`.
        """
        has_shrunk = (span <= _SHRUNK * self.span) & (self.falls >= _FALLS)
        root = Status.PRECISION_LIMIT if has_atol else Status.SUCCESS
        other = jnp.where(_SHRUNK * span <= self.span, int(Status.JUMP), int(Status.POLE))
        return jnp.where(has_shrunk | (span <= self.rounding), int(root), other).astype(jnp.int32)
