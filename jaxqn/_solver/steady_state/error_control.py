"""The local error test of a step in time.

Each entry is measured against its own values, so the test does not depend on units. For a step from
x to x₊ with the error estimate e, the scale of an entry is

    σ = max(|x|, |x₊|) + accuracy · (the largest |x| so far),

and the step passes if

    max |e| / σ ≤ min(accuracy, 0.1 max |x₊ − x| / σ).

The first bound is the usual one. The second is ours: a long implicit step damps even a small motion
that really grows, and would end on a steady state that repels. Changes and errors within the
rounding level of the step are left out. The further rules here, for oscillations, signs and entries
that start at zero, are our heuristics too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import dot, maxima, one_if_zero, reduce_axis
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import SIGNIFICANCE

# The error is at most this share of the motion.
_SHARE_OF_MOTION = 0.1
# After this many reversals, the motion counts as an oscillation. The method's own damping must not
# bring that to rest, so the error is then a far smaller share of the motion, down to a minute one.
_REVERSALS, _SHARE_OF_OSCILLATION, _MINUTE_MOTION = 6, 1e-3, 1e-4
# An entry that grows at least like this power of the time counts as growing faster than linearly.
_SUPERLINEAR = 1.5
# A step resolves an entry if the error is within this share of its value.
_RESOLVED = 1e-3
# A change of sign that may be an error gives the step this error ratio, which rejects it.
_DOUBTFUL_SIGN = 3


class TimeStep(NamedTuple):
    """A step that is to be judged.

    Attributes:
        h: Its length in time.
        x: Its end.
        error: The estimate of its local error.
        rounding: How far rounding errors in F move each entry in this step.
        is_autocatalytic: Whether Jᵢᵢ > 0, so that an entry can grow by itself.
    """

    h: Array
    x: Array
    error: Array
    rounding: Array
    is_autocatalytic: Array


class ErrorEstimate(NamedTuple):
    """The result of the test.

    Attributes:
        ratio: The error over the allowed one. The step passes if this is at most 1.
        motion: max |x₊ − x| / σ.
        scales: σ.
        history: The history that follows if the step is accepted.
    """

    ratio: Array
    motion: Array
    scales: Array
    history: "TrajectoryHistory"


class TrajectoryHistory(Record):
    """What the error test remembers of the accepted steps.

    Attributes:
        time: The time that has passed.
        peak: For each entry, its value when its magnitude was largest.
        keeps_sign: The entries that have never clearly changed their sign.
        began_at_rest: The entries for which both x and F were zero at the start.
        unresolved: Those of them that no step has resolved since they last grew faster than
            linearly.
        heading: The scaled step at the last reversal.
        reversals: How often a step has pointed against the `heading`.
    """

    time: Array
    peak: Array
    keeps_sign: Array
    began_at_rest: Array
    unresolved: Array
    heading: Array
    reversals: Array

    @staticmethod
    def begin(x: Array, f: Array) -> "TrajectoryHistory":
        zeros, at_rest = jnp.zeros_like(x), (x == 0) & (f == 0)
        return TrajectoryHistory(
            time=zeros[0],
            peak=x,
            keeps_sign=zeros == 0,
            began_at_rest=at_rest,
            unresolved=at_rest,
            heading=zeros,
            reversals=zeros[0].astype(jnp.int32),
        )

    @property
    def _negligible(self) -> Array:
        """ε² |peak|, the level below which an entry counts as zero."""
        return jnp.finfo(self.peak.dtype).eps ** 2 * jnp.abs(self.peak)

    def _changes_sign(self, x: Array) -> Array:
        """Return the entries that change their sign for the first time at x."""
        return self.keeps_sign & (jnp.sign(x) * self.peak < 0)

    def undo_rounded_signs(self, x: Array, old: Array, rounding: Array) -> Array:
        """Return x without the first changes of sign that are within the `rounding` level.

        Such an entry gets its old sign back, and at most half its `old` size. A mere mirror image
        could grow from step to step.
        """
        size = jnp.abs(x)
        restored = jnp.sign(self.peak) * jnp.minimum(size, jnp.abs(old) / 2)
        is_rounding = self._changes_sign(x) & (size <= rounding + self._negligible)
        return jnp.where(is_rounding, restored, x)

    def first_to_change_sign(self, later: "TrajectoryHistory") -> Array:
        """Return the entries that have changed sign in the `later` history, if none had before."""
        return ~later.keeps_sign & reduce_axis(jnp.logical_and, self.keeps_sign)

    def estimate_error(self, before: Point, step: TimeStep, accuracy: Array) -> ErrorEstimate:
        """Apply the module's test to a `step` from the point `before`."""
        size, peak = jnp.abs(step.x), jnp.abs(self.peak)
        # An entry that has died away matters less, unless it is growing again by itself.
        revives = step.is_autocatalytic & (jnp.sign(before.x) * before.f > 0)
        floor = jnp.where(revives, 0, accuracy * peak)
        scales = one_if_zero(jnp.maximum(jnp.abs(before.x), size) + floor)
        is_exempt, unresolved = self._exempt_entries(before.x, step)

        def scaled(v: Array) -> Array:
            beyond_rounding = v - jnp.clip(v, -step.rounding, step.rounding)
            return jnp.where(is_exempt, 0, beyond_rounding / scales)

        change = scaled(step.x - before.x)
        motion, error = maxima(jnp.abs(change), jnp.abs(scaled(step.error)))
        ratio = jnp.where(error == 0, 0, error / self._allowed_error(motion, accuracy))
        # A concentration must not turn negative by an error that is small for its scale.
        changes_sign = self._changes_sign(step.x) & ~is_exempt
        is_within_error = size <= 2 * jnp.abs(step.error) + SIGNIFICANCE * self._negligible
        has_doubtful_sign = reduce_axis(jnp.logical_or, changes_sign & is_within_error)
        ratio = jnp.where(has_doubtful_sign, jnp.maximum(ratio, _DOUBTFUL_SIGN), ratio)

        reverses = dot(change, self.heading) <= 0
        history = self.replace(
            time=self.time + step.h,
            peak=jnp.where(size > peak, step.x, self.peak),
            keeps_sign=self.keeps_sign & ~changes_sign,
            unresolved=unresolved,
            heading=jnp.where(reverses, change, self.heading),
            reversals=jnp.where(reverses & (motion > 0), self.reversals + 1, self.reversals),
        )
        return ErrorEstimate(ratio=ratio, motion=motion, scales=scales, history=history)

    def _exempt_entries(self, old: Array, step: TimeStep) -> tuple[Array, Array]:
        """Return the entries that the test leaves out, and the new `unresolved`.

        In a chain A → B → C → D that starts with only A, D grows like t³. No step gets its relative
        error small, but the growth soon swamps that error. So an entry that began at rest is left
        out while it grows faster than linearly. Far ahead of a diffusion front it is all error, and
        may even shrink, so it stays left out until a step resolves it.
        """
        size = jnp.abs(step.x)
        linear_share = (self.time / (self.time + step.h)) ** _SUPERLINEAR
        is_superlinear = (size >= jnp.abs(self.peak)) & (linear_share * size >= jnp.abs(old))
        is_emerging = self.began_at_rest & is_superlinear
        unresolved = (is_emerging | self.unresolved) & (jnp.abs(step.error) > _RESOLVED * size)
        return is_emerging | unresolved, unresolved

    def _allowed_error(self, motion: Array, accuracy: Array) -> Array:
        """Return the right-hand side of the module's test, or less during an oscillation."""
        allowed = jnp.minimum(accuracy, _SHARE_OF_MOTION * motion)
        strict = _SHARE_OF_OSCILLATION * jnp.maximum(motion, _MINUTE_MOTION)
        return jnp.where(self.reversals >= _REVERSALS, jnp.minimum(allowed, strict), allowed)
