"""Restarts of the trust region: where each attempt begins, and how the solve ends after the last.

A descent method stops at any local minimum of ‖F‖. So after a stall, the trust region is run again
from another point, in other units, or without damping. All of this is our heuristic.
`DEFAULT_ATTEMPTS` gives the reason for each attempt.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.pytree import Record, select, static
from jaxqn._linalg.vectors import dot, norms, one_if_zero, pseudo_random
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

_NEW_START = new_phase(Kind.VALUE, "trust region")  # a point from which an attempt may begin

# The first attempt goes on from the search's best point if that has cut ‖F‖ to this share. A
# smaller gain is not worth the risk that the search has left the basin of x₀.
_WORTH_KEEPING = 0.25
# A shifted start moves each entry by up to this share of its size, and so keeps its sign.
_SHIFT = 0.6
# A start "ahead" or "behind" is this many times ‖x‖ away. That is clear of the structure around x,
# and a descent comes back in few steps. A shrunk start is x₀ divided by the same factor.
_LEAP = 30
# The most times that the way to a new start is halved. They bring a leap back to an eighth of ‖x‖.
_HALVINGS = 8
# Values of ‖F‖ within this factor can belong to one plateau.
_SAME_LEVEL = 16

Origin = Literal["start", "best", "shifted", "shrunk", "ahead", "behind"]


@dataclasses.dataclass(frozen=True)
class Attempt(PickledByName):
    """One run of the trust region, from its start until it stalls.

    Attributes:
        origin: Where it starts. "start" is x₀, and "best" the best point so far. "shifted" is x₀
            with a random change in each entry, and "shrunk" is x₀ / 30. "ahead" and "behind" are
            far from the best point, on either side along the valley in which the first attempt
            stalled.
        undamped: Whether it accepts every Newton step at which F is finite.
        equilibrate: When it gives up the user's units; see `ScalingPolicy`.
        brief: Whether it also ends once a quarter of the budget is spent.
    """

    origin: Origin
    undamped: bool = False
    equilibrate: Literal["reluctantly", "readily", "always"] = "reluctantly"
    brief: bool = False


@dataclasses.dataclass(frozen=True)
class Attempts(PickledByName):
    """The attempts of a strategy, in their order."""

    rows: tuple[Attempt, ...]


SINGLE_ATTEMPT = Attempts((Attempt("best"),))
DEFAULT_ATTEMPTS = Attempts(
    (
        # Most often, the search only lacked a Jacobian.
        Attempt("best"),
        # The search's bold steps may have left the basin of x₀, so descend from there with care.
        Attempt("start", equilibrate="readily"),
        # For large arguments, tanh is flat and a polynomial shows only its leading term.
        Attempt("shrunk"),
        # x₀ itself may be the trouble: on a line of symmetry, or in a basin without a root.
        Attempt("shifted"),
        # A descent method cannot leave a local minimum of ‖F‖, but Newton's method ignores ‖F‖.
        Attempt("best", undamped=True),
        # At such a minimum, J is singular. Along its null vector, the system is like one equation
        # at a fold. If that has a root, it is usually the first thing met on the way in from one
        # side. Freudenstein and Roth's system is an example.
        Attempt("ahead"),
        Attempt("behind"),
        # The local minima of ‖F‖ depend on the weights of the equations, and the roots do not.
        Attempt("shifted", equilibrate="always"),
    )
)
# Bounds damp each entry of a Newton step by itself, and keep it from running away. Such steps cross
# the curved valleys of products and quotients, as of concentrations, along which a descent creeps.
# So they come second, and the first descent does not get to spend the budget.
BOUNDED_ATTEMPTS = Attempts(
    (
        Attempt("best", brief=True),
        Attempt("start", undamped=True, equilibrate="readily"),
        *DEFAULT_ATTEMPTS.rows,
    )
)


class Restarts(Record):
    """Which attempt is under way, and what the earlier ones have found.

    Attributes:
        number: The index of the present attempt, or −1 before the first.
        valley: The Newton step at the point where the first attempt stalled. J is nearly singular
            there, so this is close to its null vector.
        plateau: The least ‖F‖ at which F was found to be flat or to fade away, or infinity.
        halvings: The number of points that have been tried as the start of this attempt.
        bisecting: Whether F has reversed its direction on the way to one of those points.
    """

    number: Array
    valley: Array
    plateau: Array
    halvings: Array
    bisecting: Array
    attempts: Attempts = static()

    @staticmethod
    def placeholder(x: Array, attempts: Attempts) -> "Restarts":
        return Restarts(
            number=jnp.int32(-1),
            valley=jnp.zeros_like(x),
            plateau=jnp.full((), jnp.inf, x.dtype),
            halvings=jnp.int32(0),
            bisecting=jnp.bool_(False),
            attempts=attempts,
        )

    def holds(self, condition: Callable[[Attempt], bool]) -> Array:
        """Return `condition` of the present attempt.

        Its number is traced, so a bit mask is used.
        """
        mask = sum(1 << i for i, attempt in enumerate(self.attempts.rows) if condition(attempt))
        return (mask >> jnp.maximum(self.number, 0)) & 1 == 1

    def starts_from(self, *origins: Origin) -> Array:
        return self.holds(lambda attempt: attempt.origin in origins)

    @property
    def is_undamped(self) -> Array:
        return self.holds(lambda attempt: attempt.undamped)

    def is_out_of_time(self, problem: Problem, it: Iterate) -> Array | bool:
        """Return whether a `brief` attempt has had its share of the evaluations."""
        if not any(attempt.brief for attempt in self.attempts.rows):
            return False
        return self.holds(lambda attempt: attempt.brief) & (it.num_evals > problem.max_evals // 4)

    @property
    def _has_new_starts(self) -> bool:
        """Whether any attempt starts from a point at which F is not yet known."""
        return any(attempt.origin not in ("best", "start") for attempt in self.attempts.rows)

    def record_plateau(self, condition: Array, level: Array) -> "Restarts":
        """If `condition` holds, note a plateau or an asymptote at which ‖F‖ = `level`."""
        is_lower = condition & (level < self.plateau)
        return self.replace(plateau=jnp.where(is_lower, level, self.plateau))

    def begin_next(
        self, problem: Problem, it: Iterate, has_tiny_step: Array
    ) -> tuple[Iterate, "Restarts"]:
        """Begin the next attempt, or end the solve if none is left.

        The solve also ends if it is at the limit of precision, which no other start can improve.
        `has_tiny_step` says that the last Newton step was at the level of noise.
        """
        best, is_flat = it.best, it.has_met_plateau
        level = jnp.where((self.number < 0) | (best.norm == 0), best.norm, it.point.norm)
        new = self.record_plateau(is_flat, level)
        # No step leads anywhere from a plateau, so a best point on one is of no use as a start.
        is_best_on_plateau = new.plateau <= _SAME_LEVEL * best.norm
        ended = stopping.give_up(problem, it, has_tiny_step & ~is_flat, is_best_on_plateau)

        new = new._choose_next(it, is_best_on_plateau)
        from_best = new.starts_from("best", "ahead", "behind") & ~is_best_on_plateau
        from_best &= (new.number > 0) | (best.norm <= _WORTH_KEEPING * it.start.norm)
        it = it.forget_attempt().replace(point=select_by_branch(from_best, best, it.start))
        it = it.enter(Phase.RENEW_JACOBIAN)
        if self._has_new_starts:
            x = problem.add_step(it.point.x, new._step_to_start(it, is_best_on_plateau))
            it = it.replace(query=x).enter(_NEW_START, ~new.starts_from("best", "start"))

        is_at_limit = ended.phase == int(Status.PRECISION_LIMIT)
        is_over = (new.number >= len(self.attempts.rows)) | is_at_limit
        return it.replace(phase=select(is_over, ended.phase, it.phase), best=ended.best), new

    def _choose_next(self, it: Iterate, is_best_on_plateau: Array) -> "Restarts":
        """Go on to the next attempt, or to the one after if that would have a useless start."""
        new = self.replace(
            number=self.number + 1,
            valley=jnp.where(self.number == 0, it.direction, self.valley),
            halvings=jnp.zeros_like(self.number),
        )
        is_useless = is_best_on_plateau & new.starts_from("best")
        is_useless |= (it.start_size == 0) & new.starts_from("shrunk")
        return new.replace(number=jnp.where(is_useless, new.number + 1, new.number))

    def _step_to_start(self, it: Iterate, is_best_on_plateau: Array) -> Array:
        """Return the step from the iterate, x₀ or the best point, to this attempt's start.

        If the descent has led onto a plateau, the line from x₀ to there serves as the valley.
        """
        x = it.point.x
        # Far out on an asymptote, the squares in a norm would overflow.
        valley = jnp.where(is_best_on_plateau, jnp.clip(it.best.x - x, -1e18, 1e18), self.valley)
        size, valley_length = norms(x, valley)
        size = one_if_zero(jnp.maximum(size, it.start_size))
        shift = _SHIFT * jnp.where(x == 0, size / len(x) ** 0.5, jnp.abs(x))
        shift = shift * pseudo_random(x, self.number)
        near_x0 = jnp.where(self.starts_from("shrunk"), x / _LEAP - x, shift)
        leap = _LEAP * size * (valley / one_if_zero(valley_length))
        leap = jnp.where(self.starts_from("ahead"), leap, -leap)
        return jnp.where(self.starts_from("ahead", "behind"), leap, near_x0)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Restarts"]:
        """Take in F at `trial`, if that is a new start."""
        if not self._has_new_starts:
            return it, self
        return transition(it.at(_NEW_START), Restarts._assess_start, problem, (it, self), trial)

    def _assess_start(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "Restarts"]:
        """Start the attempt at `trial`, or look for a better start between it and the iterate.

        If F is not finite there, the way is halved. If F has reversed its direction over a leap,
        F(x)ᵀF(trial) < 0, a root probably lies between, and bisection closes in on it.
        """
        point, is_finite = it.point, trial.norm < jnp.inf
        is_leap = is_finite & self.starts_from("ahead", "behind")
        has_reversed = is_leap & (dot(point.f / one_if_zero(point.norm), trial.f) < 0)
        bisecting = has_reversed | (self.bisecting & ~(self.halvings == 0))
        is_last = self.halvings >= _HALVINGS
        starts_here = is_finite & (is_last | ~bisecting)
        near_end = select_by_branch(starts_here | (is_finite & ~has_reversed), trial, point)
        it = it.replace(point=near_end, query=near_end.x + (trial.x - point.x) / 2)
        it = it.enter(Phase.STUCK, is_last).enter(Phase.RENEW_JACOBIAN, starts_here)
        return it, self.replace(halvings=self.halvings + 1, bisecting=bisecting)
