"""Where each attempt of the trust-region stage starts, and how it steps."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Problem
from jaxqn._linalg.vectors import nonzero, norms, scatter_pattern
from jaxqn._plumbing.pytree import select

# A shifted start moves each entry by up to this share of its size, and so keeps its sign.
_SHIFT = 0.6
# A leap of this many times |x| clears the structure around x, and a descent returns in few steps.
_LEAP = 30
# Jacobians in a row without progress that end an attempt. Undamped
# steps are meant to climb, and need far longer to come down somewhere else.
_PATIENCE, _UNDAMPED_PATIENCE = 4, 20


@dataclasses.dataclass(frozen=True)
class Attempt:
    """One run of the trust region.

    Attributes:
        origin: x0; the best point so far; x0 with every entry shifted; or far from the best
            point, to either side along the valley in which the first attempt stalled.
        undamped: Take every Newton step at which F is finite.
        equilibrate: Weigh the equations so that all are equally sensitive to x.
    """

    origin: Literal["start", "best", "shifted", "ahead", "behind"]
    undamped: bool = False
    equilibrate: bool = False


@dataclasses.dataclass(frozen=True)
class Attempts:
    """A sequence of attempts, looked up by a traced number."""

    rows: tuple[Attempt, ...]

    @property
    def evaluates(self) -> bool:
        """Whether any attempt starts from a new point."""
        return any(row.origin not in ("best", "start") for row in self.rows)

    def _has(self, number: Array, name: str, value: object) -> Array:
        mask = sum(1 << i for i, row in enumerate(self.rows) if getattr(row, name) == value)
        return (mask >> jnp.maximum(number, 0)) & 1 == 1

    def is_undamped(self, number: Array) -> Array:
        return self._has(number, "undamped", True)

    def equilibrates(self, number: Array) -> Array:
        return self._has(number, "equilibrate", True)

    def patience(self, number: Array) -> Array:
        return jnp.where(self.is_undamped(number), _UNDAMPED_PATIENCE, _PATIENCE).astype(jnp.int32)

    def begin(self, problem: Problem, it: Iterate, number: Array, valley: Array) -> Iterate:
        """Move to the origin of an attempt, or ask for F there.

        `valley` is the Newton step at the first stall.
        """
        best, start, from_best = it.best, it.start, self._has(number, "origin", "best")
        it = it.replace(point=select(from_best, best, start)).entering(Phase.REBUILD)
        if not self.evaluates:
            return it
        size, valley_length = norms(best.x, valley)
        size = nonzero(jnp.maximum(size, it.start_size))
        sizes = jnp.where(start.x == 0, size / len(start.x) ** 0.5, jnp.abs(start.x))
        shift = _SHIFT * sizes * scatter_pattern(sizes, number)
        leap = _LEAP * size * (valley / nonzero(valley_length))
        leap = jnp.where(self._has(number, "origin", "ahead"), leap, -leap)
        x, step = select(self._has(number, "origin", "shifted"), (start.x, shift), (best.x, leap))
        known = from_best | self._has(number, "origin", "start")
        return it.replace(query=problem.move(x, step)).entering(Phase.RESTART, ~known)
