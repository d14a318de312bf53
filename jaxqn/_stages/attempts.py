"""Where each attempt of the trust-region stage starts, and how it steps."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

# Jacobians in a row without progress that end an attempt. Undamped
# steps are meant to climb, and need far longer to come down somewhere else.
_PATIENCE, _UNDAMPED_PATIENCE = 4, 20


@dataclasses.dataclass(frozen=True)
class Attempt:
    """One run of the trust region.

    Attributes:
        origin: x0; the best point so far; x0 with every entry shifted, or shrunk; or far from the
            best point, to either side along the valley in which the first attempt stalled.
        undamped: Take every Newton step at which F is finite.
        curved: Take steps like Levenberg and Marquardt's, and not those of the dogleg.
        equilibrate: When to give up the user's units; see `Scales.reviewed`.
    """

    origin: Literal["start", "best", "shifted", "shrunk", "ahead", "behind"]
    undamped: bool = False
    curved: bool = False
    equilibrate: Literal["reluctantly", "readily", "always"] = "reluctantly"


@dataclasses.dataclass(frozen=True)
class Attempts:
    """A sequence of attempts, looked up by a traced number."""

    rows: tuple[Attempt, ...]

    @property
    def evaluates(self) -> bool:
        """Whether any attempt starts from a new point."""
        return any(row.origin not in ("best", "start") for row in self.rows)

    def _has(self, number: Array, name: str, *values: object) -> Array:
        mask = sum(1 << i for i, row in enumerate(self.rows) if getattr(row, name) in values)
        return (mask >> jnp.maximum(number, 0)) & 1 == 1

    def starts_at(self, number: Array, *origins: str) -> Array:
        return self._has(number, "origin", *origins)

    def is_undamped(self, number: Array) -> Array:
        return self._has(number, "undamped", True)

    def is_curved(self, number: Array) -> Array | None:
        return self._has(number, "curved", True) if any(row.curved for row in self.rows) else None

    def equilibrates(self, number: Array, manner: str) -> Array:
        return self._has(number, "equilibrate", manner)

    def patience(self, number: Array) -> Array:
        return jnp.where(self.is_undamped(number), _UNDAMPED_PATIENCE, _PATIENCE).astype(jnp.int32)
