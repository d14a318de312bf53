"""Families for `solve_scalar`. Each is a function of t = (x − centre) / width, in any units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn
from jaxqn.benchmarks._families.common import Verdicts, eps, log_uniform, typed

Shapes = Callable[[Array, Array], list[Array]]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(shapes: Shapes, bracketed: bool, ends: Any, p: Any) -> jaxqn.Solution:
    def f(x: Array) -> Array:
        values = shapes((x - p["centre"]) / p["width"], p["level"])
        return p["unit"] * jnp.select([p["kind"] == k for k in range(len(values))], values)

    return jaxqn.solve_scalar(f, bracket=ends) if bracketed else jaxqn.solve_scalar(f, ends[0])


def _judge(
    shapes: Shapes,
    solvable: list[bool],
    random: np.random.Generator,
    count: int,
    dtype: Any,
) -> Verdicts:
    """Solve half from a bracket and half from a start. The shapes that are `solvable` have one
    root, at t = 0."""
    parts = []
    for bracketed in (True, False):
        size = count // 2
        centre = random.choice([-1, 1], size) * log_uniform(random, -6, 6, size)
        width, kind = (
            np.abs(centre) * log_uniform(random, -1, 1, size),
            np.arange(size) % len(solvable),
        )
        reach = log_uniform(random, -1, 3 if bracketed else 0.5, (2, size)) * [[-1], [1]]
        ends = centre + width * reach * random.choice([-1, 1], size)
        p = {
            "centre": centre,
            "width": width,
            "kind": kind,
            "level": log_uniform(random, -1, 0, size),
        }
        p["unit"] = random.choice([-1, 1], size) * log_uniform(random, -6, 6, size)
        sol = _solve(shapes, bracketed, *typed((tuple(ends), p), dtype))
        is_right = np.abs(sol.x - centre) <= eps(dtype) ** 0.5 * np.abs(centre)
        parts.append((np.array(solvable)[kind], sol.success, is_right))
    return Verdicts(*np.concatenate(parts, axis=1))


def _fading(t: Array, level: Array) -> list[Array]:
    bell, far_bell = jnp.exp(-(t**2)), jnp.exp(-((t - 100) ** 2))
    with_root = [t * bell, t * jnp.exp(-t), t * (bell + far_bell), t * (1 - jnp.tanh(t))]
    return [*with_root, jnp.exp(-t), bell, 1 - jnp.tanh(t), jnp.sqrt(t**2 + level) - t]


def fading(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Functions that reach zero by underflow or cancellation. Half have a root as well."""
    return _judge(_fading, [True] * 4 + [False] * 4, random, count, dtype)


def _steep(t: Array, level: Array) -> list[Array]:
    smooth = [t**3 + t, jnp.sinh(t), t**9 + t, jnp.expm1(t)]
    jump = jnp.where(t > 0, level, -level)
    return [*smooth, t**3 + jump, *(value + jump for value in smooth[1:]), t**5 + level / t]


def steep(random: np.random.Generator, count: int, dtype: Any) -> Verdicts:
    """Powers and exponentials, which are huge at the ends. Five in nine have a jump or a pole."""
    return _judge(_steep, [True] * 4 + [False] * 5, random, count, dtype)
