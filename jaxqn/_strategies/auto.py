"""The default strategy."""

from jaxqn._loop.carry import Carry
from jaxqn._loop.driver import Stage, Strategy
from jaxqn._loop.problem import Problem
from jaxqn._strategies import search
from jaxqn._strategies.attempts import Attempt, Attempts
from jaxqn._strategies.progress import STEP_CAP
from jaxqn._strategies.recovery import Recover

_ATTEMPTS = Attempts(
    # Most often the search only lacked a Jacobian.
    Attempt("best"),
    # Its bold steps may have left the basin of x0, so descend from there with care.
    Attempt("start"),
    # The start itself may be the trouble: on a line of symmetry, or in a closed basin.
    Attempt("shifted"),
    # A descent method cannot leave a local minimum of |F|. Newton's method ignores |F|.
    Attempt("best", undamped=True),
    # At such a minimum J is singular. Along its null vector the system is one equation with a
    # fold, and if that has a root, it is usually the first thing met coming in from one side.
    Attempt("ahead"),
    Attempt("behind"),
    # Local minima depend on the weights of the equations. Roots do not.
    Attempt("shifted", equilibrate=True),
)


class Auto(Strategy):
    """A cheap quasi-Newton search, backed by a trust region and restarts.

    One probe along -F gives B_0, and a unit-free nonmonotone line search runs on the method's
    updates. If that stalls, a trust region takes over with true Jacobians. If that stalls too,
    it is tried from other starts, with other weights and without damping. Fallbacks cost nothing
    unless some system needs them.
    """

    def _first_model(self, problem: Problem) -> str:
        return "probe" if problem.preconditioner is None else "identity"

    def _prepare(self, problem: Problem, carry: Carry) -> Carry:
        return search.prepare(problem, carry)

    def _stages(self) -> tuple[Stage, ...]:
        return search.Search(), Recover(_ATTEMPTS, STEP_CAP, adopt=False)
