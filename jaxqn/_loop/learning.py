"""What one evaluation teaches the model: the method's c_k, the update and the next direction."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.pytree import select
from jaxqn._kernels.vectors import dot, norm
from jaxqn._loop.carry import Carry
from jaxqn._loop.problem import Point, Problem
from jaxqn._models.limited import Limited
from jaxqn._models.secant import THETA_BAR, Update, secant_update

# A chord to a point where |F| is this many times larger says nothing about the slope here, and
# its size would swamp what B has learned.
BLOW_UP = 1e3
# A partial step passes the natural monotonicity test if it takes this share of its own length off
# the way that remains.
_NATURAL_GAIN = 0.8


class Lesson:
    """A trial point as the model sees it."""

    def __init__(self, problem: Problem, carry: Carry, trial: Point) -> None:
        self.problem, self.trial = problem, trial
        self.carry = _with_room(carry)
        self.s = trial.x - carry.point.x
        self.preconditioned = problem.precondition(trial.f)
        self.correction = self.carry.model.apply(self.preconditioned)

    def contracts(self, full: Array | bool) -> Array:
        """Deuflhard's natural monotonicity test: is the root nearer from the trial, judged by B?

        Unlike |F|, this does not depend on how the equations are weighted, so it lets steps cut
        across narrow curved valleys.
        """
        gain = jnp.where(full, 0, _NATURAL_GAIN * norm(self.s))
        return norm(self.correction) < norm(self.carry.direction) - gain

    def learn(
        self, accepted: Array, *, inward: Array | None = None, theta_bar: ArrayLike = THETA_BAR
    ) -> tuple[Carry, Update]:
        """Update the model, and move to the trial if it is `accepted`.

        A rejected trial is no part of the path that the history describes. It gets Broyden's
        update and clears the history. After a step `inward` from far out, B may be rescaled.
        """
        carry, trial = self.carry, self.trial
        moved = norm(self.s) > 0
        s = jnp.where(moved, self.s, 1)
        history = carry.history.replace(count=jnp.where(accepted, carry.history.count, 0))
        c, history = self.problem.method._select(history, s)
        model, correction, direction = carry.model, self.correction, carry.direction
        if inward is not None:
            applies = inward & (history.count == 1) & (trial.norm < carry.point.norm)
            factor = jnp.where(applies, _flattening(s, correction + direction), 1)
            model = model.scaled(factor)
            correction, direction = factor * correction, factor * direction
        wanted = moved & (accepted | (trial.norm < BLOW_UP * carry.point.norm))
        update = secant_update(s, correction + direction, c, wanted, theta_bar)
        # A damped update does not meet its secant equation, so later steps must not rely on it.
        exact = accepted & update.valid & (update.theta == 1)
        return carry.replace(
            point=select(accepted, trial, carry.point),
            model=model.updated(update.u, update.c),
            history=history.replace(count=jnp.where(exact, history.count, 0)),
            direction=update(jnp.where(accepted, -correction, direction)),
            preconditioned=None
            if carry.preconditioned is None
            else jnp.where(accepted, self.preconditioned, carry.preconditioned),
        ), update


def aim(carry: Carry) -> Carry:
    """Compute the direction afresh from the model."""
    return carry.replace(direction=-carry.model.apply(_preconditioned(carry)))


def _preconditioned(carry: Carry) -> Array:
    return carry.point.f if carry.preconditioned is None else carry.preconditioned


def _with_room(carry: Carry) -> Carry:
    """Empty a full limited-memory model. The step being learned is then its first."""
    model = carry.model
    if not isinstance(model, Limited):
        return carry
    return carry.replace(
        model=model.replace(count=jnp.where(model.full, 0, model.count)),
        history=carry.history.replace(count=jnp.where(model.full, 0, carry.history.count)),
        direction=jnp.where(model.full, -model.scale * _preconditioned(carry), carry.direction),
    )


def _flattening(s: Array, hy: Array) -> Array:
    """Return the factor by which F has become flatter than B along s, or 1.

    On the way in from far out, the whole Jacobian shrinks, but an update corrects one direction.
    Scaling all of H, as Oren and Luenberger do, brings the others along. It is done only when Hy
    is within 25 degrees of s and at least 20% short, so that size is clearly what is wrong, and by
    at most 5, so that one odd step cannot ruin H.
    """
    length = norm(s)
    along = dot(s / length, hy)
    clear = (along > 0.9 * norm(hy)) & (along < 0.8 * length)
    return jnp.where(clear, jnp.minimum(length / along, 5), 1)
