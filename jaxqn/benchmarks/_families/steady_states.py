"""Families for `steady_state`. A success must be at the right x, with the totals of the start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed

# The default `accuracy`, to which totals are kept. In the stiffest systems, rounding errors in f
# itself add up to three times that.
_ACCURACY = 1e-3


@functools.partial(jax.jit, static_argnums=(0, 3))
def _solve(f: Callable[..., Array], x0: Array, args: Any, stable: bool = True) -> jaxqn.Solution:
    return jax.vmap(functools.partial(jaxqn.steady_state, f, stable=stable))(x0, args)


def _modification_cycle(x: Array, rates: Array) -> Array:
    """Two enzymes turn a substrate into a product and back, each by way of a complex."""
    substrate, product, first, second, first_complex, second_complex = x
    binds = rates[0] * substrate * first - rates[1] * first_complex
    binds_back = rates[2] * product * second - rates[3] * second_complex
    made, unmade = rates[4] * first_complex, rates[5] * second_complex
    enzymes = made - binds, unmade - binds_back
    return jnp.stack([unmade - binds, made - binds_back, *enzymes, -enzymes[0], -enzymes[1]])


_CYCLE_TOTALS = np.array([[1, 1, 0, 0, 1, 1], [0, 0, 1, 0, 1, 0], [0, 0, 0, 1, 0, 1]])


def enzyme_cycles(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Stiff cycles with three totals, of which the enzymes' are down to 10⁻⁵ of the substrate's."""
    x0 = np.zeros((count, 6))
    x0[:, 0], x0[:, 2:4] = 1, log_uniform(random, -5, 0, (count, 2))
    x0, rates = typed((x0, log_uniform(random, 1, 3.5, (count, 6))), dtype)
    sol = _solve(_modification_cycle, x0, (rates,))
    x = np.asarray(sol.x, float)
    keeps_totals = np.abs(x @ _CYCLE_TOTALS.T / (x0 @ _CYCLE_TOTALS.T) - 1) <= 3 * _ACCURACY
    net, turnover = (
        rates[:, 4] * x[:, 4] - rates[:, 5] * x[:, 5],
        (rates[:, [1, 3]] + rates[:, 4:]) * x[:, 4:],
    )
    balances = np.abs(net) <= eps(dtype) ** 0.5 * turnover.sum(axis=1)
    return Verdicts(np.ones(count, bool), sol.success, keeps_totals.all(axis=1) & balances)


def _fed_pair(x: Array, leak: Array, ratio: Array) -> Array:
    exchange = ratio * x[0] - x[1]
    return jnp.stack([1 - leak * x[0] - exchange, exchange])


def fed_pairs(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Two states in quick exchange, with an inflow and a slow leak. A quarter have no leak."""
    has_answer = np.arange(count) % 4 > 0
    leak, ratio = log_uniform(random, -2.5, 0, count) * has_answer, log_uniform(random, 0, 2, count)
    sol = _solve(_fed_pair, np.ones((count, 2), dtype), typed((leak, ratio), dtype))
    error = np.abs(sol.x * leak[:, None] / np.stack([np.ones(count), ratio], axis=1) - 1).max(
        axis=1
    )
    return Verdicts(has_answer, sol.success, error <= max(eps(dtype) ** 0.5, 16 * eps(dtype) * 1e4))


def _brusselator(x: Array, a: Array, b: Array) -> Array:
    """The Brusselator, with a third state that makes the sum of all three constant."""
    u, v, _ = x
    change = a - (b + 1) * u + u**2 * v, b * u - u**2 * v
    return jnp.stack([*change, u - a])


def oscillators(
    random: np.random.Generator, count: int, dtype: Any, stable: bool = True
) -> Verdicts:
    """Brusselators on either side of their Hopf bifurcation, at b = 1 + a²."""
    a, attracts = random.uniform(0.5, 2, count), np.arange(count) % 2 == 0
    b = (1 + a**2) * np.where(
        attracts, random.uniform(0.2, 0.8, count), random.uniform(1.2, 2, count)
    )
    x0 = random.uniform(0.5, 3, (count, 3))
    sol = _solve(_brusselator, typed(x0, dtype), typed((a, b), dtype), stable)
    expected = np.stack([a, b / a, x0.sum(axis=1) - a - b / a], axis=1)
    is_right = np.abs(sol.x - expected).max(axis=1) <= _ACCURACY * x0.sum(axis=1)
    return Verdicts(attracts | (not stable), sol.success, is_right)


def repelling_states(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """The same with `stable=False`."""
    return oscillators(random, count, dtype, stable=False)
