"""Calling the user's residual and Jacobian as SciPy would, and checking their results."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse


class ShapeError(TypeError, ValueError):
    """SciPy raises either for a result of the wrong shape, depending on the method."""


def in_present_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of the user's, so that it runs with the present setting of `jax_enable_x64`.

    The solver turns that on, which must not change what the user's own JAX code computes.
    """
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return call


class Calls:
    """The user's functions in one call of `root` or `fsolve`.

    `jac` is a function, None, or True if `fun` returns the Jacobian too. `names` are what error
    messages call the two, and `transposed` is SciPy's `col_deriv`.

    Attributes:
        count: The calls of `fun` so far.
        first: F at the start. It is reused as the solver's first evaluation.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        x0: np.ndarray,
        names: tuple[str, str],
        transposed: bool,
    ) -> None:
        self._fun, self._args = in_present_mode(fun), args
        self._jac = in_present_mode(jac) if callable(jac) else jac
        self._names, self._transposed = names, transposed
        self._paired = bool(jac) and not callable(jac)
        self._latest: tuple[bytes, Any] = (b"", None)
        self.count, self._start = 0, x0.tobytes()
        self.first = self._called(x0.copy())

    def _called(self, x: np.ndarray) -> np.ndarray:
        self.count += 1
        key, value = x.tobytes(), self._fun(x, *self._args)
        if self._paired:
            value, self._latest = value[0], (key, value[1])
        try:
            return np.array(value).ravel()
        except ValueError:  # A list that mixes numbers and arrays.
            return np.concatenate([np.ravel(part) for part in value])

    def residual(self, x: np.ndarray) -> np.ndarray:
        unused, self._start = self._start == x.tobytes(), b""
        value = self.first if unused else self._called(x)
        if value.size != x.size:
            raise ShapeError(
                f"{self._names[0]} returned {value.size} value(s) for {x.size} unknown(s). It must "
                "return as many as x0 has, in every call."
            )
        if value.dtype.kind not in ("biufc" if np.iscomplexobj(x) else "biuf"):
            try:
                return value.astype(x.dtype, casting="unsafe" if value.dtype == object else "safe")
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{self._names[0]} must return real numbers, or complex ones for a complex x0."
                ) from error
        return value

    def jacobian(self, x: np.ndarray) -> Any:
        if self._paired and self._latest[0] != x.tobytes():
            self._called(x.copy())
        matrix = self._latest[1] if self._paired else self._jac(x, *self._args)
        if not scipy.sparse.issparse(matrix):
            matrix = np.asarray(matrix)
            matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        if matrix.shape != (x.size, x.size):
            raise ShapeError(
                f"{self._names[1]} must have shape ({x.size}, {x.size}), got {matrix.shape}."
            )
        return matrix.T if self._transposed else matrix
