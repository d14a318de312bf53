"""The options of `solve`, with the checks that need neither f nor x0."""

import dataclasses
import difflib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxqn._jax.checks import require, require_size
from jaxqn._quasi_newton.broyden import Broyden
from jaxqn._quasi_newton.gay_schnabel import GaySchnabel
from jaxqn._quasi_newton.interpolation import Interpolation
from jaxqn._quasi_newton.method import Method
from jaxqn._quasi_newton.multipoint_secant import MultipointSecant
from jaxqn._solver.strategies import Auto, LiFukushima, Strategy

METHODS: dict[str, Callable[[], Method]] = {
    # This takes as few evaluations as the other multipoint methods, at the least cost for each. A
    # large sigma restarts early, which pays far from a root, where old secants are poor slopes.
    "auto": lambda: GaySchnabel(sigma=0.3),
    "broyden": Broyden,
    "gay-schnabel": GaySchnabel,
    "multipoint-secant": MultipointSecant,
    "interpolation": Interpolation,
}
_JACOBIANS = ("auto", "identity", "finite-difference", "autodiff")
_LINEAR_SOLVERS = ("auto", "dense", "matrix-free", "superlu")


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve`, which documents them."""

    method: str | Method = "auto"
    strategy: Strategy = dataclasses.field(default_factory=Auto)
    jacobian: Any = "auto"
    atol: Any = None
    rtol: ArrayLike = 0.0
    noise: Any = None
    max_steps: ArrayLike | None = None
    max_evals: ArrayLike | None = None
    has_aux: bool = False
    bounds: tuple[Any, Any] | None = None
    warm_start: Any = None
    preconditioner: Callable[[Any], Any] | None = None
    trace: bool | str = False
    limited_memory: bool | int | None = None
    linear_solver: str = "auto"
    sparsity: Any = "auto"
    progress: bool = False
    failed_derivative: str = "nan"

    @staticmethod
    def of(options: dict[str, Any], known: list[str] | None = None) -> "Options":
        """Check the keyword arguments of a function that takes all options, or only those
        `known`."""
        which = ", ".join(known) if known else "those of jaxqn.solve"
        known = known or [field.name for field in dataclasses.fields(Options)]
        for name in options.keys() - known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise TypeError(f"Unknown option {name!r}.{hint} The options are {which}.")
        return Options(**options)

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            require_choice(
                "method", self.method, tuple(METHODS), " or an instance such as Broyden()"
            )
        if not isinstance(self.strategy, Strategy):
            raise TypeError(
                "strategy must be Auto(), Newton(), Iteration(), TrustRegion() or LiFukushima(), "
                f"got {self.strategy!r}."
            )
        if isinstance(self.jacobian, str) or self.jacobian is None:
            require_choice("jacobian", self.jacobian, _JACOBIANS, ", a matrix or a function")
        require_choice("linear_solver", self.linear_solver, _LINEAR_SOLVERS)
        require_failed_derivative(self.failed_derivative)
        self._check_number("rtol", lambda v: v >= 0, "zero or more")
        for tolerance in jax.tree.leaves(self.atol):
            require("atol", tolerance, lambda v: v >= 0, "zero or more")
        for size in jax.tree.leaves(self.noise):
            require("noise", size, lambda v: (v >= 0) & (v < np.inf), "finite, and zero or more")
        if isinstance(self.trace, str):
            require_choice("trace", self.trace, ("iterates",), ", True or False")
        if self.max_steps is not None:
            self._check_number("max_steps", lambda v: (v >= 0) & _whole(v), "a whole number >= 0")
        if self.max_evals is not None:
            self._check_number("max_evals", lambda v: (v >= 1) & _whole(v), "a whole number >= 1")
        if not isinstance(self.limited_memory, bool | None):
            require_size("limited_memory", self.limited_memory)
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError("preconditioner must be a function v -> approximately J^-1 v.")
        if self.preconditioner is not None and self.strategy._iteration_memory is not None:
            raise ValueError("Iteration() starts from the plain step. Put a preconditioner into g.")
        asks_for_no_matrix = self.limited_memory or self.preconditioner is not None
        if asks_for_no_matrix and self.strategy._factorises_every_step:
            raise ValueError(
                f"{self.strategy._name}() factorises the Jacobian, so it takes neither "
                "limited_memory nor a preconditioner. Give sparsity, or use Auto()."
            )
        if isinstance(self.sparsity, str):
            require_choice("sparsity", self.sparsity, ("auto",), ", None or a pattern")
        if self.has_pattern and (conflict := self.conflict_with_factors):
            raise ValueError(f"A sparsity pattern cannot be combined with {conflict}.")

    @property
    def has_pattern(self) -> bool:
        """Whether the user has given a sparsity pattern."""
        return not (self.sparsity is None or isinstance(self.sparsity, str))

    @property
    def asks_for_matrices(self) -> bool:
        """Whether the options rule out limited memory."""
        return self.jacobian_kind not in ("auto", "identity") or self.limited_memory is False

    @property
    def conflict_with_factors(self) -> str | None:
        """The option that rules out sparse factors, as a phrase for an error message, or None."""
        has_preconditioner = self.preconditioner is not None
        conflicts = {
            "a preconditioner, which takes the place of its factors": has_preconditioner,
            "limited_memory, which chooses another storage": self.limited_memory is not None,
            "LiFukushima(), which never takes a second Jacobian": self.is_paper,
            "Auto(fallback=False), which takes no Jacobian": not self.strategy._has_fallback,
            "a constant jacobian. Give a function": self.jacobian_kind == "matrix",
        }
        return next((name for name, applies in conflicts.items() if applies), None)

    def _check_number(self, name: str, holds: Callable[[Any], Any], wanted: str) -> None:
        value = getattr(self, name)
        require(name, value, holds, wanted)
        if np.ndim(value):
            raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}.")

    @property
    def chosen_method(self) -> Method:
        return METHODS[self.method]() if isinstance(self.method, str) else self.method

    @property
    def is_paper(self) -> bool:
        """Whether the solve is the paper's algorithm, `LiFukushima`."""
        return isinstance(self.strategy, LiFukushima)

    @property
    def jacobian_kind(self) -> str:
        """The option `jacobian` if it is a string, and otherwise "function" or "matrix"."""
        if isinstance(self.jacobian, str):
            return self.jacobian
        return "function" if callable(self.jacobian) else "matrix"


def _whole(value: np.ndarray) -> Any:
    return value == np.floor(value)


def require_failed_derivative(value: Any) -> None:
    require_choice("failed_derivative", value, ("nan", "zero", "implicit"))


def require_choice(name: str, value: Any, choices: tuple[str, ...], others: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}. Choose from {listed}{others}.")
