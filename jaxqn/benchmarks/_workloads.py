"""The systems that are timed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from jaxqn import problems


@dataclasses.dataclass(frozen=True)
class Workload:
    """One system or a batch, f(x, own, shared) = 0.

    Attributes:
        own: The parameters of each system, which lead with the batch axis if `batched`.
        sign: x - sign * F(x) is the map given to fixed-point solvers.
        bracket: For scalar equations, ends between which every root lies.
    """

    f: Callable[[Any, Any, Any], Any]
    x0: Any
    own: Any = None
    shared: Any = None
    batched: bool = False
    sign: int = 1
    preconditioner: Callable[[Any], Any] | None = None
    bracket: tuple[float, float] | None = None


_TRIDIAGONAL = problems.get("broyden_tridiagonal").f


def small(n: int = 10) -> Workload:
    return Workload(lambda x, own, shared: _TRIDIAGONAL(x), -jnp.ones(n))


def scalar(size: int = 100_000) -> Workload:
    """Kepler's equation, for a mean anomaly and an eccentricity."""
    orbits = jnp.asarray(np.random.default_rng(0).uniform(0, [6.28, 0.8], (size, 2)))

    def kepler(e: Array, own: Array, shared: None) -> Array:
        return e - own[1] * jnp.sin(e) - own[0]

    return Workload(kepler, orbits[:, 0], orbits, batched=True, bracket=(0.0, 2 * np.pi))


def colebrook(size: int = 100_000) -> Workload:
    """The friction factor of a pipe, as x = 1 / sqrt(f), for a Reynolds number and a roughness."""
    pipes = jnp.asarray(10 ** np.random.default_rng(0).uniform([3.6, -6], [8, -1.3], (size, 2)))

    def gap(x: Array, own: Array, shared: None) -> Array:
        return x + 2 * jnp.log10(own[1] / 3.7 + 2.51 * x / own[0])

    return Workload(gap, jnp.full(size, 7.0), pipes, batched=True, bracket=(1.0, 20.0))


def circle_and_hyperbola(x: Any, radius: Any) -> Any:
    return jnp.array([x[0] ** 2 + x[1] ** 2 - radius**2, x[0] * x[1] - 1])


def pair(size: int = 100_000) -> Workload:
    return Workload(
        lambda x, radius, shared: circle_and_hyperbola(x, radius),
        jnp.tile(jnp.array([2.0, 0.3]), (size, 1)),
        jnp.asarray(np.random.default_rng(0).uniform(2, 3, size)),
        batched=True,
    )


def robertson_step(y: Array, old: Array, step: Any) -> Array:
    """The residual of a backward Euler `step` from `old`, for Robertson's three reactions."""
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return y - old - step * jnp.array([-slow, slow - fast, fast])


def stiff(size: int = 64_000) -> Workload:
    """One step of length 1 from random mixtures."""
    low, high = [0.5, 1e-6, 0.01], [1, 3e-5, 0.5]
    mixtures = jnp.asarray(np.random.default_rng(0).uniform(low, high, (size, 3)))
    return Workload(robertson_step, mixtures, mixtures, 1.0, batched=True)


def batch(size: int = 10_000, n: int = 8) -> Workload:
    offsets = jnp.asarray(np.random.default_rng(0).uniform(-0.3, 0.3, (size, n)))
    return Workload(
        lambda x, offset, shared: _TRIDIAGONAL(x) + offset,
        -jnp.ones((size, n)),
        offsets,
        batched=True,
    )


def indexed(size: int = 10_000) -> Workload:
    """The systems of `batch`, assembled by indexed updates."""

    def assembled(x: Array, offset: Array, shared: None) -> Array:
        return ((3 - 2 * x) * x + 1 + offset).at[1:].add(-x[:-1]).at[:-1].add(-2 * x[1:])

    return dataclasses.replace(batch(size), f=assembled)


def ragged(size: int = 10_000) -> Workload:
    """With offsets of -10, the sum of the equations is negative for every x."""
    easy = batch(size)
    rootless = np.random.default_rng(1).choice(size, size // 100, replace=False)
    return dataclasses.replace(easy, own=easy.own.at[rootless].set(-10.0))


def dense(n: int = 1000) -> Workload:
    mu = (np.arange(n) + 0.5) / n
    kernel = jnp.asarray(0.99 / (2 * n) * mu[:, None] / (mu[:, None] + mu))
    return Workload(lambda x, own, kernel: x - 1 / (1 - kernel @ x), jnp.ones(n), shared=kernel)


def expensive(n: int = 64) -> Workload:
    """The periodic orbit of a forced ring, by shooting with 500 Runge-Kutta steps."""
    phases, h = 2 * np.pi * np.arange(n) / n, 2 * np.pi / 500

    def rate(t: Array, u: Array) -> Array:
        coupling = 0.5 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))
        return coupling - 0.05 * u - 0.1 * u**3 + jnp.cos(t + phases) + 0.02

    def advance(u: Array, t: Array) -> tuple[Array, None]:
        k1 = rate(t, u)
        k2 = rate(t + h / 2, u + h / 2 * k1)
        k3 = rate(t + h / 2, u + h / 2 * k2)
        k4 = rate(t + h, u + h * k3)
        return u + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    def gap(u: Array, own: None, shared: None) -> Array:
        return jax.lax.scan(advance, u, h * jnp.arange(500))[0] - u

    return Workload(gap, jnp.zeros(n), sign=-1)


def equilibrium(size: int = 128, n: int = 256) -> Workload:
    random = np.random.default_rng(0)
    weights = jnp.asarray(random.normal(0, 0.9 / math.sqrt(n), (n, n)))
    return Workload(
        lambda x, b, weights: x - jnp.tanh(weights @ x + b),
        jnp.zeros((size, n)),
        jnp.asarray(random.normal(size=(size, n))),
        weights,
        batched=True,
    )


def network(layers: int = 24, n: int = 64) -> Workload:
    """A fixed point of dense layers, each with a layer norm and GELU. It is slow to compile."""
    random = np.random.default_rng(0)
    weights = [jnp.asarray(random.normal(0, n**-0.5, (n, n))) for _ in range(layers)]
    biases = [jnp.asarray(random.normal(size=n)) for _ in range(layers)]

    def gap(x: Array, own: None, shared: Any) -> Array:
        h = x
        for w, b in zip(*shared, strict=True):
            h = w @ h + b
            h = jax.nn.gelu((h - h.mean()) / jnp.sqrt(h.var() + 1e-5))
        return x - h

    return Workload(gap, jnp.zeros(n), shared=(weights, biases))


def large(side: int = 1000) -> Workload:
    """2-D Bratu with a fast Poisson solve. Both functions take NumPy arrays too, for SciPy."""
    modes = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))

    def bratu(u: Any, own: None, shared: None) -> Any:
        xp = u.__array_namespace__()
        p = xp.pad(u, 1)
        neighbours = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
        return 4 * u - neighbours - 6 * xp.exp(u) / (side + 1) ** 2

    def poisson(v: Any) -> Any:
        if isinstance(v, np.ndarray):
            return scipy.fft.idstn(scipy.fft.dstn(v, 1) / (modes[:, None] + modes), 1)
        spectrum = _sine_transform(_sine_transform(v)) / (jnp.asarray(modes)[:, None] + modes)
        return _sine_transform(_sine_transform(spectrum)) * (2 / (side + 1)) ** 2

    return Workload(bratu, jnp.zeros((side, side)), preconditioner=poisson)


def _sine_transform(v: Array) -> Array:
    """Transform the rows, and transpose."""
    n = v.shape[1]
    return -jnp.fft.rfft(jnp.pad(v, ((0, 0), (1, n + 1))))[:, 1 : n + 1].imag.T


class Peaks(NamedTuple):
    """Fits of `f(x, y)` from `x0`, to the rows y of `data`."""

    f: Callable[[Any, Any], Array]
    x0: Array
    data: Array
    is_solved: Callable[[Array], Array]


def peaks(size: int) -> Peaks:
    """A peak on 50 points. A fit counts as solved if it is as good as the truth."""
    t, random = jnp.linspace(-5, 5, 50), np.random.default_rng(0)

    def peak(x: Any, y: Any) -> Array:
        return x[0] * jnp.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + x[3] - y

    truth = random.uniform([0.8, -0.7, 0.7, -0.2], [2, 0.7, 1.4, 0.2], (size, 4))
    data = jax.vmap(peak)(truth, 0.05 * random.normal(size=(size, t.size)))
    cost = jax.vmap(lambda x, y: jnp.sum(peak(x, y) ** 2))
    return Peaks(
        peak, jnp.array([1.0, 0, 1, 0]), data, lambda x: cost(x, data) <= cost(truth, data)
    )


_TIMED: tuple[Callable[..., Workload], ...] = (small, dense, expensive, large)
_TIMED += (scalar, colebrook, pair, batch, indexed, ragged, equilibrium)
WORKLOADS = {build.__name__: build for build in _TIMED}
