"""The user's F as a function of NumPy vectors, and the places at which its Jacobian is wanted."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqn._frontend.blackbox import Blackbox, on_host
from jaxqn._frontend.jacobians import flat_matrix
from jaxqn._frontend.pattern_choice import detect_in_f
from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._frontend.sparse_input import given_pattern, host_matrix, is_sparse
from jaxqn._frontend.system import System
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._linalg.sparse.colouring import greedy_colours
from jaxqn._linalg.sparse.pattern import Pattern

# The most entries of a Jacobian that has no pattern.
_MOST_ENTRIES = 4096**2
# The products with the Jacobian that are taken at once.
_AT_ONCE = 16


class HostModel:
    """F near the point under examination. Vectors here are float64, whatever the dtype of F.

    Attributes:
        x: The point, within the bounds `lower` and `upper`.
        f: F(x).
        eps: The machine epsilon of the model.
        modes: The modes in which JAX can differentiate F. With none, differences are used.
        given_jacobian: The user's Jacobian at x as a SciPy matrix, or None.
        pattern: The pattern of the Jacobian, padded to a square, or None if it is dense.
        is_pattern_given: Whether that pattern is the user's, and so may be wrong.
        rows: The row of each place that may hold a nonzero derivative.
        columns: Its column.
    """

    def __init__(self, system: System, bounds: Any, jacobian: Any, sparsity: Any) -> None:
        self._system, self._dtype = system, system.x0.dtype
        self.eps = max(system.unknowns.eps, system.equations.eps)
        self.x = np.asarray(system.x0, float)
        self.lower, self.upper = np.asarray(bounds or (-np.inf, np.inf), float)
        self.f = self._evaluate(self.x)
        self.modes: tuple[str, ...] = ()
        wants_differences = isinstance(jacobian, str) and jacobian == "finite-difference"
        if system.function is not None and not wants_differences:
            self.modes = autodiff.supported_modes(system.function, system.x0)
        given = self._call_jacobian(jacobian)
        self.given_jacobian = None if given is None else self._as_matrix(given)

        stated = None if isinstance(sparsity, str) else sparsity
        if stated is None and is_sparse(given) and self._is_large and not self.modes:
            stated = given
        self.is_pattern_given = stated is not None
        if stated is not None:
            self.pattern: Pattern | None = given_pattern(
                stated, system.unknowns, equations=system.equations
            )
        else:
            detects = self._is_large and self.modes and sparsity is not None
            self.pattern = self._detect_pattern(bounds) if detects else None
        self.rows, self.columns = self._places()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.f), len(self.x)

    @property
    def _is_large(self) -> bool:
        return min(self.shape) > DENSE_SIZE

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        evaluate = self._system.evaluate or functools.partial(_value, self._system.function)
        return np.array(evaluate(x.astype(self._dtype))[0], float)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return F(x). It is NaN if a black box refuses a point that is not the user's own."""
        try:
            return self._evaluate(x)
        except (ValueError, ArithmeticError):
            return np.full_like(self.f, np.nan)

    def moved(self, step: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """Return x + `step`, within the bounds and rounded to the dtype of the model."""
        x = (self.x if origin is None else origin) + step
        return np.clip(x, self.lower, self.upper).astype(self._dtype).astype(float)

    def matrix(self, values: np.ndarray) -> Any:
        """Return the SciPy matrix with these `values` in the places."""
        return scipy.sparse.csr_array((values, (self.rows, self.columns)), self.shape)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the finite `values` in each row."""
        return np.bincount(self.rows, np.where(np.isfinite(values), values, 0), len(self.f))

    @functools.cached_property
    def column_colours(self) -> np.ndarray:
        """A colour for each column, such that the columns of one colour share no row."""
        n = len(self.x)
        return np.arange(n) if self.pattern is None else greedy_colours(self.pattern)[:n]

    def derivatives(self, x: np.ndarray, mode: str) -> np.ndarray:
        """Return the entries of the Jacobian at x, by this `mode` of autodiff."""
        if mode == "forward":
            colours, seeded, read = self.column_colours, self.columns, self.rows
        else:
            colours, seeded, read = np.arange(len(self.f)), self.rows, self.columns
            if self.pattern is not None:
                colours = greedy_colours(self.pattern.transposed())[: len(self.f)]
        values, count, wanted = np.zeros(len(read)), colours.max() + 1, colours[seeded]
        size = min(count, max(_AT_ONCE, _MOST_ENTRIES // _AT_ONCE // max(self.shape)))
        for first in range(0, count, size):
            products = self.products(x, colours == first + np.arange(size)[:, None], mode)
            here = (first <= wanted) & (wanted < first + size)
            values[here] = products[wanted[here] - first, read[here]]
        return values

    def products(self, x: np.ndarray, vectors: np.ndarray, mode: str) -> np.ndarray:
        """Return J v for each row v of `vectors` or, in reverse `mode`, Jᵀv."""
        inputs = self._system.function, x.astype(self._dtype), vectors.astype(self._dtype)
        return np.asarray(_products(mode == "reverse", *inputs), float)

    def _call_jacobian(self, given: Any) -> Any:
        """Return the option `jacobian` at x, or None if that is only a name."""
        system = self._system
        if isinstance(given, Blackbox):
            return given.f(system.unknowns.unflatten(np.array(system.x0)), *on_host(system.args))
        if callable(given):
            return given(system.unknowns.unflatten(jnp.asarray(system.x0)), *system.args)
        return None if isinstance(given, str) else given

    def _as_matrix(self, given: Any) -> Any:
        if is_sparse(given):
            return host_matrix(given, self._system.equations, self._system.unknowns)
        return scipy.sparse.csr_array(np.asarray(flat_matrix(given, self._system), float))

    def _detect_pattern(self, bounds: Any) -> Pattern | None:
        """Detect the pattern of F, which is first padded to a square system."""
        (m, n), function = self.shape, self._system.function
        assert function is not None

        def padded(vector: Any) -> Any:
            return jnp.pad(vector, (0, max(m, n) - len(vector)))

        x0 = padded(self._system.x0)
        square = trace_function(lambda x: (padded(function(x[:n])[0]),), x0)
        return detect_in_f(square, x0, bounds and tuple(map(padded, bounds)))

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        m, n = self.shape
        if self.pattern is not None:
            return self.pattern.rows, self.pattern.columns
        if m * n > _MOST_ENTRIES:
            raise ValueError(
                f"diagnose would need a dense {m} x {n} Jacobian, and its limit is "
                f"{_MOST_ENTRIES:,} entries. Give the pattern of the Jacobian as sparsity."
            )
        return np.divmod(np.arange(m * n, dtype=np.int32), n)


_value = bounded_jit(TracedFunction.__call__)


@functools.partial(bounded_jit, static=1)
def _products(transposed: bool, function: TracedFunction, x: Any, vectors: Any) -> Any:
    return jax.vmap(autodiff.product_with_jacobian(function, x, transposed))(vectors)
