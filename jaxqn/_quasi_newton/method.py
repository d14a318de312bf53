"""The interface of a quasi-Newton method.

All methods update the approximation B of the Jacobian by

    Bₖ₊₁ = Bₖ + (yₖ − Bₖsₖ) cₖᵀ / (cₖᵀsₖ),

where sₖ is the step and yₖ the change in F. Then Bₖ₊₁sₖ = yₖ, the secant equation, and B is
unchanged on all vectors orthogonal to cₖ. So a method can keep earlier secant equations by making
cₖ orthogonal to their steps. The methods differ only in that choice of cₖ.

References:
    Burdakov and Kamandi, equations (3) to (6).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_fraction, require_size
from jaxqn._jax.lanes import per_lane
from jaxqn._jax.pytree import Frozen, Record, static
from jaxqn._linalg.vectors import reduce_axis

# The steps that a method keeps by default. Older ones are seldom independent enough to stay.
DEFAULT_DEPTH = 3


class History(Record):
    """What a method remembers of earlier steps.

    Attributes:
        count: How many secant equations B satisfies. Zero makes the method forget everything.
    """

    count: Array


class Method(Frozen):
    """A quasi-Newton method: a rule for the vector cₖ in the update of the Jacobian
    approximation."""

    def _depth(self, default: int) -> int:
        """Return how many steps may be kept, the newest included.

        `default` is the strategy's choice.
        """
        return 1

    def _init(self, x: Array, depth: int) -> History:
        """Return an empty history with room for `depth` steps shaped like `x`."""
        raise NotImplementedError

    def _select(self, history: Any, s: Array) -> tuple[Array, History]:
        """Return cₖ for the nonzero step s of one system, and the history with s added.

        cₖ must satisfy cₖᵀs = ‖cₖ‖², as the part of s orthogonal to any subspace does.
        """
        raise NotImplementedError

    def _select_in_lanes(self, history: Any, s: Array, length: Array) -> tuple[Array, History]:
        """Apply `_select` to each system of a batch. `length` is ‖s‖, or 1 where s is zero.

        The systems lie along the last axis. A method may override this to be faster than `vmap`.
        """
        lanes, s = length.shape, jnp.where(reduce_axis(jnp.logical_or, s != 0), s, 1)
        method = jax.tree.map(lambda setting: jnp.broadcast_to(setting, lanes), self)
        return per_lane(type(self)._select, lanes)(method, history, s)


class MultipointMethod(Method):
    """A method that keeps several steps, for as long as they are safely linearly independent."""

    sigma: ArrayLike = 0.1
    memory: int | None = static(default=None)

    def __post_init__(self) -> None:
        require_fraction("sigma", self.sigma)
        if self.memory is not None:
            require_size("memory", self.memory)

    def _depth(self, default: int) -> int:
        return default if self.memory is None else int(self.memory)
