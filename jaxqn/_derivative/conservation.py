"""The derivative of a steady state of dx/dt = F(x), which may have linear conservation laws.

A conserved total wᵀx has wᵀJ = 0, so J is singular, and J dx = −dF does not determine dx. The
missing equations are wᵀdx = wᵀdx₀. Both hold at the limit of the linearised flow

    dz/dt = J z + dF,   z(0) = dx₀.

We find that limit by a few long steps of the implicit Euler method,

    (σI − J) z₊ = σ z + dF,   σ = 1 / h,

which keep every total without having to know it. This method is our own.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.tangents import Perturbation, jacobian_product, tangents_of
from jaxqn._jax.loops import fori_loop, scan, while_loop
from jaxqn._jax.tracing.autodiff import jacobian, supported_modes
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.resolvent import DenseResolvent, Resolvent, SparseResolvent
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import (
    fill_unknown_sizes,
    max_norm,
    one_if_zero,
    pseudo_random,
    zero_nonfinite,
)

# h grows by this factor, at most this many times, until every mode that decays at all loses a digit
# in each step. A longer step would only add rounding errors to the totals.
_GROWTH, _MOST_GROWTHS = 8, 24
# The rounding errors by which a step may still move a point that has reached its limit.
_ROUNDINGS = 16
# If the linearised flow moves x by this share of its size, x is too far from a steady state.
_FAR = 1e-2


@dataclasses.dataclass(frozen=True)
class SteadyStateRule:
    """The `TangentRule` for a steady state.

    `sparsity` is the pattern of σI − J, if there is one.
    """

    sparsity: Sparsity | None

    def tangent(self, at: Perturbation) -> Array:
        return _steady_state_tangent(at, self.sparsity)


def _steady_state_tangent(at: Perturbation, sparsity: Sparsity | None) -> Array:
    """Return dx, or NaN if the steady state depends on the path that led to it.

    If only the linear totals connect x with x₀, the linearised flow also leads from x₀ to x. That
    is the test.
    """
    function, x, x0, dx0 = at.function, at.x, at.x0, at.dx0
    resolvent, is_reliable = _find_long_step(*lax.stop_gradient((function, x, x0)), sparsity)
    shift = resolvent.shift

    def solver(transposed: bool) -> Any:
        # A lane that the loss ignores must give zero.
        return lambda _, b: jnp.where(
            is_reliable | jnp.all(b == 0), resolvent.solve(b, transposed), jnp.nan
        )

    def step(z: Array, source: Array | float) -> Array:
        def product(v: Array) -> Array:
            return shift * v - jacobian_product((function, x, v))[0]

        return lax.custom_linear_solve(product, shift * z + source, solver(False), solver(True))

    if at.changes:
        # The laws themselves may depend on the parameters. Differentiating wᵀ(x − x₀) = 0 and
        # wᵀJ = 0 gives wᵀdx = wᵀ(dx₀ + dJ y), where J y = x − x₀. That y is the integral over time
        # of the linearised flow from x₀ − x.
        gap = jnp.where(is_reliable, x0 - x, 0)
        y = scan(lambda z, _: (step(z, 0.0),) * 2, gap, jnp.zeros(_steps(x)))[1].sum(axis=0) / shift
        moving = (*at.moving, False, False)
        dx0 += tangents_of(jacobian_product, (function, x, y), moving, at.changes)[0]
    return lax.scan(lambda z, _: (step(z, at.df), None), dx0 + 0 * at.df, length=_steps(x))[0]


def _steps(x: Array) -> int:
    """Return the number of Euler steps: one for each digit of the dtype, and two more."""
    return int(jnp.finfo(x.dtype).precision) + 2


def _find_long_step(
    function: TracedFunction, x: Array, x0: Array, sparsity: Sparsity | None
) -> tuple[Resolvent, Array]:
    """Return the factors of σI − J for a step that is just long enough, and whether dx is reliable.

    It is if such a step exists, the linearised flow takes x₀ − x to zero, and x is close to a true
    steady state.
    """
    modes, eps = supported_modes(function, x), jnp.finfo(x.dtype).eps
    units = fill_unknown_sizes(abs(x) + abs(x0))
    if sparsity is None:
        matrix = jacobian(function, x, modes[0])
        first: Resolvent = DenseResolvent(matrix, x[0], matrix)
    else:
        values = sparsity.entries(function, x)
        first = SparseResolvent(values, x[0], Factors.placeholder(sparsity, x.dtype))

    def follow_to_limit(
        resolvent: Resolvent, z: Array, source: Array | float
    ) -> tuple[Array, Array, Array]:
        """Follow dz/dt = J z + `source`. Return the last two points, and their rounding error."""

        def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return pair[1], resolvent.solve(resolvent.shift * pair[1] + source)

        before, last = fori_loop(_steps(x), step, (z, z))
        return (
            before,
            last,
            _ROUNDINGS * eps * (resolvent.propagate_errors(resolvent.terms(last)) + abs(z)),
        )

    def lengthen(carry: tuple[Resolvent, Array, Array]) -> tuple[Resolvent, Array, Array]:
        resolvent = carry[0].factorise(carry[0].shift / _GROWTH)
        before, last, noise = follow_to_limit(
            resolvent, units * pseudo_random(x, jnp.int32(0)), 0.0
        )
        return resolvent, carry[1] + 1, jnp.all(abs(last - before) <= noise)

    first = first.replace(shift=one_if_zero(max_norm(zero_nonfinite(first.diagonal()))))
    start = first, jnp.int32(0), jnp.bool_(False)
    resolvent, _, is_reliable = while_loop(
        lambda c: ~c[2] & (c[1] < _MOST_GROWTHS), lengthen, start
    )
    drift = (
        _ROUNDINGS * eps * resolvent.propagate_errors(resolvent.terms(x0 - x) + resolvent.terms(x))
    )
    is_reliable &= jnp.all(
        abs(follow_to_limit(resolvent, x0 - x, 0.0)[1]) <= eps**0.5 * units + drift
    )
    moved = follow_to_limit(resolvent, jnp.zeros_like(x), function(x)[0])[1]
    return resolvent, is_reliable & jnp.all(abs(moved) + drift <= _FAR * units)
