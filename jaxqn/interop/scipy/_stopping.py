"""SciPy's stopping tests, which can end a solve before jaxqn's default test does."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# A short step shows that x has converged only if ‖F‖ fell to this share in it. A step can also be
# short because the Jacobian is poor.
_CONTRACTION = 0.5


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """Upper bounds that must all hold, in the given `norm`. An infinite one is not in use.

    Attributes:
        x_relative: On each entry of the last step and the next, over that of x.
        x_absolute: On the norm of those steps.
        f_relative: On |F| over |F(x0)|.
        f_absolute: On |F|.
        f_added: What is added to the bound that `f_relative` gives.
        tol: On the Euclidean norm of F, unless rounding prevents it.
    """

    x_relative: float = math.inf
    x_absolute: float = math.inf
    f_relative: float = math.inf
    f_absolute: float = math.inf
    f_added: float = 0.0
    tol: float = math.inf
    norm: Callable[[np.ndarray], Any] = np.linalg.norm

    @property
    def judges_steps(self) -> bool:
        return min(self.x_relative, self.x_absolute) < math.inf

    def f_limit(self, first: np.ndarray) -> float:
        relative = self.f_relative
        relative = relative * self.norm(first) + self.f_added if relative < math.inf else relative
        return min(relative, self.f_absolute)


class Watcher:
    """Calls the callback after each step, and says when the `tolerances`, if any, are met."""

    def __init__(
        self,
        tolerances: Tolerances | None,
        first: np.ndarray,
        callback: Callable[..., Any] | None,
        *,
        display: bool,
        from_start: bool,
    ) -> None:
        self._tolerances, self._callback, self._display = tolerances, callback, display
        self._limit = math.inf if tolerances is None else tolerances.f_limit(first)
        self._from_start, self._steps = from_start, 0
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, x: np.ndarray, f: np.ndarray, following: np.ndarray) -> bool:
        x, f, last = x.ravel(), f.ravel(), self._last
        self._last = x, f
        if last is not None or self._from_start:
            if self._display:
                print(f"{self._steps}:  |F(x)| = {np.linalg.norm(f):g}", flush=True)
            if self._callback is not None:
                self._callback(x.copy(), f.copy())
            self._steps += 1
        wanted = self._tolerances
        if wanted is None or not (wanted.norm(f) <= self._limit and _length(f) <= wanted.tol):
            return False
        if not wanted.judges_steps:
            return True
        if last is None or not _length(f) <= _CONTRACTION * _length(last[1]):
            return False
        steps = np.maximum(np.abs(x - last[0]), np.abs(following.ravel()))
        # Entry by entry, since a norm would not see a small unknown beside a large one.
        settled = np.all(steps / wanted.x_relative <= np.abs(x))
        return bool(settled and wanted.norm(steps) <= wanted.x_absolute)


def _length(v: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(v)))
