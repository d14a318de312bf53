"""Whether to trust the solution z of A z = b, where A is J or its transpose, in any units.

An equation passes if its residual is small beside its own terms. Those that do not, as in the tail
of a z that decays, must be negligible beside b, and that depends on the weights of the equations.
Three sets are used: the user's, those that the sizes of x give, and those that make the rows equal.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop, if_any, scan, while_any
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import fill_unknown_sizes, pseudo_random

Linear = Callable[[Array], Array]

PLAIN, NATURAL, EVEN = range(3)


class CheckedSolution(Record):
    """The weights of the equations, and the best solution so far, or NaN.

    Attributes:
        sure: Whether it passes with all weights. The natural ones alone must do at last, as any
            others may ask too much of a tail.
    """

    number: Array
    weights: Array
    z: Array
    sure: Array


# Is given the last attempt. Returns a z, and the map v -> |A| v.
Attempt = Callable[[CheckedSolution], tuple[Array, Linear]]


def solve_and_verify(
    solve: Attempt, product: Linear, b: Array, units: Array, transposed: bool, attempts: int
) -> CheckedSolution:
    """Call `solve` until a z is sure.

    `units` are the sizes of the unknowns of F, or zero where there is none.
    """
    eps = float(jnp.finfo(b.dtype).eps)

    def attempt(last: CheckedSolution) -> CheckedSolution:
        z, sizes = solve(last)
        residual = jnp.abs(product(z) - b)
        sure = jnp.all(residual <= eps**0.5 * jnp.abs(b))

        def weighed(_: tuple[Array, Array]) -> tuple[Array, Array]:
            vectors = [
                jnp.abs(z),
                jnp.ones_like(z),
                *([] if transposed else [fill_unknown_sizes(units)]),
            ]
            terms, rows, *natural = scan(lambda _, v: (None, sizes(v)), None, jnp.stack(vectors))[1]
            even = 1 / fill_unknown_sizes(rows)
            natural = (
                fill_unknown_sizes(units / even) * even
                if transposed
                else 1 / fill_unknown_sizes(natural[0])
            )
            weights = jnp.stack([jnp.ones_like(z), natural, even])
            excess, sides = jnp.maximum(residual - eps**0.75 * terms, 0), weights * jnp.abs(b)[None]
            passes = jnp.max(weights * excess[None], axis=1) <= eps**0.5 * jnp.max(sides, axis=1)
            # A is singular if the rounding of the terms alone can make up b.
            regular = jnp.sum(weights * (eps * terms)[None], axis=1) < jnp.sum(sides, axis=1)
            return weights, passes & jnp.any(regular)

        weights, passes = if_any(~(sure | last.sure), weighed, (last.weights, jnp.zeros(3, bool)))
        sure |= jnp.all(passes)
        # The attempt with natural weights comes second, and deserves their verdict most.
        better = sure | (passes[NATURAL] & ((last.number <= NATURAL) | jnp.any(jnp.isnan(last.z))))
        z = select(better & ~last.sure, z, last.z)
        return CheckedSolution(number=last.number + 1, weights=weights, z=z, sure=sure | last.sure)

    weights = jnp.stack([jnp.ones_like(units)] * 3)
    first = CheckedSolution(
        number=jnp.int32(0), weights=weights, z=b + jnp.nan, sure=jnp.all(b == 0)
    )
    return while_any(lambda last: ~last.sure & (last.number < attempts), attempt, first)


def estimated_sizes(product: Linear, samples: int) -> Linear:
    """Return about v -> |A| v, from products with vectors of scattered signs."""

    def sizes(v: Array) -> Array:
        def sample(seed: Array, most: Array) -> Array:
            return jnp.maximum(most, jnp.abs(product(v * pseudo_random(v, seed))))

        return fori_loop(samples, sample, jnp.zeros_like(v))

    return sizes


def equilibrate(weights: Array, sizes: Linear, transposed_sizes: Linear) -> tuple[Array, Array]:
    """Return factors for the rows and the columns of A that make them alike, from `weights` on."""
    columns = 1 / fill_unknown_sizes(transposed_sizes(weights))
    return 1 / fill_unknown_sizes(sizes(columns)), columns
