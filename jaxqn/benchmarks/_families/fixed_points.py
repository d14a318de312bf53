"""Families for `fixed_point`, with six unknowns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed

_SIZE = 6


@functools.partial(jax.jit, static_argnums=0)
def _solve(g: Callable[..., Array], x0: Array, args: Any) -> jaxqn.Solution:
    return jax.vmap(functools.partial(jaxqn.fixed_point, g))(x0, args)


def _kinked(x: Any, matrix: Any, root: Any) -> Any:
    return root + (matrix * (x - root).clip(0)[..., None, :]).sum(-1)


def kinks(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """r + A max(x − r, 0), a slow contraction whose fixed point lies on a kink in every entry."""
    rotation = np.linalg.qr(random.normal(size=(count, _SIZE, _SIZE)))[0]
    rates = 1 - log_uniform(random, -4, 0, (count, 1, _SIZE))
    root, x0 = random.normal(size=(2, count, _SIZE))
    args = typed((rotation * rates @ rotation.mT, root), dtype)
    sol = _solve(_kinked, typed(3 * x0, dtype), args)
    x = np.asarray(sol.x, np.longdouble)
    residual = np.abs(x - _kinked(x, *typed(args, np.longdouble))).max(axis=1)
    # The default tolerance is 2ε^¾ of the terms, which are a few times the largest entry.
    is_right = residual <= 16 * eps(dtype) ** 0.75 * np.abs(x).max(axis=1)
    return Verdicts(np.ones(count, bool), sol.success, is_right)


def _drifting(x: Array, pace: Array, offset: Array) -> Array:
    return x + pace * (offset + jnp.sin(x))


def drifts(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """x + c (b + sin x). Half have b > 1, and drift until the step is lost in rounding."""
    has_answer = np.arange(count) % 2 == 0
    offset = np.where(has_answer, random.uniform(0, 0.9, count), random.uniform(1.05, 2, count))
    args = typed((log_uniform(random, -2, 0, count), offset), dtype)
    sol = _solve(_drifting, typed(random.normal(size=(count, _SIZE)), dtype), args)
    x = np.asarray(sol.x, float)
    is_right = (
        np.abs(offset[:, None] + np.sin(x))
        <= eps(dtype) ** 0.5 * np.abs(x).clip(1, 100) / args[0][:, None]
    )
    return Verdicts(has_answer, sol.success, is_right.all(axis=1))
