"""Families for `find_roots`. A success is a list that is not empty, and it must be exactly
right."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed

_FACTORS = 4


@jax.jit
@jax.vmap
def _search(lower: Array, upper: Array, centres: Array, is_real: Array) -> jaxqn.Roots:
    def f(x: Array) -> Array:
        t = (x - centres) / (upper - lower)
        return jnp.prod(jnp.where(is_real > 0, t, t**2 + 1e-3))

    return jaxqn.find_roots(f, (lower, upper), max_roots=2 * _FACTORS)


def products(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Products with none to four roots, in boxes up to 500 of their widths from the origin."""
    width = log_uniform(random, -3, 3, count)
    lower = width * random.choice([-1, 1], count) * log_uniform(random, -1, 2.7, count)
    places = np.cumsum(random.uniform(0.02, 0.24, (count, _FACTORS)), axis=1)
    centres, is_real = (
        typed(lower[:, None] + width[:, None] * places, dtype),
        random.random(places.shape) < 0.5,
    )
    roots = _search(*typed((lower, lower + width, centres, is_real), dtype))
    expected = np.sort(np.where(is_real, centres, np.nan), axis=1)
    tolerance = 4 * eps(dtype) ** 0.75 * (np.abs(lower) + width)[:, None]
    is_right = ~(np.abs(roots.x[:, :_FACTORS] - expected) > tolerance).any(axis=1)
    return Verdicts(
        is_real.any(axis=1), roots.count > 0, is_right & (roots.count == is_real.sum(axis=1))
    )
