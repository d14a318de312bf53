"""Iterations x -> g(x) from several fields, in NumPy. Each function returns g and a start."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logsumexp, softmax

Map = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]
Random = np.random.Generator


def lasso(random: Random, n: int = 400) -> Map:
    """Proximal gradient steps."""
    a = random.normal(size=(n // 2, n)) / (n // 2) ** 0.5
    b = a[:, : n // 12].sum(axis=1) + 0.01 * random.normal(size=n // 2)
    t = np.linalg.norm(a, 2) ** -2

    def g(x: np.ndarray) -> np.ndarray:
        z = x - t * a.T @ (a @ x - b)
        return np.sign(z) * np.maximum(np.abs(z) - 0.02 * t, 0)

    return g, np.zeros(n)


def projected_gradient(random: Random, n: int = 60) -> Map:
    """Nonnegative least squares."""
    a = random.normal(size=(2 * n, n)) * np.geomspace(0.1, 1, n)
    b, t = random.normal(size=2 * n), np.linalg.norm(a, 2) ** -2
    return lambda x: np.maximum(x - t * a.T @ (a @ x - b), 0), np.zeros(n)


def douglas_rachford(random: Random, n: int = 80) -> Map:
    """Basis pursuit. The map does not expand, and its fixed points are not isolated."""
    a = np.linalg.qr(random.normal(size=(n, n // 2)))[0].T
    b = a[:, : n // 10] @ random.normal(size=n // 10)

    def g(z: np.ndarray) -> np.ndarray:
        x = np.sign(z) * np.maximum(np.abs(z) - 0.5, 0)
        return z - x + (2 * x - z) - a.T @ (a @ (2 * x - z) - b)

    return g, np.zeros(n)


def value_iteration(random: Random, n: int = 500) -> Map:
    """Four actions, each with three successors, and a discount of 0.99."""
    successors, rewards = random.integers(n, size=(n, 4, 3)), random.uniform(size=(n, 4))
    chances = random.dirichlet(np.ones(3), (n, 4))
    return lambda v: (rewards + 0.99 * (chances * v[successors]).sum(2)).max(1), np.zeros(n)


def savings(random: Random, n: int = 100) -> Map:
    """The Bellman equation of a household with two incomes, on a grid of assets."""
    assets, incomes = np.linspace(0, 10, n), np.array([random.uniform(0.1, 0.5), 1])
    spent = 1.03 * assets[:, None] + incomes[:, None, None] - assets
    utility = np.where(spent > 0, np.log(np.abs(spent) + 1e-12), -1e9)
    chances = np.array([[0.7, 0.3], [0.1, 0.9]])

    def g(v: np.ndarray) -> np.ndarray:
        return (utility + 0.96 * (chances @ v.reshape(2, n))[:, None]).max(2).ravel()

    return g, np.zeros(2 * n)


def sinkhorn(random: Random, n: int = 60) -> Map:
    """Entropic transport between two sets of points, in logarithms."""
    x, y = random.uniform(size=(2, n, 2))
    gain = -((x[:, None] - y) ** 2).sum(2) / 0.01
    return lambda u: -logsumexp(gain - logsumexp(gain + u[:, None], 0), 1), np.zeros(n)


def jacobi(random: Random, side: int = 30) -> Map:
    """Sweeps for Bratu's problem on a square."""
    load = random.uniform(3, 6) / (side + 1) ** 2

    def g(u: np.ndarray) -> np.ndarray:
        p = np.pad(u.reshape(side, side), 1)
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return (around.ravel() + load * np.exp(u)) / 4

    return g, np.zeros(side**2)


def demand(random: Random, n: int = 25, spread: float = 1) -> Map:
    """The contraction of Berry, Levinsohn and Pakes, for the utilities behind market shares."""
    tastes = spread * random.normal(size=(200, 4)) @ random.normal(size=(4, n)) / 2

    def log_shares(utility: np.ndarray) -> np.ndarray:
        return np.log(softmax(np.pad(utility + tastes, ((0, 0), (0, 1))), 1)[:, :-1].mean(0))

    seen = log_shares(random.normal(size=n) - 2)
    return lambda d: d + seen - log_shares(d), seen - np.log(1 - np.exp(seen).sum())


def hard_demand(random: Random) -> Map:
    return demand(random, 250, 2)


def normal_mixture(random: Random) -> Map:
    """EM for the weights, means and variances of three normals. A negative one gives NaN."""
    data = random.normal(random.choice([-2, 0, 2.5], 600, p=[0.3, 0.3, 0.4]))[:, None]

    def g(x: np.ndarray) -> np.ndarray:
        weights, means, variances = x.reshape(3, 3)
        odds = softmax(
            np.log(weights / np.sqrt(variances)) - (data - means) ** 2 / variances / 2, 1
        )
        counts = odds.sum(0)
        means = (odds * data).sum(0) / counts
        return np.r_[counts / len(data), means, (odds * (data - means) ** 2).sum(0) / counts]

    return g, np.array([0.3, 0.4, 0.3, -1, 0.5, 1, 2, 2, 2])


def poisson_mixture(random: Random) -> Map:
    """EM for one weight and two means."""
    counts = np.bincount(random.poisson(random.choice([1.2, 2.7], 2000, p=[0.36, 0.64])))
    k = np.arange(len(counts))

    def g(x: np.ndarray) -> np.ndarray:
        first = counts * expit(np.log(x[0] / (1 - x[0])) + k * np.log(x[1] / x[2]) - x[1] + x[2])
        second = counts - first
        return np.array([first.sum() / 2000, first @ k / first.sum(), second @ k / second.sum()])

    return g, np.array([0.3, 1.0, 2.5]) * random.uniform(0.6, 1.4, 3)


def tomography(random: Random, n: int = 40) -> Map:
    """EM for the sources of Poisson counts. Some tend to zero, where any one could stay."""
    views = random.uniform(size=(3 * n // 2, n)) ** 4
    counts = random.poisson(views @ np.maximum(random.uniform(-8, 20, n), 0))
    return lambda x: x * (views.T @ (counts / (views @ x))) / views.sum(0), np.ones(n)


def h_equation(random: Random, n: int = 200) -> Map:
    """Chandrasekhar's, with a second fixed point near the physical one."""
    mu = (np.arange(n) + 0.5) / n
    kernel = (1 - 10 ** random.uniform(-4.5, -3.5)) / (2 * n) * mu[:, None] / (mu[:, None] + mu)
    return lambda h: 1 / (1 - kernel @ h), np.ones(n)


def tanh_layer(random: Random, n: int = 256) -> Map:
    weights, bias = random.normal(0, 1.3 / n**0.5, (n, n)), random.normal(size=n)
    return lambda z: np.tanh(weights @ z + bias), np.zeros(n)


def self_consistent_field(random: Random, n: int = 24) -> Map:
    """The density of a disordered chain, mixed in by a fifth."""
    chain = np.diag(random.normal(size=n)) - np.eye(n, k=1) - np.eye(n, k=-1)
    repulsion = 2 / (1 + np.abs(np.arange(n)[:, None] - np.arange(n)))

    def g(density: np.ndarray) -> np.ndarray:
        orbitals = np.linalg.eigh(chain + np.diag(repulsion @ density))[1][:, : n // 2]
        return 0.8 * density + 0.2 * (orbitals**2).sum(1)

    return g, np.full(n, 0.5)


def mean_field(random: Random, n: int = 100) -> Map:
    """A magnet just below its critical point. The start is near the fixed point that repels."""
    links = random.uniform(size=(n, n)) ** 8
    links = 1.02 * (links + links.T) / np.linalg.norm(links + links.T, 2)
    return lambda m: np.tanh(links @ m), random.uniform(0, 0.05, n)


def page_rank(random: Random, n: int = 1000) -> Map:
    """Links lead to near pages, so rank spreads slowly."""
    targets = (np.arange(n)[:, None] + random.integers(-20, 30, (n, 3))) % n

    def g(rank: np.ndarray) -> np.ndarray:
        return 0.01 + 0.99 * np.bincount(targets.ravel(), np.repeat(rank / 3, 3), n)

    return g, np.ones(n)


MAPS: dict[str, Callable[[Random], Map]] = {
    build.__name__.replace("_", " "): build
    for build in (
        lasso,
        projected_gradient,
        douglas_rachford,
        value_iteration,
        savings,
        sinkhorn,
        jacobi,
        demand,
        hard_demand,
        normal_mixture,
        poisson_mixture,
        tomography,
        h_equation,
        tanh_layer,
        self_consistent_field,
        mean_field,
        page_rank,
    )
}
