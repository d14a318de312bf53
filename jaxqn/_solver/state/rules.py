"""What a strategy says about a solve, apart from the stages that it builds."""

from typing import ClassVar, Self

from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.pytree import Frozen
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn._solver.state.progress import STEP_CAP


class StrategyRules(Frozen):
    """The part of a `Strategy` that the plan and the stages read."""

    _has_search: ClassVar[bool] = False
    # If so, there is no use for limited memory, and sparse factors pay from a smaller size on.
    _factorises_every_step: ClassVar[bool] = False
    # If so, J may be singular along conserved totals, and the stages tell the root test whether it
    # is regular beside them.
    _keeps_totals: ClassVar[bool] = False

    @property
    def _has_fallback(self) -> bool:
        return False

    @property
    def _has_quick_stage(self) -> bool:
        """Whether a small system that JAX can differentiate begins with the quick stage."""
        return False

    @property
    def _hands_over(self) -> bool:
        """Whether a fallback waits behind a search."""
        return self._has_search and self._has_fallback

    def _factorised_pattern(self, jacobian: Pattern) -> Pattern:
        """Return the pattern of the matrices to be factorised, given that of the Jacobian."""
        return jacobian

    def _default_max_steps(self, n: int) -> ArrayLike | None:
        """Return the default budget for n unknowns, or None if that is a count of evaluations."""
        return None

    @property
    def _radius_factor(self) -> Array | float:
        """The first trust-region radius, as a multiple of ‖x‖."""
        return STEP_CAP

    @property
    def _iteration_memory(self) -> int | None:
        """See `Plan.iteration_memory`."""
        return None

    @property
    def _name(self) -> str:
        """What `step` compares, to notice that its strategy is not that of `init`."""
        return type(self).__name__

    def _without_functions(self) -> Self:
        """Return a copy that holds only numbers. The user's functions are traced separately."""
        return self
