"""The options of `steady_state`, which its stages read from the strategy."""

from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import static
from jaxqn._solver.stage import Strategy
from jaxqn._solver.state.problem import Problem

DEFAULT_ACCURACY = 1e-3


class StrategyInTime(Strategy):
    """A strategy whose steps in time have a relative error of `accuracy`."""

    accuracy: ArrayLike = DEFAULT_ACCURACY
    stable: bool = static(default=True)


def accuracy_of(problem: Problem) -> Array:
    return jnp.asarray(cast(StrategyInTime, problem.strategy).accuracy)
