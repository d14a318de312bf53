"""Residuals of the test systems.

All but the H-equation are from Moré, Garbow and Hillstrom (ACM TOMS 7, 1981). Each computes with
the array library of its argument, so one definition serves JAX and NumPy solvers alike.
"""

import math
from typing import Any

import numpy as np

Vector = Any


def _range(x: Vector, start: float = 1) -> Vector:
    return x.__array_namespace__().arange(x.size, dtype=x.dtype) + start


def _neighbours(x: Vector) -> tuple[Vector, Vector]:
    padded = x.__array_namespace__().pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock(x: Vector) -> Vector:
    """The equations are in MINPACK's order, which matters when B_0 = I."""
    return x.__array_namespace__().stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x: Vector) -> Vector:
    a, b, c, d = x
    rows = [a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2]
    return x.__array_namespace__().stack(rows)


def powell_badly_scaled(x: Vector) -> Vector:
    xp = x.__array_namespace__()
    return xp.stack([1e4 * x[0] * x[1] - 1, xp.exp(-x[0]) + xp.exp(-x[1]) - 1.0001])


def wood(x: Vector) -> Vector:
    a, b, c, d = x
    left, right = b - a**2, d - c**2
    rows = [
        -200 * a * left - (1 - a),
        200 * left + 20.2 * (b - 1) + 19.8 * (d - 1),
        -180 * c * right - (1 - c),
        180 * right + 20.2 * (d - 1) + 19.8 * (b - 1),
    ]
    return x.__array_namespace__().stack(rows)


def helical_valley(x: Vector) -> Vector:
    xp = x.__array_namespace__()
    turn = xp.arctan2(x[1], x[0]) / (2 * math.pi)
    turn = xp.where(turn < -0.25, turn + 1, turn)  # The published branch is (-1/4, 3/4).
    return xp.stack([10 * (x[2] - 10 * turn), 10 * (xp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Vector) -> Vector:
    """The gradient of half of Watson's sum of squares."""
    xp = x.__array_namespace__()
    t, degree = np.arange(1, 30)[:, None] / 29, np.arange(x.size)
    powers = xp.asarray(t**degree, dtype=x.dtype)
    slopes = xp.asarray(degree * t ** (degree - 1), dtype=x.dtype)
    value = powers @ x
    misfit = slopes @ x - value**2 - 1
    last = x[1] - x[0] ** 2 - 1
    head = xp.stack([x[0] * (1 - 2 * last), last])
    return misfit @ (slopes - 2 * value[:, None] * powers) + xp.pad(head, (0, x.size - 2))


def chebyquad(x: Vector, m: int | None = None) -> Vector:
    """With `m`, there are that many equations."""
    xp = x.__array_namespace__()
    shifted = 2 * x - 1
    previous, current, rows = xp.ones_like(x), shifted, []
    for degree in range(1, (m or x.size) + 1):
        integral = 0.0 if degree % 2 else -1 / (degree**2 - 1)
        rows.append(current.mean() - integral)
        previous, current = current, 2 * shifted * current - previous
    return xp.stack(rows)


def brown_almost_linear(x: Vector) -> Vector:
    xp = x.__array_namespace__()
    return xp.concatenate([x[:-1] + x.sum() - (x.size + 1), x.prod()[None] - 1])


def discrete_boundary_value(x: Vector) -> Vector:
    h = 1 / (x.size + 1)
    left, right = _neighbours(x)
    return 2 * x - left - right + h**2 * (x + h * _range(x) + 1) ** 3 / 2


def discrete_integral(x: Vector) -> Vector:
    xp = x.__array_namespace__()
    h = 1 / (x.size + 1)
    t = h * _range(x)
    green = xp.minimum(t[:, None], t) * (1 - xp.maximum(t[:, None], t))
    return x + h / 2 * (green @ (x + t + 1) ** 3)


def trigonometric(x: Vector) -> Vector:
    xp = x.__array_namespace__()
    return x.size - xp.cos(x).sum() + _range(x) * (1 - xp.cos(x)) - xp.sin(x)


def variably_dimensioned(x: Vector) -> Vector:
    total = (_range(x) * (x - 1)).sum()
    return x - 1 + _range(x) * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Vector) -> Vector:
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def broyden_banded(x: Vector) -> Vector:
    padded = x.__array_namespace__().pad(x * (1 + x), (5, 1))
    band = sum(padded[shift : shift + x.size] for shift in (0, 1, 2, 3, 4, 6))
    return x * (2 + 5 * x**2) + 1 - band


def chandrasekhar(x: Vector, c: float = 0.9) -> Vector:
    """Chandrasekhar's H-equation by the midpoint rule, with albedo `c`."""
    mu = _range(x, 0.5) / x.size
    return x - 1 / (1 - c / (2 * x.size) * ((mu[:, None] / (mu[:, None] + mu)) @ x))
