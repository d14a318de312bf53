"""The options of `solve`, checked, and the choices that they leave to jaxqn."""

import dataclasses
import difflib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.problem import Plan
from jaxqn._methods.base import Method
from jaxqn._methods.broyden import Broyden
from jaxqn._methods.gay_schnabel import GaySchnabel
from jaxqn._methods.interpolation import Interpolation
from jaxqn._methods.multipoint_secant import MultipointSecant
from jaxqn._plumbing.checks import require, require_size
from jaxqn._plumbing.chunks import is_sharded
from jaxqn._solver.strategies import Auto, LiFukushima, Strategy
from jaxqn._sparse.analysis import Sparsity

METHODS: dict[str, Callable[[], Method]] = {
    # As few evaluations as any multipoint method, at the least cost. Far from a root, the early
    # restarts of a large sigma pay: old chords are poor slopes there.
    "auto": lambda: GaySchnabel(sigma=0.3),
    "broyden": Broyden,
    "gay-schnabel": GaySchnabel,
    "multipoint-secant": MultipointSecant,
    "interpolation": Interpolation,
}
_JACOBIANS = ("auto", "identity", "finite-difference", "autodiff")
_LINEAR_SOLVERS = ("auto", "dense", "matrix-free", "superlu")

# Above this size a dense step costs more than most evaluations of F.
_DENSE_SEARCH_SIZE = 128
# Above this size a dense factorisation is dear, and a sparsity pattern is looked for.
DENSE_SIZE = 1024
# Without one, the fallback is dense while its eight matrices fit into 1 GiB.
_DENSE_BYTES = 2**30 // 8
# Above this size a float64 matrix passes 800 MB, and a solve holds several.
_DENSE_LIMIT = 10_000
# Rank-one factors of the limited-memory model. Well-preconditioned systems finish within them.
_CAPACITY = 16
# Steps kept by default. Older ones seldom stay independent enough to be kept anyway.
_DEPTH = 3
# The paper's algorithm has no test for a stall, so a count of steps must end it.
_PAPER_STEPS = 500
_TRACE_STEPS = 1000
_UNLIMITED = 2**31 - 2


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve`, which documents them."""

    method: str | Method = "auto"
    strategy: Strategy = dataclasses.field(default_factory=Auto)
    jacobian: Any = "auto"
    atol: ArrayLike | None = None
    rtol: ArrayLike = 0.0
    max_steps: ArrayLike | None = None
    max_evals: ArrayLike | None = None
    has_aux: bool = False
    bounds: tuple[Any, Any] | None = None
    warm_start: Any = None
    preconditioner: Callable[[Any], Any] | None = None
    trace: bool = False
    limited_memory: bool | int | None = None
    linear_solver: str = "auto"
    sparsity: Any = "auto"

    @staticmethod
    def of(options: dict[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(Options)]
        for name in options.keys() - known:
            hint = "".join(
                f" Did you mean {m!r}?" for m in difflib.get_close_matches(name, known, 1)
            )
            raise TypeError(f"Unknown option {name!r}.{hint} The options are those of jaxqn.solve.")
        return Options(**options)

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            _require_choice(
                "method", self.method, tuple(METHODS), " or an instance such as Broyden()"
            )
        if not isinstance(self.strategy, Strategy):
            raise TypeError(
                f"strategy must be Auto(), TrustRegion() or LiFukushima(), got {self.strategy!r}."
            )
        if isinstance(self.jacobian, str) or self.jacobian is None:
            _require_choice("jacobian", self.jacobian, _JACOBIANS, ", a matrix or a function")
        _require_choice("linear_solver", self.linear_solver, _LINEAR_SOLVERS)
        self._check_number("rtol", lambda v: v >= 0, "zero or more")
        if self.atol is not None:
            self._check_number("atol", lambda v: v >= 0, "zero or more")
        if self.max_steps is not None:
            self._check_number("max_steps", lambda v: (v >= 0) & _whole(v), "a whole number >= 0")
        if self.max_evals is not None:
            self._check_number("max_evals", lambda v: (v >= 1) & _whole(v), "a whole number >= 1")
        if not isinstance(self.limited_memory, bool | None):
            require_size("limited_memory", self.limited_memory)
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError("preconditioner must be a function v -> approximately J^-1 v.")
        if isinstance(self.sparsity, str):
            _require_choice("sparsity", self.sparsity, ("auto",), ", None or a pattern")
        if self.has_pattern and (conflict := self._against_factors):
            raise ValueError(f"A sparsity pattern cannot be combined with {conflict}.")

    @property
    def has_pattern(self) -> bool:
        return not (self.sparsity is None or isinstance(self.sparsity, str))

    @property
    def _against_factors(self) -> str | None:
        """The option that rules out sparse factors, if any."""
        conflicts = {
            "a preconditioner, which takes the place of its factors": self.preconditioner
            is not None,
            "limited_memory, which chooses another storage": self.limited_memory is not None,
            "LiFukushima(), which never takes a second Jacobian": self._paper,
            "a constant jacobian. Give a function": self.jacobian_kind == "matrix",
        }
        return next((name for name, applies in conflicts.items() if applies), None)

    def wants_detection(self, n: int) -> bool:
        """Whether to look for a pattern, in F or in the result of a `jacobian` function."""
        dense = self.jacobian_kind in ("finite-difference", "autodiff") or self._against_factors
        return isinstance(self.sparsity, str) and n > DENSE_SIZE and not dense

    def _check_number(self, name: str, holds: Callable[[Any], Any], wanted: str) -> None:
        value = getattr(self, name)
        require(name, value, holds, wanted)
        if np.ndim(value):
            raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}.")

    @property
    def chosen_method(self) -> Method:
        return METHODS[self.method]() if isinstance(self.method, str) else self.method

    @property
    def _paper(self) -> bool:
        return isinstance(self.strategy, LiFukushima)

    @property
    def jacobian_kind(self) -> str:
        if isinstance(self.jacobian, str):
            return self.jacobian
        return "function" if callable(self.jacobian) else "matrix"

    def budgets(self, n: int) -> tuple[Any, Any]:
        """Return the most steps and the most evaluations."""
        steps, evals = self.max_steps, self.max_evals
        if steps is None and evals is None and self._paper:
            steps = max(_PAPER_STEPS, 2 * min(n, DENSE_SIZE))
        elif steps is None and evals is None:
            # MINPACK's budget, with room for the fallbacks at small n and a ceiling at large n.
            evals = max(1000, 200 * (min(n, DENSE_SIZE) + 1))
        return _capped(steps), _capped(evals)

    def plan(
        self, x0: Array, eps: float, opaque: bool, sparsity: Sparsity | None, stepwise: bool
    ) -> Plan:
        """Choose the storage and shapes for the flat `x0`. An `opaque` F is a callback.

        A `stepwise` solve copies its state in every call, so that holds no large matrix.
        """
        n = x0.size
        storage: Any = "sparse" if sparsity else self._storage(n, opaque)
        unaided = storage == "limited" and not (self._against_factors or is_sharded(x0))
        if unaided and not stepwise and n * n * x0.dtype.itemsize <= _DENSE_BYTES:
            storage = "mixed"
        depth = min(
            n, self.chosen_method._depth(n if self._paper and storage == "dense" else _DEPTH)
        )
        capacity = max(_CAPACITY, depth)
        if not isinstance(self.limited_memory, bool | None):
            capacity = int(self.limited_memory)
        rows = _TRACE_STEPS
        if self.max_steps is not None and not isinstance(self.max_steps, jax.core.Tracer):
            rows = min(int(_capped(self.max_steps)), 100 * _TRACE_STEPS)
        return Plan(
            jacobian=self.jacobian_kind,
            first_model=self._first_model(storage),
            storage=storage,
            capacity=capacity,
            depth=depth if storage == "dense" else min(depth, capacity),
            trace_rows=rows + 1 if self.trace else 0,
            eps=eps,
            warm=self.warm_start is not None,
            unaided=unaided,
            sparsity=sparsity,
            detected=sparsity is not None and not (self.has_pattern or callable(self.jacobian)),
        )

    def _first_model(self, storage: str) -> Any:
        kind = self.jacobian_kind
        if storage == "sparse" and kind not in ("auto", "identity"):
            return "none"  # The trust region begins with the true Jacobian.
        if kind != "auto":
            return kind if kind in ("identity", "matrix") else "jacobian"
        if isinstance(self.strategy, Auto):
            return "probe" if self.preconditioner is None else "identity"
        if self._paper:
            return "jacobian" if storage == "dense" else "identity"
        return "none"

    def _storage(self, n: int, opaque: bool) -> Any:
        needs_matrix = self.jacobian_kind not in ("auto", "identity")
        if self.limited_memory or self.preconditioner is not None:
            if needs_matrix or self.limited_memory is False:
                raise ValueError(
                    "A preconditioner or limited_memory cannot be combined with a dense Jacobian. "
                    'Use jacobian="auto" and do not set limited_memory=False.'
                )
            return "limited"
        if needs_matrix or self.limited_memory is False:
            _require_dense_fits(n, 'jacobian="auto" and limited_memory=None, or give sparsity')
            return "dense"
        if n > DENSE_SIZE:
            return "limited"
        # Beside a callback, the cost of dense algebra does not show.
        cheap_search = isinstance(self.strategy, Auto) and n > _DENSE_SEARCH_SIZE and not opaque
        return "mixed" if cheap_search else "dense"

    def chosen_linear_solver(self, n: int, plan: Plan) -> str:
        if self.linear_solver == "dense":
            _require_dense_fits(n, 'linear_solver="matrix-free"')
        if self.linear_solver not in ("auto", "superlu"):
            return self.linear_solver
        if plan.storage == "limited":
            return "recycling" if plan.unaided else "matrix-free"
        return plan.storage


def _whole(value: np.ndarray) -> Any:
    return value == np.floor(value)


def _capped(count: Any) -> Any:
    if isinstance(count, jax.core.Tracer):
        return count
    return _UNLIMITED if count is None else int(min(float(count), _UNLIMITED))


def _require_choice(name: str, value: Any, choices: tuple[str, ...], others: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}. Choose from {listed}{others}.")


def _require_dense_fits(n: int, remedy: str) -> None:
    if n > _DENSE_LIMIT:
        raise ValueError(
            f"A dense {n} x {n} matrix is refused: the limit is {_DENSE_LIMIT} unknowns. "
            f"For limited memory, use {remedy}."
        )
