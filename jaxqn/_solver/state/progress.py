"""What counts as progress, for every stage."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import Record

# No step is longer than this many times |x|: an almost singular B must not throw x away.
STEP_CAP = 100.0
# The Armijo constant: the share of the promised decrease that a step must deliver.
ARMIJO = 1e-4
# A search that has not cut |F| to this share has gained too little to risk having left the root
# that x0 points to.
WORTH_KEEPING = 0.25
# Progress is a fall to this fraction. Less could go on for ever without reaching a root.
_PROGRESS = 0.9


class ProgressCounter(Record):
    """The merit at the last progress, and the `idle` tries since."""

    reference: Array
    idle: Array

    @staticmethod
    def new(merit: Array) -> "ProgressCounter":
        return ProgressCounter(reference=merit, idle=jnp.zeros(merit.shape, jnp.int32))

    def after(self, merit: Array, cost: Array | int = 1) -> "ProgressCounter":
        made = merit < _PROGRESS * self.reference
        return ProgressCounter(
            reference=jnp.where(made, merit, self.reference),
            idle=jnp.where(made, 0, self.idle + cost),
        )


def first_radius(full: Array, size: Array, cap: ArrayLike = STEP_CAP) -> Array:
    """Return `cap` times |x| = `size`, for a first step of length `full`.

    An x that is so near the origin that two such steps would not do says nothing of the scale.
    """
    return jnp.where(full < STEP_CAP * (STEP_CAP * size), cap * size, full)
