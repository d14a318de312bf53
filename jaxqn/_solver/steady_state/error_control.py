"""Whether a step in time was good enough, judged by each entry's own history, so in any units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import dot, maxima, one_if_zero, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.thresholds import MARGIN

# The error is at most this share of the step. A longer implicit step would damp a small motion that
# really grows, and end on a state that repels.
_OF_STEP = 0.1
# After so many reversals the motion is an oscillation. The method's own damping must not bring that
# to rest, so its error is a far smaller share of the step, until the step itself is minute.
_TURNS, _OF_OSCILLATION, _MINUTE = 6, 1e-3, 1e-4
# An entry grows faster than linearly if it does so by this power of the time.
_SUPERLINEAR = 1.5
# A step resolves an entry if its error is within this share of it.
_RESOLVED = 1e-3
# The error that a change of sign in doubt counts as, in units of the allowed one.
_DOUBTFUL_SIGN = 3


class ErrorEstimate(NamedTuple):
    """Of a step in time.

    Attributes:
        error: Its error over the allowed one.
        motion: Its largest relative change beyond rounding.
        sizes: What the changes are relative to.
        history: What follows if it is accepted.
    """

    error: Array
    motion: Array
    sizes: Array
    history: "TrajectoryHistory"


class TrajectoryHistory(Record):
    """What the steps so far have shown.

    Attributes:
        peak: The value of each entry when it was largest.
        one_signed: The entries that have not clearly changed their sign.
        latent: Those that started at zero, and at rest.
        unresolved: Those of them that no step has resolved since they grew faster than linearly.
        heading: The relative step at the last reversal, of which there were so many `turns`.
    """

    time: Array
    peak: Array
    one_signed: Array
    latent: Array
    unresolved: Array
    heading: Array
    turns: Array

    @staticmethod
    def at(x: Array, f: Array) -> "TrajectoryHistory":
        zeros, latent = jnp.zeros_like(x), (x == 0) & (f == 0)
        return TrajectoryHistory(
            time=zeros[0],
            peak=x,
            one_signed=zeros == 0,
            latent=latent,
            unresolved=latent,
            heading=zeros,
            turns=zeros[0].astype(jnp.int32),
        )

    def signed(self, x: Array, old: Array, noise: Array) -> Array:
        """Undo the changes of sign that are no more than rounding. Such an entry shrinks, as a
        mirror image alone could grow from step to step."""
        size = jnp.abs(x)
        undone = jnp.sign(self.peak) * jnp.minimum(size, jnp.abs(old) / 2)
        rounding = self._flips(x) & (size <= noise + self._nothing)
        return jnp.where(rounding, undone, x)

    def first_to_cross(self, ahead: "TrajectoryHistory") -> Array:
        """Return the entries that change their sign on the way `ahead`, if none has before."""
        return ~ahead.one_signed & reduce_axis(jnp.logical_and, self.one_signed)

    @property
    def _nothing(self) -> Array:
        return jnp.finfo(self.peak.dtype).eps ** 2 * jnp.abs(self.peak)

    def _flips(self, x: Array) -> Array:
        return self.one_signed & (jnp.sign(x) * self.peak < 0)

    def judged(
        self,
        problem: Problem,
        it: Iterate,
        h: Array,
        x: Array,
        error: Array,
        noise: Array,
        feeds_itself: Array,
    ) -> ErrorEstimate:
        """Judge a step of length `h` to `x`, with an `error` and with `noise` from rounding."""
        old, size, peak, accuracy = (
            it.point.x,
            jnp.abs(x),
            jnp.abs(self.peak),
            problem.strategy.accuracy,
        )
        # An entry that has died away matters less, unless it grows again by itself.
        revives = feeds_itself & (jnp.sign(old) * it.point.f > 0)
        sizes = one_if_zero(
            jnp.maximum(jnp.abs(old), size) + jnp.where(revives, 0, accuracy * peak)
        )
        # One that is just being fed grows as a high power of the time, which swamps its errors.
        pace = (self.time / (self.time + h)) ** _SUPERLINEAR
        young = self.latent & (size >= peak) & (pace * size >= jnp.abs(old))
        # Far ahead of a front it is all error, and may shrink on its way to the right sign.
        unresolved = (young | self.unresolved) & (jnp.abs(error) > _RESOLVED * size)
        young |= unresolved

        def beyond_noise(v: Array) -> Array:
            return jnp.where(young, 0, (v - jnp.clip(v, -noise, noise)) / sizes)

        step = beyond_noise(x - old)
        motion, worst = maxima(jnp.abs(step), jnp.abs(beyond_noise(error)))

        allowed = jnp.minimum(accuracy, _OF_STEP * motion)
        strict = _OF_OSCILLATION * jnp.maximum(motion, _MINUTE)
        allowed = jnp.where(self.turns >= _TURNS, jnp.minimum(allowed, strict), allowed)
        ratio = jnp.where(worst == 0, 0, worst / allowed)
        flips = self._flips(x) & ~young
        doubt = 2 * jnp.abs(error) + MARGIN * self._nothing
        doubtful = reduce_axis(jnp.logical_or, flips & (size <= doubt))
        ratio = jnp.where(doubtful, jnp.maximum(ratio, _DOUBTFUL_SIGN), ratio)

        turns = dot(step, self.heading) <= 0
        history = self.replace(
            time=self.time + h,
            peak=jnp.where(size > peak, x, self.peak),
            one_signed=self.one_signed & ~flips,
            unresolved=unresolved,
            heading=jnp.where(turns, step, self.heading),
            turns=jnp.where(turns & (motion > 0), self.turns + 1, self.turns),
        )
        return ErrorEstimate(ratio, motion, sizes, history)
