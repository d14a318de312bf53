"""From one attempt of the trust region to the next, and the end after the last."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record, select, static
from jaxqn._linalg.vectors import dot, norms, one_if_zero, pseudo_random
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import WORTH_KEEPING
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping
from jaxqn._solver.trust_region.attempts import Attempts

# A shifted start moves each entry by up to this share of its size, and so keeps its sign.
_SHIFT = 0.6
# A leap of this many times |x| clears the structure around x, and a descent returns in few steps.
# A shrunk start goes as far the other way.
_LEAP = 30
# So many halvings bring a leap back to an eighth of |x|.
_HALVINGS = 8
# Values of |F| within this factor can belong to one plateau.
_SAME_LEVEL = 16


class Restarts(Record):
    """What one attempt leaves for the next.

    Attributes:
        number: That of the present attempt; -1 before the first.
        valley: The quasi-Newton step where the first attempt stalled.
        plateau: The least |F| at which F was seen to fade or to be flat, or infinity.
        halvings: The points that have been tried as the origin of this attempt.
        bisecting: Whether F has turned round on the way to one of them.
    """

    number: Array
    valley: Array
    plateau: Array
    halvings: Array
    bisecting: Array
    attempts: Attempts = static()

    @staticmethod
    def blank(x: Array, attempts: Attempts) -> "Restarts":
        return Restarts(
            number=jnp.int32(-1),
            valley=jnp.zeros_like(x),
            plateau=jnp.full((), jnp.inf, x.dtype),
            halvings=jnp.int32(0),
            bisecting=jnp.bool_(False),
            attempts=attempts,
        )

    def has(self, name: str, *values: object) -> Array:
        """Whether the present attempt has one of these `values` for a field of `Attempt`."""
        mask = sum(
            1 << i for i, row in enumerate(self.attempts.rows) if getattr(row, name) in values
        )
        return (mask >> jnp.maximum(self.number, 0)) & 1 == 1

    @property
    def _evaluates(self) -> bool:
        """Whether any attempt starts from a new point."""
        return any(row.origin not in ("best", "start") for row in self.attempts.rows)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Restarts"]:
        if not self._evaluates:
            return it, self
        return transition(it.at(Phase.RESTART), Restarts._arrived, problem, (it, self), trial)

    def faded(self, condition: Array, level: Array) -> "Restarts":
        """Note a plateau or an asymptote at the `level` of |F|, if `condition`."""
        return self.replace(
            plateau=jnp.where(condition & (level < self.plateau), level, self.plateau)
        )

    def is_lost(self, it: Iterate) -> Array:
        """Whether the best point is on a plateau, from which no step leads anywhere."""
        return self.plateau <= _SAME_LEVEL * it.best.norm

    def begun(self, problem: Problem, it: Iterate, at_noise: Array) -> tuple[Iterate, "Restarts"]:
        """Go to the origin of the next attempt, or ask for F there. No start can beat noise."""
        attempts, best, start, flat = self.attempts, it.best, it.start, it.is_flat
        new = self.faded(
            flat, jnp.where((self.number < 0) | (best.norm == 0), best.norm, it.point.norm)
        )
        lost = new.is_lost(it)
        ended = stopping.give_up(problem, it, at_noise & ~flat, fading=lost)

        new = new.replace(
            number=self.number + 1,
            valley=jnp.where(self.number == 0, it.approximation.direction, self.valley),
            halvings=jnp.zeros_like(self.number),
        )
        useless = (lost & new.has("origin", "best")) | (
            (it.start_size == 0) & new.has("origin", "shrunk")
        )
        new = new.replace(number=jnp.where(useless, new.number + 1, new.number))
        number, from_best = new.number, new.has("origin", "best", "ahead", "behind") & ~lost
        from_best &= (number > 0) | (best.norm <= WORTH_KEEPING * start.norm)
        it = (
            it.afresh()
            .replace(point=select_by_branch(from_best, best, start))
            .entering(Phase.REBUILD)
        )
        if self._evaluates:
            it = it.replace(query=problem.move(it.point.x, new._departure(it, lost)))
            it = it.entering(Phase.RESTART, ~new.has("origin", "best", "start"))
        over = (number >= len(attempts.rows)) | (ended.phase == int(Status.PRECISION_LIMIT))
        return it.replace(phase=select(over, ended.phase, it.phase), best=ended.best), new

    def _departure(self, it: Iterate, lost: Array) -> Array:
        """Return the way from the iterate to a new origin."""
        x, number = it.point.x, self.number
        # Far out on an asymptote, squares overflow.
        valley = jnp.where(lost, jnp.clip(it.best.x - x, -1e18, 1e18), self.valley)
        size, valley_length = norms(x, valley)
        size = one_if_zero(jnp.maximum(size, it.start_size))
        shift = _SHIFT * jnp.where(x == 0, size / len(x) ** 0.5, jnp.abs(x))
        shift = jnp.where(
            self.has("origin", "shrunk"), x / _LEAP - x, shift * pseudo_random(x, number)
        )
        leap = _LEAP * size * (valley / one_if_zero(valley_length))
        leap = jnp.where(self.has("origin", "ahead"), leap, -leap)
        return jnp.where(self.has("origin", "ahead", "behind"), leap, shift)

    def _arrived(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Restarts"]:
        """Take F at the origin, or look for a better one on the way back to the iterate.

        Retreat while outside the domain of F, and bisect if F has turned round over a leap.
        """
        point, inside, first = it.point, trial.norm < jnp.inf, self.halvings == 0
        leapt = inside & self.has("origin", "ahead", "behind")
        turned = leapt & (dot(point.f / one_if_zero(point.norm), trial.f) < 0)
        bisecting, last = turned | (self.bisecting & ~first), self.halvings >= _HALVINGS
        arrived = inside & (last | ~bisecting)
        base = select_by_branch(arrived | (inside & ~turned), trial, point)
        it = it.replace(point=base, query=base.x + (trial.x - point.x) / 2)
        it = it.entering(Phase.STUCK, last).entering(Phase.REBUILD, arrived)
        return it, self.replace(halvings=self.halvings + 1, bisecting=bisecting)
