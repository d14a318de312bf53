"""Families with a singular or rough Jacobian, with roots and without. Each has three unknowns.

All kinds of a table are branches of one function, so that a setting is compiled only once.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed
from jaxqn.benchmarks._table import show

Random = np.random.Generator


class Kind(NamedTuple):
    """Random systems f(x, A, b) = 0, for a matrix A and a vector b.

    Attributes:
        draw: Maps a generator, a count and the digits of the dtype to x₀, A and b.
    """

    f: Callable[[Array, Array, Array], Array]
    draw: Callable[[Random, int, float], tuple[Any, Any, Any]]
    has_root: bool


def _normal(random: Random, count: int) -> np.ndarray:
    return random.normal(size=(count, 3))


def _regular(random: Random, count: int) -> np.ndarray:
    return random.normal(size=(count, 3, 3)) / 2 + 2 * np.eye(3)


def _near_or_zero(random: Random, count: int) -> np.ndarray:
    return 2 * _normal(random, count) * random.integers(2, size=(count, 1))


def _network(x: Array, a: Array, inflow: Array) -> Array:
    """Three nodes with nonlinear links and no ground. The inflows must sum to zero."""
    drop = x - jnp.roll(x, 1)
    flow = a[0] * (drop + 0.1 * drop**3)
    return flow - jnp.roll(flow, -1) - inflow


def _draw_network(random: Random, count: int, digits: float, *, net: float) -> Any:
    inflow = _normal(random, count)
    inflow += net * random.uniform(0.3, 1, (count, 1)) - inflow.mean(axis=1, keepdims=True)
    level = log_uniform(random, 0, digits if net else 1, (count, 1))
    return level + _near_or_zero(random, count) / 4, random.uniform(1, 9, (count, 3, 3)), inflow


def _beside_large(x: Array, a: Array, b: Array) -> Array:
    u = x[0] + a[0, 0] * x[1]
    return jnp.array([u - b[0], a[0, 1] * (u - b[1]), x[2] - x[0] / 2 - b[2]])


def _draw_beside_large(random: Random, count: int, digits: float, *, gap: float) -> Any:
    first, large = random.normal(size=count), log_uniform(random, 0, digits if gap else 2, count)
    b = np.c_[first, first + gap, large]
    return _near_or_zero(random, count), log_uniform(random, -1, 0.3, (count, 3, 3)), b


def _dependent(x: Array, a: Array, b: Array) -> Array:
    """The third equation is a combination of the others, which varies with x, plus a constant."""
    u = a[:2] @ x - b[:2]
    u += 0.1 * u**3
    return jnp.append(u, a[2, 0] * u[0] + (2 + jnp.sin(a[2, 1] * u[0])) * u[1] + b[2])


def _draw_dependent(random: Random, count: int, digits: float, *, gap: float) -> Any:
    b = np.c_[random.normal(size=(count, 2)), gap * log_uniform(random, -1, 1, count)]
    return _near_or_zero(random, count), _regular(random, count), b


def _mixed(last: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Return a system whose last equation is `last`(u, gap), but for a share of the first."""

    def f(x: Array, a: Array, b: Array) -> Array:
        v = a @ (x - b.at[2].set(1))
        return v.at[2].set(last(v[2], b[2]) + v[0] / 2)

    return f


def _draw_gap(random: Random, count: int, digits: float) -> Any:
    least = max(1.5 - digits / 2, -6)  # A smaller jump is within the tolerance.
    b = np.c_[random.normal(size=(count, 2)), log_uniform(random, least, 0, count)]
    x0 = np.c_[b[:, :2], np.ones(count)]
    x0 += log_uniform(random, -3, 0, (count, 1)) * _normal(random, count)
    return x0, _regular(random, count), b


def _draw_anywhere(random: Random, count: int, digits: float) -> Any:
    return _normal(random, count), _regular(random, count), _normal(random, count)


def _sphere(x: Array, a: Array, b: Array) -> Array:
    """Two equations with the same sphere of roots, and a plane through its centre."""
    gap = x @ x - 1 - b[0] ** 2
    return jnp.array([gap, (2 + jnp.sin(x[0])) * gap, a[0] @ x])


def _cubic(x: Array, a: Array, root: Array) -> Array:
    return a @ x - a @ root + 0.1 * (x**3 - root**3)


def _draw_near_root(random: Random, count: int, digits: float) -> Any:
    root = _normal(random, count)
    error = log_uniform(random, -digits, -1, (count, 1)) * _normal(random, count)
    return root * (1 + error), _regular(random, count), root


def _linear(x: Array, a: Array, b: Array) -> Array:
    return a @ x - b


def _with_eigenvalues(random: Random, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis = np.linalg.qr(random.normal(size=(len(values), 3, 3)))[0]
    return basis * values[:, None] @ basis.mT, basis


def _draw_ill_conditioned(random: Random, count: int, digits: float) -> Any:
    values = random.uniform(0.2, 0.9, (count, 3))
    values[:, 0] = log_uniform(random, -digits / 2, -1, count)
    return (
        _near_or_zero(random, count),
        _with_eigenvalues(random, values)[0],
        _normal(random, count),
    )


SYSTEMS = {
    "net inflow": Kind(_network, functools.partial(_draw_network, net=1), False),
    "beside a large equation": Kind(
        _beside_large, functools.partial(_draw_beside_large, gap=1), False
    ),
    "dependent and in conflict": Kind(_dependent, functools.partial(_draw_dependent, gap=1), False),
    "wave": Kind(_mixed(lambda u, gap: jnp.cos(u) - 1 - gap), _draw_gap, False),
    "cusp": Kind(_mixed(lambda u, gap: jnp.abs(u) ** (2 / 3) + gap), _draw_gap, False),
    "jump": Kind(_mixed(lambda u, gap: u + jnp.where(u > 0, gap, -gap)), _draw_gap, False),
    "balanced network": Kind(_network, functools.partial(_draw_network, net=0), True),
    "repeated equation": Kind(_beside_large, functools.partial(_draw_beside_large, gap=0), True),
    "dependent": Kind(_dependent, functools.partial(_draw_dependent, gap=0), True),
    "sphere": Kind(_sphere, _draw_anywhere, True),
    "double root": Kind(_mixed(lambda u, _: u**2), _draw_anywhere, True),
    "start at a root": Kind(_cubic, _draw_near_root, True),
    "ill-conditioned": Kind(_linear, _draw_ill_conditioned, True),
}


def _draw_values(random: Random, count: int, digits: float, *, discounted: bool) -> Any:
    """Value iteration on a Markov chain. Eighths keep its rows' sums exact."""
    chain = (1 + random.multinomial(5, np.ones(3) / 3, (count, 3))) / 8
    discount = 1 - discounted * log_uniform(random, -digits / 2, -1, (count, 1, 1))
    return np.zeros((count, 3)), np.eye(3) - discount * chain, random.uniform(1, 9, (count, 3))


def _along_sine(x: Array, a: Array, b: Array) -> Array:
    return jnp.array([-b[0], b[1] * (x[1] - b[2] * jnp.sin(x[0])), x[2] - a[0, 1]])


def _draw_along_sine(random: Random, count: int, digits: float) -> Any:
    b = random.uniform([1, 0.3, 0.1], [3, 1, 1], (count, 3))
    return _near_or_zero(random, count), _regular(random, count), b


def _draw_imbalance(random: Random, count: int, digits: float, *, net: float) -> Any:
    inflow = _normal(random, count)
    inflow += net * log_uniform(random, -3.5, 0, (count, 1)) - inflow.mean(axis=1, keepdims=True)
    return _near_or_zero(random, count), random.uniform(0.05, 0.3, (count, 3, 3)), inflow


def _diffusion(x: Array, a: Array, inflow: Array) -> Array:
    flow = a[0] * (x - jnp.roll(x, 1))
    return flow - jnp.roll(flow, -1) - inflow


def _draw_beside_repeller(random: Random, count: int, digits: float) -> Any:
    values = np.c_[-log_uniform(random, -2, -0.7, count), random.uniform(0.2, 0.9, (count, 2))]
    x0 = log_uniform(random, -12, -1, (count, 1)) * _normal(random, count)
    return x0, _with_eigenvalues(random, values)[0], np.zeros((count, 3))


# These are residuals x − g(x) of iterations.
ITERATIONS = {
    "undiscounted values": Kind(_linear, functools.partial(_draw_values, discounted=False), False),
    "drift along a sine": Kind(_along_sine, _draw_along_sine, False),
    "slow drift": Kind(_diffusion, functools.partial(_draw_imbalance, net=1), False),
    "discounted values": Kind(_linear, functools.partial(_draw_values, discounted=True), True),
    "balanced diffusion": Kind(_diffusion, functools.partial(_draw_imbalance, net=0), True),
    "beside a repeller": Kind(_cubic, _draw_beside_repeller, True),
}
_BRANCHES = list(dict.fromkeys(kind.f for kind in (*SYSTEMS.values(), *ITERATIONS.values())))


def _residual(x: Array, branch: Array, a: Array, b: Array) -> Array:
    return jax.lax.switch(branch, _BRANCHES, x, a, b)


def _map(x: Array, *args: Array) -> Array:
    return x - _residual(x, *args)


@functools.cache
def _solver(iterates: bool, **options: Any) -> Callable[..., jaxqn.Solution]:
    solve, f = (jaxqn.fixed_point, _map) if iterates else (jaxqn.solve, _residual)

    def solve_all(x0: Array, branch: Array, *data: Array) -> jaxqn.Solution:
        return jax.lax.map(lambda r: solve(f, r[0], (branch, *r[1:]), **options), (x0, *data))

    return jax.jit(solve_all)


def solve_kind(name: str, random: Random, count: int, dtype: Any, **options: Any) -> jaxqn.Solution:
    """Solve `count` systems of a kind in `SYSTEMS`, or iterate those of one in `ITERATIONS`."""
    kind = (SYSTEMS | ITERATIONS)[name]
    x0, a, b = typed(kind.draw(random, count, -np.log10(eps(dtype))), dtype)
    return _solver(name in ITERATIONS, **options)(x0, _BRANCHES.index(kind.f), a, b)


def verdicts(name: str, random: Random, count: int, dtype: Any, **options: Any) -> Verdicts:
    """A success on a system with a root is right if F is small on the scale of its data."""
    sol = solve_kind(name, random, count, dtype, **options)
    sizes = np.abs(sol.x).max(axis=1).clip(1, eps(dtype) ** -0.5)
    is_right = np.abs(sol.residual).max(axis=1) <= eps(dtype) ** 0.5 * sizes
    return Verdicts((SYSTEMS | ITERATIONS)[name].has_root, sol.success, is_right)


SETTINGS: dict[str, dict[str, Any]] = {
    "autodiff": {},
    "differences": {"jacobian": "finite-difference"},
    "limited memory": {"limited_memory": True},
}


def singular_verdicts(solves: int) -> None:
    rows, count = [], max(solves // 1000, 20)
    for name, (setting, options) in itertools.product(SYSTEMS | ITERATIONS, SETTINGS.items()):
        counts = [
            verdicts(name, np.random.default_rng(0), count, dtype, **options).counts()
            for dtype in (np.float64, np.float32)
        ]
        rows.append([name, setting, *(f"{counts[0][k]} / {counts[1][k]}" for k in counts[0])])
    show(
        "Verdicts at a singular Jacobian, in float64 / float32",
        ["kind", "setting", *counts[0]],
        rows,
    )
