"""Large sparse systems. Each F takes NumPy or JAX arrays."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.spatial
import scipy.special


@dataclasses.dataclass(frozen=True)
class SparseSystem:
    """The `pattern` of the Jacobian is for the peer. jaxqn has to detect it."""

    f: Callable[[Any], Any]
    x0: np.ndarray
    pattern: Any


def _diagonals(n: int, *offsets: int) -> Any:
    return sum(scipy.sparse.eye_array(n, k=offset) for offset in offsets)


def _grid(side: int, *offsets: int) -> Any:
    line = _diagonals(side, *offsets)
    return scipy.sparse.kronsum(line, line)


def _five_point(xp: Any, u: Any) -> Any:
    p = xp.pad(u, 1)
    return 4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]


def bratu_1d(n: int) -> SparseSystem:
    def f(u: Any) -> Any:
        xp = u.__array_namespace__()
        p = xp.pad(u, 1)
        return 2 * u - p[:-2] - p[2:] - 3 * xp.exp(u) / (n + 1) ** 2

    return SparseSystem(f, np.zeros(n), _diagonals(n, -1, 0, 1))


def bratu_2d(n: int) -> SparseSystem:
    side = math.isqrt(n)

    def f(u: Any) -> Any:
        xp = u.__array_namespace__()
        return _five_point(xp, u) - 6 * xp.exp(u) / (side + 1) ** 2

    return SparseSystem(f, np.zeros((side, side)), _grid(side, -1, 0, 1))


def brusselator(n: int) -> SparseSystem:
    side = math.isqrt(n // 2)
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    diffusion, source = 10 * (side - 1) ** 2, 5.0 * ((x - 0.3) ** 2 + (y - 0.6) ** 2 <= 0.01)

    def f(w: Any) -> Any:
        xp, (u, v) = w.__array_namespace__(), w
        spread = sum(xp.roll(w, shift, axis) for shift in (1, -1) for axis in (1, 2)) - 4 * w
        reaction = [1 + u * u * v - 4.4 * u + source, 3.4 * u - u * u * v]
        return diffusion * spread + xp.stack(reaction)

    grid, same = _grid(side, 1 - side, -1, 0, 1, side - 1), _diagonals(side**2, 0)
    start = np.stack([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5])
    return SparseSystem(f, start, scipy.sparse.block_array([[grid, same], [same, grid]]))


def cavity(n: int, reynolds: float = 400) -> SparseSystem:
    """The stream function and the vorticity under a moving lid, with Thom's rule at the walls."""
    side = math.isqrt(n // 2)
    h = 1 / (side + 1)

    def f(fields: Any) -> Any:
        xp, (psi, omega) = fields.__array_namespace__(), fields
        wall, p = -2 * psi / h**2, xp.pad(psi, 1)
        along_x = xp.concatenate([wall[:1], omega, wall[-1:]])
        along_y = xp.concatenate([wall[:, :1], omega, wall[:, -1:] - 2 / h], axis=1)
        east, west, north, south = along_x[2:], along_x[:-2], along_y[:, 2:], along_y[:, :-2]
        carried = (p[1:-1, 2:] - p[1:-1, :-2]) * (east - west)
        carried -= (p[2:, 1:-1] - p[:-2, 1:-1]) * (north - south)
        diffused = 4 * omega - east - west - north - south
        return xp.stack([_five_point(xp, psi) - h**2 * omega, diffused + reynolds / 4 * carried])

    grid, same = _grid(side, -1, 0, 1), _diagonals(side**2, 0)
    beside_wall = np.pad(np.zeros((side - 2, side - 2)), 1, constant_values=1).ravel()
    transport = _grid(side, -1, 1) + scipy.sparse.diags_array(beside_wall)
    pattern = scipy.sparse.block_array([[grid, same], [transport, grid]])
    return SparseSystem(f, np.zeros((2, side, side)), pattern)


def bus_engines(n: int) -> SparseSystem:
    """The Bellman equation of Rust's replacement model. Every state can return to the first."""
    costs, beta = -0.429 * np.arange(n) / n, 0.9999

    def f(v: Any) -> Any:
        xp = v.__array_namespace__()
        w = xp.pad(xp.logaddexp(costs + beta * v, -11.7 + beta * v[0]), (0, 2), mode="edge")
        return v - (0.349 * w[:-2] + 0.639 * w[1:-1] + 0.012 * w[2:])

    first = scipy.sparse.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n))
    return SparseSystem(f, np.zeros(n), _diagonals(n, 0, 1, 2) + first)


def volatilities(n: int) -> SparseSystem:
    """The implied volatilities of calls on a spot of 1, with no interest."""
    low, high = np.array([[0.7, 0.1, 0.15], [1.3, 2, 0.6]])[..., None]
    strikes, years, true = np.random.default_rng(0).uniform(low, high, (3, n))

    def price(volatility: Any) -> Any:
        ndtr = (scipy if isinstance(volatility, np.ndarray) else jax.scipy).special.ndtr
        spread = volatility * np.sqrt(years)
        d = -np.log(strikes) / spread + spread / 2
        return ndtr(d) - strikes * ndtr(d - spread)

    prices = price(true)
    return SparseSystem(
        lambda volatility: price(volatility) - prices, np.full(n, 0.3), _diagonals(n, 0)
    )


def _network(edges: np.ndarray, n: int) -> SparseSystem:
    """Potentials in a network of nonlinear resistors, numbered at random, with a weak ground."""
    random = np.random.default_rng(1)
    tails, heads = random.permutation(n)[edges]
    conductances, loads = 10 ** random.uniform(-1, 1, len(tails)), random.normal(size=n)

    def f(v: Any) -> Any:
        drops = v[tails] - v[heads]
        flows, rest = conductances * (drops + 0.1 * drops**3), 1e-3 * v - loads
        if isinstance(v, np.ndarray):
            return rest + np.bincount(tails, flows, n) - np.bincount(heads, flows, n)
        return rest.at[tails].add(flows).at[heads].add(-flows)

    links = scipy.sparse.coo_array((conductances, (tails, heads)), (n, n))
    return SparseSystem(f, np.zeros(n), links + links.T + _diagonals(n, 0))


def planar_network(n: int) -> SparseSystem:
    """Random points in a square, each joined to its three nearest."""
    points = np.random.default_rng(0).random((n, 2))
    nearest = scipy.spatial.KDTree(points).query(points, 4)[1]
    return _network(np.stack([np.repeat(np.arange(n), 3), nearest[:, 1:].ravel()]), n)


def radial_network(n: int) -> SparseSystem:
    """A random tree, with a loop for every hundredth node."""
    random, nodes = np.random.default_rng(0), np.arange(1, n)
    tree = np.stack([nodes, random.integers(nodes)])
    return _network(np.hstack([tree, random.integers(n, size=(2, n // 100))]), n)


# Each with its number of unknowns.
SYSTEMS: dict[str, tuple[Callable[[int], SparseSystem], int]] = {
    "bratu-1d": (bratu_1d, 2000),
    "bratu-1d-fine": (bratu_1d, 100_000),
    "bratu-2d": (bratu_2d, 140**2),
    "bratu-2d-fine": (bratu_2d, 316**2),
    "brusselator": (brusselator, 2 * 32**2),
    "cavity": (cavity, 2 * 63**2),
    "bus-engines": (bus_engines, 2000),
    "volatilities": (volatilities, 10_000),
    "planar-network": (planar_network, 20_000),
    "radial-network": (radial_network, 20_000),
}
