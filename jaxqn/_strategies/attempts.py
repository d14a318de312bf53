"""Where each attempt of the trust-region stage starts, and how it steps."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import when
from jaxqn._kernels.pytree import select
from jaxqn._kernels.vectors import nonzero, norm, scatter_pattern
from jaxqn._loop.carry import Carry
from jaxqn._loop.problem import Problem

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


class Attempts:
    """A sequence of attempts, looked up by a traced number."""

    def __init__(self, *attempts: Attempt) -> None:
        self._attempts = attempts

    def __len__(self) -> int:
        return len(self._attempts)

    def _has(self, number: Array, name: str, value: object) -> Array:
        mask = sum(1 << i for i, row in enumerate(self._attempts) if getattr(row, name) == value)
        return (mask >> jnp.maximum(number, 0)) & 1 == 1

    def is_undamped(self, number: Array) -> Array:
        return self._has(number, "undamped", True)

    def equilibrates(self, number: Array) -> Array:
        return self._has(number, "equilibrate", True)

    def patience(self, number: Array) -> Array:
        return jnp.where(self.is_undamped(number), _UNDAMPED_PATIENCE, _PATIENCE).astype(jnp.int32)

    def begin(self, problem: Problem, carry: Carry, number: Array, valley: Array) -> Carry:
        """Move to the origin of an attempt. `valley` is the Newton step at the first stall."""
        best, start = carry.ledger.best, carry.start
        known = self._has(number, "origin", "best") | self._has(number, "origin", "start")
        point = select(self._has(number, "origin", "best"), best, start)
        if all(row.origin in ("best", "start") for row in self._attempts):
            return carry.replace(point=point)
        size = nonzero(jnp.maximum(norm(best.x), norm(start.x)))
        sizes = jnp.where(start.x == 0, size / start.x.size**0.5, jnp.abs(start.x))
        shift = _SHIFT * sizes * scatter_pattern(sizes, number)
        leap = _LEAP * size * (valley / nonzero(norm(valley)))
        leap = jnp.where(self._has(number, "origin", "ahead"), leap, -leap)
        x, step = select(self._has(number, "origin", "shifted"), (start.x, shift), (best.x, leap))
        ledger, point = when(
            carry.running & ~known,
            lambda pair: problem.evaluate(pair[0], problem.move(x, step)),
            (carry.ledger, point),
        )
        return carry.replace(point=point, ledger=ledger)
