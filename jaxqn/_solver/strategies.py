"""The strategies: which stages a solve has, and their constants."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_fraction, require_positive, require_size
from jaxqn._jax.pytree import Frozen, static
from jaxqn._quasi_newton.update import THETA_BAR
from jaxqn._solver.fixed_point.acceleration import AcceleratedIteration
from jaxqn._solver.line_search.li_fukushima import LiFukushimaSearch
from jaxqn._solver.line_search.scale_free import ScaleFreeSearch
from jaxqn._solver.scalar.scalar_search import ScalarSearch
from jaxqn._solver.state.problem import Plan
from jaxqn._solver.state.progress import STEP_CAP
from jaxqn._solver.state.stage import Search
from jaxqn._solver.trust_region.attempts import Attempt, Attempts

_RESTARTS = (
    # Most often the search only lacked a Jacobian.
    Attempt("best"),
    # Its bold steps may have left the basin of x0, so descend from there with care.
    Attempt("start", equilibrate="readily"),
    # For large arguments a saturating function is flat, and a polynomial shows only its top term.
    Attempt("shrunk"),
    # The start itself may be the trouble: on a line of symmetry, or in a closed basin.
    Attempt("shifted"),
    # A descent method cannot leave a local minimum of |F|. Newton's method ignores |F|.
    Attempt("best", undamped=True),
    # At such a minimum J is singular. Along its null vector the system is one equation with a
    # fold, and if that has a root, it is usually the first thing met coming in from one side.
    Attempt("ahead"),
    Attempt("behind"),
    # Local minima depend on the weights of the equations. Roots do not.
    Attempt("shifted", equilibrate="always"),
)


class Strategy(Frozen):
    """A way to make quasi-Newton steps safe: a line search, a trust region, or both in turn."""

    _search: ClassVar[Any] = None
    _is_flow: ClassVar[bool] = False

    @property
    def _attempts(self) -> Attempts | None:
        return None

    def _first_stage(self, x: Array, plan: Plan) -> Search | None:
        return self._search and self._search.blank(x, plan)

    @property
    def _has_fallback(self) -> bool:
        """Whether a trust region waits behind a search."""
        return bool(self._search and self._attempts)

    @property
    def _first_radius(self) -> ArrayLike:
        return STEP_CAP

    @property
    def _window(self) -> int | None:
        return None

    @property
    def _name(self) -> str:
        alone = not getattr(self, "fallback", True)
        return type(self).__name__ + " without a fallback" * alone

    def _numbers(self) -> "Strategy":
        """Return it without any function, which is traced apart."""
        return self


class Auto(Strategy):
    """A cheap quasi-Newton search, backed by a trust region and restarts.

    One probe along -F gives B_0, and a unit-free nonmonotone line search runs on the method's
    updates. If that stalls, a trust region takes over with true Jacobians. If that stalls too,
    it is tried from other starts, in other units and without damping. Fallbacks take no time unless
    some system needs them. One unknown gets the search of `solve_scalar` first.

    Args:
        fallback: With False there is only the search, which compiles in a fraction of the time.
    """

    _search: ClassVar[Any] = ScaleFreeSearch

    fallback: bool = static(default=True)

    def __post_init__(self) -> None:
        if not isinstance(self.fallback, bool):
            raise TypeError(f"fallback must be True or False, got {self.fallback!r}.")

    @property
    def _attempts(self) -> Attempts | None:
        return Attempts(_RESTARTS) if self.fallback else None

    def _first_stage(self, x: Array, plan: Plan) -> Search | None:
        scalar = len(x) == 1 and plan.storage == "dense"
        return (ScalarSearch if scalar else ScaleFreeSearch).blank(x, plan)


class Iteration(Auto):
    """For F = x - g(x), where x -> g(x) is an iteration: the default of `fixed_point`.

    It adds multipoint secant steps to the plain ones, and keeps away from fixed points that repel.
    If it hardly moves, the fallback of `Auto` takes over. If that fails, plain steps from x0 do.

    Args:
        fallback: With False there is only the search.
        memory: The most steps on which B is kept right. With 0, all steps are plain.
    """

    _search: ClassVar[Any] = AcceleratedIteration

    memory: int = static(default=32)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (type(self.memory) is int and self.memory == 0):
            require_size("memory", self.memory)

    @property
    def _window(self) -> int:
        return int(self.memory)

    def _first_stage(self, x: Array, plan: Plan) -> Search | None:
        return AcceleratedIteration.blank(x, plan)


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

    @property
    def _attempts(self) -> Attempts | None:
        return Attempts((Attempt("best"),))

    @property
    def _first_radius(self) -> ArrayLike:
        return self.initial_radius


class Flow(TrustRegion):
    """The private strategy of `steady_state`. Its one attempt follows dx/dt = F(x)."""

    _is_flow: ClassVar[bool] = True

    accuracy: ArrayLike = 1e-3

    def __post_init__(self) -> None:
        require_fraction("accuracy", self.accuracy)


class LiFukushima(Strategy):
    """The paper's nonmonotone line search, with no restarts and no safeguards of jaxqn's own.

    The full step p is taken if |F(x + p)| <= rho |F| - sigma2 |p|^2. Otherwise the step length is
    the first of 1, beta, beta^2, ... with |F(x + l p)| <= (1 + eta_k) |F| - sigma1 |l p|^2. These
    tests depend on the units of F and x.

    Args:
        sigma1: The weight of the step in the line search test.
        sigma2: The weight of the step in the test of the full step.
        rho: The reduction that accepts the full step at once.
        beta: The backtracking factor.
        eta: A summable positive function of the step number k, such as an optax schedule.
            The default is |F(x0)| / (k + 1)^2.
        theta_bar: An update that would make B singular is damped by theta = 1 - theta_bar.
    """

    _search = LiFukushimaSearch

    sigma1: ArrayLike = 1e-3
    sigma2: ArrayLike = 1e-3
    rho: ArrayLike = 0.9
    beta: ArrayLike = 0.1
    eta: Callable[[Array], ArrayLike] | None = static(default=None)
    theta_bar: ArrayLike = THETA_BAR

    def __post_init__(self) -> None:
        for name in ("sigma1", "sigma2"):
            require_positive(name, getattr(self, name))
        for name in ("rho", "beta", "theta_bar"):
            require_fraction(name, getattr(self, name))
        if self.eta is not None and not callable(self.eta):
            raise TypeError(f"eta must be a function of the step number k, got {self.eta!r}.")

    def _numbers(self) -> "LiFukushima":
        return dataclasses.replace(self, eta=None)
