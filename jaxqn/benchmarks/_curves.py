"""Everyday curves with planted parameters and 1% noise, fitted from a start of ones."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from jaxqn.benchmarks._table import show


class Curve(NamedTuple):
    """A `model(xp, t, *parameters)`, for xp = NumPy or JAX.

    Each parameter is drawn from (low, high, power), and multiplied by the span of t to that power.
    """

    model: Callable[..., Any]
    ranges: list[tuple[float, float, float]]


_HEIGHT, _BASE, _MIDDLE = (5, 100, 0), (1, 5, 0), (0.3, 0.7, 1)
CURVES = {
    "decay": Curve(
        lambda xp, t, a, tau, c: a * xp.exp(-t / tau) + c, [(1, 100, 0), (0.1, 0.6, 1), (1, 50, 0)]
    ),
    "power": Curve(
        lambda xp, t, a, p, c: a * t**-p + c, [(5, 100, 0.5), (0.3, 1.2, 0), (1, 10, 0)]
    ),
    "peak": Curve(
        lambda xp, t, a, mid, w, c: a * xp.exp(-(((t - mid) / w) ** 2)) + c,
        [_HEIGHT, _MIDDLE, (0.08, 0.2, 1), _BASE],
    ),
    "two decays": Curve(
        lambda xp, t, a, k, b, q: a * xp.exp(-k * t) + b * xp.exp(-q * t),
        [(2, 20, 0), (0.7, 2, -1), (5, 40, 0), (8, 20, -1)],
    ),
    "rise": Curve(
        lambda xp, t, a, b, k: a - b * xp.exp(-k * t), [(20, 90, 0), (5, 20, 0), (2, 8, -1)]
    ),
    "saturation": Curve(lambda xp, t, a, k: a * t / (k + t), [_HEIGHT, (0.05, 0.5, 1)]),
    "logistic": Curve(
        lambda xp, t, a, k, mid: a / (1 + xp.exp(-k * (t - mid))), [_HEIGHT, (6, 20, -1), _MIDDLE]
    ),
    "Hill": Curve(
        lambda xp, t, a, mid, p: a / (1 + (mid / t) ** p), [_HEIGHT, (0.2, 0.5, 1), (1.5, 4, 0)]
    ),
    "Lorentzian": Curve(
        lambda xp, t, a, mid, w, c: a / (1 + ((t - mid) / w) ** 2) + c,
        [_HEIGHT, _MIDDLE, (0.05, 0.2, 1), _BASE],
    ),
    "growth": Curve(lambda xp, t, a, k: a * xp.exp(k * t), [(0.1, 50, 0), (1, 4, -1)]),
}


class Data(NamedTuple):
    """One curve in each row, and a little more than the cost of its planted parameters."""

    t: np.ndarray
    y: np.ndarray
    bound: np.ndarray


def draw(curve: Curve, count: int, seed: int) -> Data:
    """Return curves of 25 points, on spans of t from 0.3 to 300."""
    random, (low, high, power) = np.random.default_rng(seed), np.array(curve.ranges).T
    span = 10 ** random.uniform(-0.5, 2.5, (count, 1))
    t = span * np.linspace(0.04, 1, 25)
    planted = low * (high / low) ** random.random((count, len(low))) * span**power
    clean = curve.model(np, t, *planted.T[..., None])
    noise = 0.01 * np.ptp(clean, axis=1)[:, None] * random.normal(size=t.shape)
    return Data(t, clean + noise, 1.001 * np.sum(noise**2, axis=1) / 2)


def fit_all(curve: Curve, data: Data, dtype: type, **options: Any) -> jaxqn.Fit:
    def fit(t: jax.Array, y: jax.Array) -> jaxqn.Fit:
        ones = jnp.ones(len(curve.ranges), dtype)
        return jaxqn.least_squares(lambda p: curve.model(jnp, t, *p) - y, ones, **options)

    return jax.jit(jax.vmap(fit))(data.t.astype(dtype), data.y.astype(dtype))


def count_results(fits: jaxqn.Fit, data: Data) -> list[int]:
    """Count the successes at the planted minimum, at another regular one, and with a singular J."""
    success, is_low = np.asarray(fits.success), np.asarray(fits.cost) <= data.bound
    is_regular = np.isfinite(fits.stderr).all(axis=1)
    kinds = is_low, ~is_low & is_regular, ~is_low & ~is_regular
    return [int(np.sum(success & kind)) for kind in kinds]


def _found_by_scipy(curve: Curve, data: Data, method: str) -> int:
    def misfit(t: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return curve.model(np, t, *p) - y

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        costs = [
            scipy.optimize.least_squares(
                functools.partial(misfit, t, y), np.ones(len(curve.ranges)), method=method
            ).cost
            for t, y in zip(data.t, data.y, strict=True)
        ]
    return int(np.sum(costs <= data.bound))


def curves(count: int = 40) -> None:
    rows: list[list[Any]] = []
    runs: list[tuple[type, dict[str, int]]]
    runs = [(np.float64, {}), (np.float32, {}), (np.float64, {"restarts": 0})]
    for seed, (name, curve) in enumerate(CURVES.items()):
        data = draw(curve, count, seed)
        ours = [count_results(fit_all(curve, data, dtype, **given), data) for dtype, given in runs]
        peers = [_found_by_scipy(curve, data, method) for method in ("lm", "trf")]
        rows.append([name, *(row[0] for row in ours), *peers, sum(row[2] for row in ours)])
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    header = ["float64", "float32", "restarts=0", "SciPy lm", "SciPy trf", "singular successes"]
    show(f"Planted minima found, of {count} curves of each kind", ["curve", *header], rows)
