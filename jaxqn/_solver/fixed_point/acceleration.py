"""The search for x = g(x), where F = x - g(x) and so -F is the plain step.

B starts as the identity, and Gay and Schnabel's updates keep it right on a deep window of steps. A
step is the plain one plus a bounded share of what B adds to it. A plain step needs no gain.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.qr import remainder_after
from jaxqn._linalg.vectors import norm, norms, one_if_zero, push_front, reduce_axis, sums, zero_rows
from jaxqn._quasi_newton.update import secant_update
from jaxqn._solver.state.approximation import BLOW_UP
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.termination import stopping

# |F| need not fall in each step, any more than it does with conjugate gradients. A trial may have
# this many times a reference, which follows |F| down by at most this factor in a step.
_RISE, _FADING = 2, 0.8
# The bound on the added part doubles after a step that used it, and a rejected one cuts it by this.
_CUT = 4
# A step with a smaller sine to the window may show a negative slope only because that is stale.
_DOUBTFUL_SINE = 0.3
# A window in which |F| has fallen by this factor per step is cleared at a multiple of this depth.
# There is little to gain from more, and each row costs time.
_QUICK, _SHALLOW = 0.65, 8
# The share of the way to zero that the added part may take an entry.
_TO_ZERO = 0.9
# The iteration hardly moves if, after so many steps, it needs as many again for each digit.
_STEPS_PER_DIGIT = 150
# After a plain step has failed, so many times the steps so far are plain ones from x0.
_CAUTION = 3


class SecantWindow(Record):
    """What B has learned since it was last the identity.

    Attributes:
        basis: With a dense B, the orthonormal steps, newest first. Limited memory holds its own.
        updates: Their number.
        first: |F| before the first.
        repels: Whether det B < 0, as it never is at a fixed point that attracts.
    """

    basis: Array | None
    updates: Array
    first: Array
    repels: Array

    def learned(
        self, problem: Problem, it: Iterate, trial: Point, accepted: Array, active: Array
    ) -> tuple[Iterate, "SecantWindow"]:
        """Update B with an `accepted` trial, or else clear it. Then set the direction."""
        known, before, depth = it.approximation, it.point, problem.plan.window or 0
        model: Any = known.model
        quick = trial.norm < self.first * _QUICK ** self.updates.astype(trial.norm.dtype)
        full = (self.updates >= depth) | (False if model.full is None else model.full)
        clears = ~accepted | full | (quick & (self.updates % _SHALLOW == 0) & (self.updates > 0))
        model, kept = model.cleared(clears), jnp.where(clears, 0, known.history.count)

        s, correction = trial.x - before.x, model.apply(trial.f)
        hy = correction + jnp.where(clears, -before.f, known.direction)
        length = norm(s)
        unit = compute_once(s * (1 / one_if_zero(length)))
        if self.basis is None:
            rest = model.remainder(unit, kept)
        else:
            rest = remainder_after(self.basis, kept, unit)
        square, rest_hy, unit_hy = sums(rest * rest, rest * hy, unit * hy)
        # A step that adds no direction starts new equations, on top of what B knows.
        alone = square < jnp.where(rest_hy < 0, _DOUBTFUL_SINE**2, problem.plan.eps**0.4)
        sine = jnp.where(alone, 1, jnp.sqrt(square))
        c, chy = (
            jnp.where(alone, unit, rest * (1 / sine)),
            jnp.where(alone, unit_hy, rest_hy / sine),
        )
        update = secant_update(s, hy, c, (sine * length, chy), accepted & (length > 0))

        direction = -correction - sums(update.c * correction)[0] * update.u
        count = jnp.where(update.valid, jnp.where(alone, 0, kept) + 1, 0)
        known = known.replace(
            model=model.appended(update.u, update.c, active),
            history=known.history.replace(count=count),
            direction=compute_once(jnp.where(accepted, direction, -before.f)),
        )
        return it.replace(approximation=known), SecantWindow(
            basis=None if self.basis is None else push_front(update.c, self.basis),
            updates=jnp.where(clears, 0, self.updates) + update.valid.astype(jnp.int32),
            first=jnp.where(clears, before.norm, self.first),
            repels=(self.repels & ~clears) ^ (update.valid & (update.theta == 1) & (chy < 0)),
        )


class AcceleratedIteration(Record):
    """A `Search`.

    Attributes:
        radius: The longest that the added part of a step may be.
        added: Its length in the step on trial.
        reference: The recent |F|.
        least: The least |F| since its peak.
        idle: The steps since then.
        plain_until: The number of steps up to which all are plain.
    """

    window: SecantWindow | None
    radius: Array
    added: Array
    reference: Array
    least: Array
    idle: Array
    plain_until: Array

    @staticmethod
    def blank(x: Array, plan: Plan) -> "AcceleratedIteration":
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        rows = min(len(x), plan.window or 0)
        basis = zero_rows(rows, x) if plan.storage == "dense" else None
        window = (
            SecantWindow(basis=basis, updates=count, first=zero, repels=zero != 0) if rows else None
        )
        return AcceleratedIteration(
            window=window,
            radius=zero,
            added=zero,
            reference=zero,
            least=zero,
            idle=count,
            plain_until=count,
        )

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "AcceleratedIteration"]:
        """An earlier model is trusted for a full step, and earlier factors replace the search."""
        size, full = it.point.norm, norm(it.approximation.direction)
        it = it.entering(Phase.SEARCH_STEP)
        if (factors := problem.reusable) is not None:
            it = it.entering(Phase.STUCK, factors.valid)
        search = self.replace(
            window=self.window and self.window.replace(first=size),
            radius=jnp.where(full == size, size, size + full),
            reference=size,
            least=size,
        )
        return stopping.observe(problem, it, it.start_size, full), search

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "AcceleratedIteration"]:
        return select(allowed & it.at(Phase.SEARCH_STEP), self._propose(problem, it), (it, self))

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "AcceleratedIteration"]:
        """A full step against the plain one heads for a point that repels. If B says so too, the
        way out is the opposite one. If only one of them does, the step is plain."""
        x, f, full = problem.clip(it.point.x - it.point.f), it.point.f, it.approximation.direction
        if self.window is None:
            return it.asking(Phase.SEARCH_TRIAL, x), self
        ahead, behind = norms(f + full, f - full)
        against, whole = ahead > behind, jnp.minimum(ahead, behind)
        trusted = (against == self.window.repels) & (it.num_steps >= self.plain_until)
        added = jnp.where(trusted & (whole < jnp.inf), jnp.minimum(whole, self.radius), 0)
        step = added / one_if_zero(whole) * jnp.where(against, f - full, f + full)
        # A map that multiplies positive entries has other fixed points at zero and beyond. So while
        # no plain step has left the positive orthant, no other may.
        positive = reduce_axis(jnp.logical_and, (it.start.x > 0) & (it.point.x >= 0) & (x >= 0))
        step = jnp.where(positive, jnp.maximum(step, -_TO_ZERO * x), step)
        x = problem.move(x, step)
        return it.asking(Phase.SEARCH_TRIAL, x), self.replace(added=added)

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "AcceleratedIteration"]:
        plain, window = self.added == 0, self.window
        # Only the orbit of x0 is known to stay within the domain of g, and not to blow up.
        strayed = (it.num_steps > self.plain_until) & (window is not None)
        most = jnp.where(strayed, BLOW_UP * it.origin.norm, jnp.inf)
        accepted = compute_once(trial.norm < jnp.where(plain, most, _RISE * self.reference))
        lost, still = plain & ~accepted, plain & ~jnp.any(trial.x != it.point.x, axis=0)
        retreats = lost & strayed
        if window is None:
            it = it.moved(trial, accepted)
            it = it.replace(approximation=it.approximation.replace(direction=-it.point.f))
        else:
            it = select(retreats, it.afresh().replace(point=it.start), it)
            it, window = window.learned(problem, it, trial, accepted, active)
            it = it.moved(trial, accepted)
        level, one = it.point.norm, jnp.ones_like(trial.norm)
        renews = (level > it.origin.norm) | (level < self.least) | retreats
        it = it.climbed().stepped(jnp.where(accepted, one, 0), one)

        radius = jnp.where(accepted, jnp.maximum(self.radius, 2 * self.added), self.added / _CUT)
        faded = jnp.maximum(level, _FADING * self.reference)
        it, search = AcceleratedIteration(
            window=window,
            radius=jnp.maximum(radius, level),
            added=self.added,
            reference=jnp.where(retreats, level, jnp.where(accepted, faded, self.reference)),
            least=jnp.where(renews, level, self.least),
            idle=jnp.where(renews, 0, self.idle + 1),
            plain_until=jnp.where(retreats, _CAUTION * it.num_steps, self.plain_until),
        )._propose(problem, it)

        digits = it.num_steps.astype(level.dtype) / _STEPS_PER_DIGIT - 1
        slow = search.least > 0.1**digits * it.origin.norm
        it = it.entering(Phase.STUCK, slow | still | (lost & ~retreats))
        if it.monitor is None:
            return it, search
        size, full = norms(it.point.x, it.approximation.direction)
        idle, early = still | (search.idle >= _SHALLOW), stopping.still_moves(problem, it)
        return stopping.observe(problem, it, size, full, idle, early), search
