"""Gay and Schnabel's updates on a long window of steps, for a fixed-point iteration.

B starts as the identity, whose step −F = g(x) − x is the plain one. Each accepted step s updates it
with

    c = s − P s,

where P projects onto the earlier steps of the window. So B keeps all their secant equations, as
Anderson mixing does. If c is too short, the update restarts with c = s, on top of the present B.
When the window is full, or a trial is rejected, B goes back to the identity.

The threshold for a restart is far lower than in the paper, since the steps of a slow iteration are
nearly parallel. That, and the rule for clearing a window early, are our heuristics.

References:
    Burdakov and Kamandi, equations (5) to (7), and method QN2.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.qr import project
from jaxqn._linalg.vectors import norm, one_if_zero, push_front, sums, zero_rows
from jaxqn._quasi_newton.gay_schnabel import project_or_restart
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import secant_update
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Plan, Point, Problem

# An update that would change the sign of det B needs ‖c‖ above this share of ‖s‖. With less, the
# negative slope may only show that the older secant equations are out of date.
_SINE_FOR_SIGN_CHANGE = 0.3
# If ‖F‖ has fallen by this factor per step, the window is cleared at a multiple of this length.
# There is little to gain from more steps then, and each one that is kept costs time.
_QUICK_RATE, SHORT_WINDOW = 0.65, 8


class SecantWindow(Record):
    """A record of the updates since B was last the identity.

    Attributes:
        basis: The orthonormal vectors c, newest first. It is None with limited memory, where B⁻¹
            holds them itself.
        updates: The number of updates.
        first_norm: ‖F‖ before the first of them.
        repels: Whether det B < 0. The Jacobian I − g′ never has that at a fixed point that
            attracts.
    """

    basis: Array | None
    updates: Array
    first_norm: Array
    repels: Array

    @staticmethod
    def placeholder(x: Array, plan: Plan) -> "SecantWindow | None":
        """Return an empty window, or None if the iteration has no memory."""
        if not (rows := min(len(x), plan.iteration_memory or 0)):
            return None
        basis = zero_rows(rows, x) if plan.storage == "dense" else None
        zero = jnp.zeros((), x.dtype)
        return SecantWindow(basis=basis, updates=jnp.int32(0), first_norm=zero, repels=zero != 0)

    def update(
        self, problem: Problem, it: Iterate, trial: Point, accepted: Array, active: Array
    ) -> tuple[Iterate, "SecantWindow"]:
        """Update B with the `trial` if that is `accepted`, or else reset it. Set the direction."""
        old, before = it.approximation, it.point
        clears = ~accepted | self._is_complete(problem, it, trial)
        model, kept = old.model.reset_to_identity(clears), jnp.where(clears, 0, old.history.count)

        s, correction = trial.x - before.x, model.apply(trial.f)
        hy = correction + jnp.where(clears, -before.f, old.direction)
        length = norm(s)
        unit = compute_once(s * (1 / one_if_zero(length)))
        if self.basis is None:
            rest = cast(LimitedInverse, model).remainder_after(kept, unit)
        else:
            _, rest = project(self.basis, kept, unit)
        squared_sine, rest_hy, unit_hy = sums(rest * rest, rest * hy, unit * hy)
        least = jnp.where(rest_hy < 0, _SINE_FOR_SIGN_CHANGE**2, problem.plan.eps**0.4)
        restarts = squared_sine < least
        sine = jnp.where(restarts, 1, jnp.sqrt(squared_sine))
        c, count = project_or_restart(restarts, unit, rest * (1 / sine), kept)
        chy = jnp.where(restarts, unit_hy, rest_hy / sine)
        update = secant_update(s, hy, c, (sine * length, chy), accepted & (length > 0))

        direction = -correction - sums(update.c * correction)[0] * update.u
        new = old.replace(
            model=model.append(update.u, update.c, active),
            history=old.history.replace(count=jnp.where(update.valid, count, 0)),
            direction=compute_once(jnp.where(accepted, direction, -before.f)),
        )
        # An update multiplies det B by cᵀHy / cᵀs, and cᵀs is positive.
        flips_determinant = update.valid & (update.theta == 1) & (chy < 0)
        return it.replace(approximation=new), SecantWindow(
            basis=None if self.basis is None else push_front(update.c, self.basis),
            updates=jnp.where(clears, 0, self.updates) + update.valid.astype(jnp.int32),
            first_norm=jnp.where(clears, before.norm, self.first_norm),
            repels=(self.repels & ~clears) ^ flips_determinant,
        )

    def _is_complete(self, problem: Problem, it: Iterate, trial: Point) -> Array:
        """Return whether the window is full, or converges so quickly that it is long enough."""
        has_no_room = it.approximation.model.is_full
        is_full = self.updates >= (problem.plan.iteration_memory or 0)
        is_full |= False if has_no_room is None else has_no_room
        is_quick = trial.norm < self.first_norm * _QUICK_RATE ** self.updates.astype(
            trial.norm.dtype
        )
        return is_full | (is_quick & (self.updates % SHORT_WINDOW == 0) & (self.updates > 0))
