"""The approximation B of the Jacobian, and its update from one trial step.

We store H = B⁻¹. A trial at x + s gives y = F(x + s) − F(x). The quasi-Newton method chooses a
vector c, and `_quasi_newton/update.py` turns s, Hy and c into

    H₊ = (I + u cᵀ) H.

Since the direction p = −H F(x) is known, one product z = H F(x + s) gives both Hy = z + p and the
next direction, −(I + u cᵀ) z.

References:
    Burdakov and Kamandi, equations (3) and (11).
    Deuflhard, Newton Methods for Nonlinear Problems (2004), for the natural monotonicity test.
    Oren and Luenberger, Self-scaling variable metric (SSVM) algorithms, Part I, Management Science
        20 (1974), for the idea of rescaling H.
"""

from collections.abc import Callable
from typing import cast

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

# Our heuristic: a secant to a point where ‖F‖ is this many times larger, as after a long step up an
# exponential, says nothing about the slope at x. Its size would swamp all else in B.
BLOW_UP = 1e3
# A shortened step s passes the natural monotonicity test if it cuts the estimated distance to the
# root by this share of ‖s‖.
_NATURAL_GAIN = 0.8
# H is rescaled only if Hy points along s to this cosine (25 degrees) and is shorter than this share
# of s, so that its size is clearly what is wrong. It is rescaled by at most this factor, so that
# one odd step cannot ruin it.
_SCALING_COSINE, _SCALING_SHORTFALL, _MOST_SCALING = 0.9, 0.8, 5


class WarmStart(Record):
    """What one solve passes on to the next.

    Attributes:
        model: Its last H.
        usable: Whether that is worth starting from.
        factors: Its last sparse factors, if any. If they are valid, the next solve skips the search
            and starts with them.
    """

    model: DenseInverse | LimitedInverse
    usable: Array
    factors: Factors | None = None


class Approximation(Record):
    """H = B⁻¹, and the next step.

    Attributes:
        model: H. With a preconditioner M, it is the factor in front: B⁻¹ = H M.
        initialised: Whether H says anything about F yet, or is only a placeholder.
        history: What the quasi-Newton method keeps of earlier steps.
        direction: The full step that the active stage expects next, which is its estimate of
            x* − x. For a quasi-Newton stage it is −B⁻¹F(x).
        preconditioned: M F(x), if there is a preconditioner.
    """

    model: DenseInverse | LimitedInverse
    initialised: Array
    history: History
    direction: Array
    preconditioned: Array | None

    def preconditioned_residual(self, point: Point) -> Array:
        """Return M F at the iterate `point`, which is F itself if there is no preconditioner."""
        return point.f if self.preconditioned is None else self.preconditioned

    def clear_history(self, condition: Array | bool = True) -> "Approximation":
        """Free later updates from keeping the earlier secant equations. H does not change."""
        count = jnp.where(condition, 0, self.history.count)
        return self.replace(history=self.history.replace(count=count))

    def make_room(self, point: Point) -> "Approximation":
        """If a limited-memory H is full, drop its updates, and recompute the direction."""
        if (is_full := self.model.is_full) is None:
            return self
        old = cast(LimitedInverse, self.model)
        direction = -old.scale * self.preconditioned_residual(point)
        return self.clear_history(is_full).replace(
            model=old.drop_updates(is_full), direction=jnp.where(is_full, direction, self.direction)
        )


class SecantPair:
    """A trial step s and the change y in F, with the lengths by which stages judge the trial.

    Attributes:
        s: The step.
        correction: z = H F(x + s). With its sign changed, this is Deuflhard's simplified
            correction: the step that would come next if B stayed as it is.
        correction_length: ‖z‖.
        length: ‖s‖.
        full_length: ‖p‖, the length of the full quasi-Newton step from x.
        size_before: ‖x‖.
        size_after: ‖x + s‖.
    """

    def __init__(
        self,
        problem: Problem,
        approximation: Approximation,
        point: Point,
        trial: Point,
        *,
        metric: Array | None = None,
        precondition: Callable[[Array], Array] | None = None,
    ) -> None:
        """Compare a `trial` with the iterate `point`.

        A `metric` multiplies each unknown wherever lengths and angles are taken. `precondition`
        takes the place of the problem's preconditioner, as a solve with sparse factors does.
        """
        self._problem, self._point, self._trial, self._metric = problem, point, trial, metric
        self._old = old = approximation.make_room(point)
        self._preconditioned = (precondition or problem.precondition)(trial.f)
        self.s = trial.x - point.x
        self.correction = old.model.apply(self._preconditioned)
        self._hy = self.correction + old.direction
        vectors = self.s, old.direction, point.x, trial.x, self.correction, self._hy
        (
            self.length,
            self.full_length,
            self.size_before,
            self.size_after,
            self.correction_length,
            self._hy_length,
        ) = norms(*map(self._in_metric, vectors))

    def _in_metric(self, v: Array) -> Array:
        return v if self._metric is None else self._metric * v

    def passes_natural_monotonicity_test(self, is_full_step: Array | bool) -> Array:
        """Return whether B puts the root nearer to the trial than to x.

        The test is ‖z‖ < ‖p‖ for a full step, and ‖z‖ < ‖p‖ − 0.8‖s‖ for a shortened one. Unlike a
        test on ‖F‖, it does not depend on how the equations are weighted. So it lets steps cut
        across a narrow curved valley, such as Rosenbrock's.
        """
        if is_full_step is True:
            return self.correction_length < self.full_length
        gain = jnp.where(is_full_step, 0, _NATURAL_GAIN * self.length)
        return self.correction_length < self.full_length - gain

    def update(
        self,
        accepted: Array,
        *,
        active: Array | None = None,
        may_rescale: Array | None = None,
        learns_if_rejected: Array | bool = True,
        theta_bar: ArrayLike = THETA_BAR,
    ) -> tuple[Approximation, RankOneUpdate]:
        """Return the updated approximation, and the update that was made.

        The new direction starts from the trial if that is `accepted`, and otherwise from x. A
        rejected trial is no part of the path that the history describes. So it clears the history,
        and gets Broyden's update.

        Args:
            accepted: Whether the stage moves to the trial.
            active: The lanes that keep the result. Giving them speeds up a limited-memory update.
            may_rescale: Whether all of H may be rescaled first; see `_scaling_factor`.
            learns_if_rejected: Whether a rejected trial updates H at all.
            theta_bar: θ̄ of equation (11).
        """
        old, before, after = self._old.clear_history(~accepted), self._point, self._trial
        s, hy, model, length = self.s, self._hy, old.model, one_if_zero(self.length)
        c, history = self._problem.method._select_in_lanes(old.history, self._in_metric(s), length)
        c = compute_once(self._in_metric(c * (1 / length)))
        direction = jnp.where(accepted, -self.correction, old.direction)
        cs, chy, c_direction = sums(c * s, c * hy, c * direction)
        if may_rescale is not None:
            # With a single step in the history, c is the unit vector along s.
            applies = may_rescale & (history.count == 1) & (after.norm < before.norm)
            factor = self._scaling_factor(chy, applies)
            model, hy, direction = model.times_scalar(factor), factor * hy, factor * direction
            chy, c_direction = factor * chy, factor * c_direction
        is_informative = accepted | (learns_if_rejected & (after.norm < BLOW_UP * before.norm))
        update = secant_update(s, hy, c, (cs, chy), (self.length > 0) & is_informative, theta_bar)
        new = old.replace(
            model=model.update(update.u, update.c, active),
            history=history,
            direction=compute_once(direction + jnp.where(update.valid, c_direction, 0) * update.u),
        )
        if old.preconditioned is not None:
            preconditioned = jnp.where(accepted, self._preconditioned, old.preconditioned)
            new = new.replace(preconditioned=preconditioned)
        # An update with θ ≠ 1 misses its secant equation, so later updates must not rely on that.
        is_exact = accepted & update.valid & (update.theta == 1)
        return new.clear_history(~is_exact), update

    def _scaling_factor(self, along: Array, applies: Array) -> Array:
        """Return ‖s‖ / `along` if F has clearly become flatter than B says, and otherwise 1.

        `along` is the component of Hy along s, which would be ‖s‖ if B were right.

        Our heuristic, for starts far from the root of a polynomial system: on the way in, the whole
        Jacobian shrinks, but an update corrects only one direction. Multiplying all of H by this
        factor brings the other directions along.
        """
        length = one_if_zero(self.length)
        is_aligned = along > _SCALING_COSINE * self._hy_length
        is_clear = applies & is_aligned & (along < _SCALING_SHORTFALL * length)
        bounded = jnp.maximum(along, length / _MOST_SCALING)
        return jnp.where(is_clear, length, 1) / jnp.where(is_clear, bounded, 1)
