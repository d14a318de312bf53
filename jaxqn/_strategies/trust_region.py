"""The trust region as a strategy of its own."""

from jax.typing import ArrayLike

from jaxqn._kernels.checks import require_positive
from jaxqn._loop.carry import Carry, Phase
from jaxqn._loop.driver import Stage, Strategy
from jaxqn._loop.problem import Problem
from jaxqn._strategies.attempts import Attempt, Attempts
from jaxqn._strategies.progress import STEP_CAP
from jaxqn._strategies.recovery import Recover


class TrustRegion(Strategy):
    """Dogleg steps on the method's updates, in the manner of MINPACK's `hybrd`.

    It starts from the true Jacobian, learns from rejected steps too, and takes a new Jacobian
    after two poor steps in a row. It makes one attempt, so it stays near x0 and fails quickly.
    With limited memory its steps are inexact Newton steps from GMRES.

    Args:
        initial_radius: The longest first step, as a multiple of |x0| or, if that is longer, of
            the steepest-descent step.
    """

    initial_radius: ArrayLike = STEP_CAP

    def __post_init__(self) -> None:
        require_positive("initial_radius", self.initial_radius)

    def _first_model(self, problem: Problem) -> str:
        return "none"

    def _prepare(self, problem: Problem, carry: Carry) -> Carry:
        return carry.entering(Phase.STUCK)

    def _stages(self) -> tuple[Stage, ...]:
        return (Recover(Attempts(Attempt("start")), self.initial_radius, adopt=True),)
