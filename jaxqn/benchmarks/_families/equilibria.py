"""Families for `complementarity`: classic problems from random starts, in random units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed


def _quadratics(x: Any, third: float, fourth: float, constant: float) -> Any:
    a, b, c, d = x
    rows = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + third * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + fourth * d - constant,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    return jnp.stack(rows)


def kojima_shindo(x: Array) -> Array:
    """It has two solutions, one of them degenerate."""
    return _quadratics(x, 10, 9, 9)


def josephy(x: Array) -> Array:
    return _quadratics(x, 3, 3, 1)


def cournot(x: Array) -> Array:
    """Five firms, each with its marginal cost less its marginal revenue."""
    unit_costs, powers = jnp.arange(10, 0, -2, x.dtype), jnp.linspace(1.2, 0.8, 5, dtype=x.dtype)
    price = (5000 / x.sum()) ** (1 / 1.1)
    return unit_costs + (x / 5) ** (1 / powers) - price * (1 - x / (1.1 * x.sum()))


def walras(x: Array) -> Array:
    """An activity that makes one good from two others. The first price is the numeraire."""
    level, second, third = x
    income = 5 * second + 3 * third
    return jnp.stack([second + third - 1, 5 - level - 0.1 * income / second, 3 - level])


def spatial_prices(x: Array) -> Array:
    """Shipments from two plants to three markets, with the prices of both."""
    flows, at_plants, at_markets = x[:6].reshape(2, 3), x[6:8], x[8:]
    costs = jnp.array([[0.225, 0.153, 0.162], [0.225, 0.162, 0.126]], x.dtype)
    demands = jnp.array([325, 300, 275], x.dtype) / (0.1 + at_markets) ** 0.5
    profits = at_plants[:, None] + costs - at_markets[None]
    spare = jnp.array([350, 600], x.dtype) - flows.sum(1)
    return jnp.concatenate([profits.ravel(), spare, flows.sum(0) - demands])


def triangular(x: Array) -> Array:
    """Murty's linear problem, on which pivoting methods take exponentially many steps."""
    return 2 * jnp.cumsum(x[::-1])[::-1] - x - 1


@functools.partial(jax.jit, static_argnums=0)
def _solve(f: Callable[..., Array], x0: Array, units: Array, rows: Array, args: Any) -> Any:
    def one(x0: Array, units: Array, rows: Array, args: Any) -> Any:
        sol = jaxqn.complementarity(lambda x: rows * f(x / units, *args), x0 * units)
        x = sol.x / units
        terms = jnp.abs(jax.jacfwd(f)(x, *args)) * x[None]
        return sol.success, x, f(x, *args), jnp.nansum(terms, axis=1)

    return jax.vmap(one)(x0, units, rows, args)


def _verdicts(
    f: Callable[..., Array], x0: Any, args: Any, has_answer: Any, random: Any, dtype: Any
) -> Verdicts:
    """Solve half of the problems in their own units, and half in units up to 10⁴ from those."""
    orders = 4 * (np.arange(len(x0)) % 4 > 1)[:, None]
    units, rows = 10 ** (orders * random.uniform(-1, 1, (2, *x0.shape)))
    success, x, value, terms = map(np.asarray, _solve(f, *typed((x0, units, rows, args), dtype)))
    violation = np.where(x == 0, np.minimum(value, 0), value)
    is_right = (np.abs(violation) <= eps(dtype) ** 0.5 * np.maximum(terms, 1e-3)) & (x >= 0)
    return Verdicts(has_answer, success, is_right.all(axis=1))


def _classic(f: Callable[[Array], Array], n: int) -> Callable[..., Verdicts]:
    def family(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
        x0 = random.uniform(0, 1, (count, n)) * log_uniform(random, 0, 2, (count, 1))
        return _verdicts(f, x0, (), np.ones(count, bool), random, dtype)

    family.__name__ = f.__name__
    return family


_SIZES = {kojima_shindo: 4, josephy: 4, cournot: 5, walras: 3, spatial_prices: 11, triangular: 12}
CLASSICS = [_classic(f, n) for f, n in _SIZES.items()]


def _linear(x: Array, matrix: Array, offset: Array) -> Array:
    return (matrix * x[None]).sum(1) + offset


def degenerate(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Monotone linear problems with entries at which both x and F vanish.

    In one of five, the last F is negative for all x, so there is no answer. A third start at zero.
    """
    factor, skew = random.normal(size=(2, count, 6, 6))
    matrix, kinds = factor @ factor.mT + skew - skew.mT, random.integers(3, size=(count, 6))
    x, f = random.uniform(0.1, 2, (2, count, 6)) * [kinds == 0, kinds == 1]
    offset, has_answer = f - (matrix * x[:, None]).sum(-1), np.arange(count) % 5 > 0
    matrix[~has_answer, -1], offset[~has_answer, -1] = -np.abs(matrix[~has_answer, -1]), -0.1
    x0 = random.uniform(0, 3, (count, 6)) * (np.arange(count) % 3 > 0)[:, None]
    return _verdicts(_linear, x0, (matrix, offset), has_answer, random, dtype)
