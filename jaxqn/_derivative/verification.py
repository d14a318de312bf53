"""Checking the solution z of A z = b in a way that does not depend on units.

A is J or its transpose.

A small residual r = |A z − b| in norm proves little if the equations have very different scales. So
each equation may have a residual of ε^¾ (|A||z|)ᵢ, for the machine epsilon ε, which is a small
componentwise backward error. Any excess over that, as in the tail of a z that decays, must be
negligible beside b:

    ‖w · max(r − ε^¾ |A||z|, 0)‖∞ ≤ √ε ‖w · b‖∞.

This depends on the weights w of the equations, so three sets are tried: the user's own (w = 1); the
*natural* ones, which measure each unknown of F by its size; and the *even* ones, which give all
rows of A the same 1-norm. If z fails, the caller solves again with other weights. The scheme is our
own.

References:
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed. (2002), section 7.2.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop, if_any, scan, while_any
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import fill_unknown_sizes, pseudo_random

Linear = Callable[[Array], Array]

# The rows of `CheckedSolution.weights`.
USERS, NATURAL, EVEN = range(3)


class CheckedSolution(Record):
    """The state between two attempts to solve.

    Attributes:
        number: The attempts so far.
        weights: The three sets of weights, as rows.
        z: The best solution so far. It is NaN unless one has passed at least with the natural
            weights. That has to do in the end, since the other sets may ask too much of a tail.
        is_verified: Whether z passes with all three sets, which ends the attempts.
        is_doubtful: Whether z is so large that the residual which it may have is as large as b. A
            is then very ill-conditioned, and may be singular.
    """

    number: Array
    weights: Array
    z: Array
    is_verified: Array
    is_doubtful: Array


# One attempt to solve, given the state after the last. It returns z, and the function v ↦ |A| v.
Attempt = Callable[[CheckedSolution], tuple[Array, Linear]]


def solve_and_verify(
    solve: Attempt, product: Linear, b: Array, units: Array, transposed: bool, attempts: int
) -> CheckedSolution:
    """Call `solve` until its solution is verified, at most `attempts` times.

    `product` is v ↦ A v. `units` are the sizes of the unknowns of F, or zero where there is none,
    and `transposed` says whether A is Jᵀ.
    """
    eps = float(jnp.finfo(b.dtype).eps)

    def attempt(last: CheckedSolution) -> CheckedSolution:
        z, sizes = solve(last)
        residual = jnp.abs(product(z) - b)
        is_verified = jnp.all(residual <= eps**0.5 * jnp.abs(b))

        def check_with_weights(_: object) -> tuple[Array, Array, Array]:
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
            # If the rounding errors in A z are as large as b, then A is singular to working
            # precision, and any z would pass.
            errors, total = jnp.sum(weights * (eps * terms)[None], axis=1), jnp.sum(sides, axis=1)
            return weights, passes & jnp.any(errors < total), jnp.all(errors >= eps**0.25 * total)

        weights, passes, is_large = if_any(
            ~(is_verified | last.is_verified),
            check_with_weights,
            (last.weights, jnp.zeros(3, bool), jnp.bool_(False)),
        )
        is_doubtful = is_large & ~is_verified
        is_verified |= jnp.all(passes)
        # Among solutions that pass only with the natural weights, that of the second attempt is
        # preferred, since it was computed with them.
        better = is_verified | (
            passes[NATURAL] & ((last.number <= NATURAL) | jnp.any(jnp.isnan(last.z)))
        )
        z, is_doubtful = select(
            better & ~last.is_verified, (z, is_doubtful), (last.z, last.is_doubtful)
        )
        return CheckedSolution(
            number=last.number + 1,
            weights=weights,
            z=z,
            is_verified=is_verified | last.is_verified,
            is_doubtful=is_doubtful,
        )

    weights = jnp.stack([jnp.ones_like(units)] * 3)
    is_trivial = jnp.all(b == 0)
    first = CheckedSolution(
        number=jnp.int32(0),
        weights=weights,
        z=jnp.where(is_trivial, b, jnp.nan),
        is_verified=is_trivial,
        is_doubtful=jnp.bool_(False),
    )
    return while_any(lambda last: ~last.is_verified & (last.number < attempts), attempt, first)


def estimated_sizes(product: Linear, samples: int) -> Linear:
    """Return an estimate of v ↦ |A| v: the largest of several |A (v · ξ)|, for random signs ξ."""

    def sizes(v: Array) -> Array:
        def sample(seed: Array, most: Array) -> Array:
            return jnp.maximum(most, jnp.abs(product(v * pseudo_random(v, seed))))

        return fori_loop(samples, sample, jnp.zeros_like(v))

    return sizes


def equilibrate(weights: Array, sizes: Linear, transposed_sizes: Linear) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring all their 1-norms near 1.

    This is one sweep of equilibration, which starts from the row factors `weights`. `sizes` and
    `transposed_sizes` are the products with |A| and its transpose.
    """
    columns = 1 / fill_unknown_sizes(transposed_sizes(weights))
    return 1 / fill_unknown_sizes(sizes(columns)), columns
