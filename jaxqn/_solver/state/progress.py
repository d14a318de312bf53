"""What counts as progress and as too long a step. All stages share these rules."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record

# No step is longer than this many times ‖x‖, so that a nearly singular B cannot throw x far away.
STEP_CAP = 100.0
# The constant of Armijo's test: the share of the predicted decrease that a step must deliver.
ARMIJO = 1e-4
# Progress is a fall of the merit function to this fraction. Smaller gains can go on for ever
# without reaching a root, as they do near a local minimum of ‖F‖.
_PROGRESS = 0.9


class ProgressCounter(Record):
    """Counts the tries since a merit function, such as ‖F‖, last fell by 10%.

    Attributes:
        reference: The merit after that fall.
        idle: The tries since then.
    """

    reference: Array
    idle: Array

    @staticmethod
    def new(merit: Array) -> "ProgressCounter":
        return ProgressCounter(reference=merit, idle=jnp.zeros(merit.shape, jnp.int32))

    def update(self, merit: Array, cost: Array | int = 1) -> "ProgressCounter":
        """Record a try that ended at `merit`. If it made no progress, it counts `cost` times."""
        has_progressed = merit < _PROGRESS * self.reference
        return ProgressCounter(
            reference=jnp.where(has_progressed, merit, self.reference),
            idle=jnp.where(has_progressed, 0, self.idle + cost),
        )


def first_radius(full_length: Array, size: Array, cap: Array | float = STEP_CAP) -> Array:
    """Return the bound on the length of a first step: `cap` · ‖x‖, where ‖x‖ = `size`.

    If the full step is over 10⁴ ‖x‖, then x is so near the origin that its size says nothing about
    the scale of the problem, as with x₀ = 0. The bound is then `full_length` itself.
    """
    return jnp.where(full_length < STEP_CAP * (STEP_CAP * size), cap * size, full_length)
