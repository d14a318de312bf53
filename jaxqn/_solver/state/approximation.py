"""The Jacobian approximation, and what one evaluation teaches it."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import norms, one_if_zero, sums
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.method import History
from jaxqn._quasi_newton.update import THETA_BAR, RankOneUpdate, secant_update
from jaxqn._solver.state.problem import Point, Problem

# A chord to a point where |F| is this many times larger says nothing about the slope here, and
# its size would swamp what B has learned.
BLOW_UP = 1e3
# A partial step passes the natural monotonicity test if it takes this share of its own length off
# the way that remains.
_NATURAL_GAIN = 0.8


class WarmStart(Record):
    """The model of an earlier solve, and whether it is worth using.

    Sparse `factors` that are valid take the place of the search.
    """

    model: DenseInverse | LimitedInverse
    usable: Array
    factors: Factors | None = None


class Approximation(Record):
    """H = B^-1, and the quasi-Newton step that it gives.

    Attributes:
        informed: Whether `model` holds knowledge of F and not just its placeholder.
        direction: -H F at the iterate.
        preconditioned: The preconditioner applied to F at the iterate, if there is one.
    """

    model: DenseInverse | LimitedInverse
    informed: Array
    history: History
    direction: Array
    preconditioned: Array | None

    def residual(self, point: Point) -> Array:
        """Return what `model` acts on at the iterate."""
        return point.f if self.preconditioned is None else self.preconditioned

    def forgetting(self, condition: Array | bool = True) -> "Approximation":
        """Clear the history, so that later updates need not keep the earlier secant equations."""
        count = jnp.where(condition, 0, self.history.count)
        return self.replace(history=self.history.replace(count=count))

    def with_room(self, point: Point) -> "Approximation":
        """Empty a full limited-memory model. The step being learned is then its first."""
        old: Any = self.model
        if (full := old.full) is None:
            return self
        model, first = old.emptied(full), -old.scale * self.residual(point)
        return self.forgetting(full).replace(
            model=model, direction=jnp.where(full, first, self.direction)
        )


class SecantPair:
    """The step s to a trial point and the change y in F, as H sees them.

    A `metric` multiplies each unknown wherever lengths and angles are taken.

    Attributes:
        correction: H F at the trial.
        remaining: Its length.
        length: |s|.
        full_length: The length of the full quasi-Newton step.
        size_before: |x| at the iterate.
        size_after: |x| at the trial.
    """

    def __init__(
        self,
        problem: Problem,
        known: Approximation,
        point: Point,
        trial: Point,
        metric: Array | None = None,
    ) -> None:
        self._problem, self._point, self._trial, self._metric = problem, point, trial, metric
        self._known = known = known.with_room(point)
        self._preconditioned = problem.precondition(trial.f)
        self.s = trial.x - point.x
        self.correction = known.model.apply(self._preconditioned)
        self._hy = self.correction + known.direction
        vectors = self.s, known.direction, point.x, trial.x, self.correction, self._hy
        sizes = norms(*map(self._scaled, vectors))
        self.length, self.full_length, self.size_before, self.size_after = sizes[:4]
        self.remaining, self._image_length = sizes[4:]

    def _scaled(self, v: Array) -> Array:
        return v if self._metric is None else self._metric * v

    def contracts(self, full: Array | bool) -> Array:
        """Deuflhard's natural monotonicity test: is the root nearer from the trial, judged by B?

        Unlike |F|, this does not depend on how the equations are weighted, so it lets steps cut
        across narrow curved valleys.
        """
        gain = 0 if full is True else jnp.where(full, 0, _NATURAL_GAIN * self.length)
        return self.remaining < self.full_length - gain

    def learn(
        self,
        accepted: Array,
        *,
        active: Array | None = None,
        inward: Array | None = None,
        near: Array | bool = True,
        theta_bar: ArrayLike = THETA_BAR,
    ) -> tuple[Approximation, RankOneUpdate]:
        """Update H, and give the direction from the trial if it is `accepted`.

        A rejected trial is no part of the path that the history describes. It gets Broyden's
        update, if it is `near` enough, and clears the history. After a step `inward` from far out,
        H may be rescaled. A limited-memory model needs to know which lanes are `active`.
        """
        known, before, after = self._known.forgetting(~accepted), self._point, self._trial
        moved, length = self.length > 0, one_if_zero(self.length)
        s, hy, model = self.s, self._hy, known.model
        c, history = self._problem.method._select_in_lanes(known.history, self._scaled(s), length)
        c = compute_once(self._scaled(c * (1 / length)))
        direction = jnp.where(accepted, -self.correction, known.direction)
        cs, chy, c_direction = sums(c * s, c * hy, c * direction)
        if inward is not None:
            # With a single step in the history, c is the unit vector along s.
            applies = inward & (history.count == 1) & (after.norm < before.norm)
            factor = self._flattening(chy, applies)
            model, hy, direction = model.scaled(factor), factor * hy, factor * direction
            chy, c_direction = factor * chy, factor * c_direction
        wanted = moved & (accepted | (near & (after.norm < BLOW_UP * before.norm)))
        update = secant_update(s, hy, c, (cs, chy), wanted, theta_bar)
        learned = known.replace(
            model=model.updated(update.u, update.c, active),
            history=history,
            direction=compute_once(direction + jnp.where(update.valid, c_direction, 0) * update.u),
        )
        if known.preconditioned is not None:
            latest = jnp.where(accepted, self._preconditioned, known.preconditioned)
            learned = learned.replace(preconditioned=latest)
        # A damped update does not meet its secant equation, so later steps must not rely on it.
        return learned.forgetting(~(accepted & update.valid & (update.theta == 1))), update

    def _flattening(self, along: Array, applies: Array) -> Array:
        """Return the factor by which F has become flatter than B along s, or 1.

        On the way in from far out, the whole Jacobian shrinks, but an update corrects one
        direction. Scaling all of H, as Oren and Luenberger do, brings the others along. It is done
        only when Hy, which reaches `along` s, is within 25 degrees of s and at least 20% short, so
        that size is clearly what is wrong, and by at most 5, so that one odd step cannot ruin H.
        """
        length = one_if_zero(self.length)
        clear = applies & (along > 0.9 * self._image_length) & (along < 0.8 * length)
        return jnp.where(clear, length, 1) / jnp.where(clear, jnp.maximum(along, length / 5), 1)
