"""What a quasi-Newton method provides."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_fraction, require_size
from jaxqn._jax.lanes import per_lane
from jaxqn._jax.pytree import Frozen, Record, static
from jaxqn._linalg.vectors import reduce_axis


class History(Record):
    """What a method remembers of earlier steps.

    Attributes:
        count: How many secant equations B satisfies. Zero makes the method forget everything.
    """

    count: Array


class Method(Frozen):
    """A choice of c_k in B_{k+1} = B_k + (y_k - B_k s_k) c_k^T / (c_k^T s_k)."""

    def _depth(self, default: int) -> int:
        """Return how many steps may be kept, the newest included."""
        return 1

    def _init(self, x: Array, depth: int) -> History:
        """Return an empty history with room for `depth` steps shaped like `x`."""
        raise NotImplementedError

    def _select(self, history: Any, s: Array) -> tuple[Array, History]:
        """Return c_k for the nonzero step `s`, with c^T s = |c|^2, and the history with `s`."""
        raise NotImplementedError

    def _select_in_lanes(self, history: Any, s: Array, length: Array) -> tuple[Array, History]:
        """Do as `_select` for each lane, given |s| or 1 if s is zero.

        A method is faster if it does this itself.
        """
        lanes, s = length.shape, jnp.where(reduce_axis(jnp.logical_or, s != 0), s, 1)
        method = jax.tree.map(lambda setting: jnp.broadcast_to(setting, lanes), self)
        return per_lane(type(self)._select, lanes)(method, history, s)


class MultipointMethod(Method):
    """A method that keeps several steps while they are safely independent."""

    sigma: ArrayLike = 0.1
    memory: int | None = static(default=None)

    def __post_init__(self) -> None:
        require_fraction("sigma", self.sigma)
        if self.memory is not None:
            require_size("memory", self.memory)

    def _depth(self, default: int) -> int:
        return default if self.memory is None else int(self.memory)
