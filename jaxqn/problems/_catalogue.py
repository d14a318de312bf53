"""Standard starts and sizes of the test systems, and the two suites made of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqn.problems import _systems


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One run: a system and a start.

    Attributes:
        name: One of `NAMES`, or that of a least-squares problem.
        f: The residual. It returns a NumPy array for a NumPy array, and a JAX one otherwise.
        x0: The start, a float64 NumPy vector.
        start_factor: What the standard start was multiplied by.
    """

    name: str
    f: Callable[..., Any] = dataclasses.field(repr=False)
    x0: np.ndarray = dataclasses.field(repr=False)
    start_factor: float = 1

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.x0.size


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


_FIXED_STARTS = {
    "rosenbrock": (-1.2, 1.0),
    "powell_singular": (3.0, -1.0, 0.0, 1.0),
    "powell_badly_scaled": (0.0, 1.0),
    "wood": (-3.0, -1.0, -3.0, -1.0),
    "helical_valley": (-1.0, 0.0, 0.0),
}
_SIZED_STARTS: dict[str, Callable[[int], np.ndarray]] = {
    "watson": np.zeros,
    "chebyquad": _grid,
    "brown_almost_linear": lambda n: np.full(n, 0.5),
    "discrete_boundary_value": lambda n: _grid(n) * (_grid(n) - 1),
    "discrete_integral": lambda n: _grid(n) * (_grid(n) - 1),
    "trigonometric": lambda n: np.full(n, 1 / n),
    "variably_dimensioned": lambda n: 1 - np.arange(1, n + 1) / n,
    "broyden_tridiagonal": lambda n: -np.ones(n),
    "broyden_banded": lambda n: -np.ones(n),
    "chandrasekhar": np.ones,
}
NAMES = (*_FIXED_STARTS, *_SIZED_STARTS)


def get(name: str, n: int | None = None, start_factor: float = 1) -> Problem:
    """Return the system `name` with `n` unknowns (its fixed size, or 10, by default).

    The start is `start_factor` times the standard one. Watson's standard start is zero, so any
    factor but 1 is used as the value of every entry.
    """
    if name not in NAMES:
        raise ValueError(f"Unknown problem {name!r}. Choose from {', '.join(NAMES)}.")
    if name in _FIXED_STARTS:
        x0 = np.array(_FIXED_STARTS[name])
        if n not in (None, x0.size):
            raise ValueError(f"{name} has {x0.size} unknowns, but n={n} was asked for.")
    else:
        smallest = 2 if name == "watson" else 1
        if n is not None and n < smallest:
            raise ValueError(f"{name} needs n >= {smallest}, got n={n}.")
        x0 = _SIZED_STARTS[name](10 if n is None else n)
    if start_factor != 1:
        x0 = start_factor * (x0 if x0.any() else np.ones_like(x0))
    return Problem(name, getattr(_systems, name), x0, start_factor)


def paper22() -> list[Problem]:
    """Return the 22 runs in Table 1 of Burdakov and Kamandi, from the standard starts."""
    sized = (
        "brown_almost_linear",
        "broyden_banded",
        "broyden_tridiagonal",
        "discrete_boundary_value",
        "discrete_integral",
        "trigonometric",
    )
    fixed = ("powell_singular", "helical_valley", "powell_badly_scaled", "rosenbrock")
    return [get(name, n) for name in sized for n in (10, 20, 30)] + [get(name) for name in fixed]


# Name, size, and how many of the start factors 1, 10 and 100 are run.
_MINPACK_RUNS = (
    ("rosenbrock", 2, 3),
    ("powell_singular", 4, 3),
    ("powell_badly_scaled", 2, 2),
    ("wood", 4, 3),
    ("helical_valley", 3, 3),
    ("watson", 6, 2),
    ("watson", 9, 2),
    ("chebyquad", 5, 3),
    ("chebyquad", 6, 3),
    ("chebyquad", 7, 3),
    ("chebyquad", 8, 1),
    ("chebyquad", 9, 1),
    ("brown_almost_linear", 10, 3),
    ("brown_almost_linear", 30, 1),
    ("brown_almost_linear", 40, 1),
    ("discrete_boundary_value", 10, 3),
    ("discrete_integral", 1, 3),
    ("discrete_integral", 10, 3),
    ("trigonometric", 10, 3),
    ("variably_dimensioned", 10, 3),
    ("broyden_tridiagonal", 10, 3),
    ("broyden_banded", 10, 3),
)


def minpack55() -> list[Problem]:
    """Return the 55 runs of MINPACK's test driver. Chebyquad with n = 8 has no root."""
    return [get(name, n, 10**power) for name, n, runs in _MINPACK_RUNS for power in range(runs)]
