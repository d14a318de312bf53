"""The derivative of a steady state, with any linear conservation laws.

Those make J singular. The change dx then solves J dx = -dF and keeps the totals, so it is where the
linearised flow comes to rest. Long implicit steps lead there, and need not know the laws.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.tangents import jacobian_product, tangents_of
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

# The step grows by this factor, at most so often, until each mode that decays at all loses a digit
# in it. A longer one would add rounding to the totals.
_GROWTH, _MOST_GROWTHS = 8, 24
# The roundings by which a step may still move a point that has come to rest.
_ROUNDINGS = 16
# x is no steady state to speak of if the linearised flow moves it by this share of its size.
_FAR = 1e-2


def steady_state_tangent(
    function: TracedFunction,
    x: Array,
    x0: Array,
    sparsity: Sparsity | None,
    parameters: tuple[tuple[bool, ...], list[Array]],
    forcing: Array,
    dx0: Array,
) -> Array:
    """Return dx, for changes in the `parameters` that change F by `forcing`, and for `dx0`.

    It is NaN unless the linearised flow also leads from x0 to x, as it does if no more than the
    totals connect the two.
    """
    resolvent, trusted = _find_long_step(*lax.stop_gradient((function, x, x0)), sparsity)
    shift, (moving, changes) = resolvent.shift, parameters

    def solver(transposed: bool) -> Any:
        # A lane that the loss ignores must give zero.
        return lambda _, b: jnp.where(
            trusted | jnp.all(b == 0), resolvent.solve(b, transposed), jnp.nan
        )

    def step(z: Array, source: Array | float) -> Array:
        def product(v: Array) -> Array:
            return shift * v - jacobian_product((function, x, v))[0]

        return lax.custom_linear_solve(product, shift * z + source, solver(False), solver(True))

    if changes:
        # The laws may depend on the parameters. With J y = x - x0, the totals move as dJ y does.
        gap = jnp.where(trusted, x0 - x, 0)
        y = scan(lambda z, _: (step(z, 0.0),) * 2, gap, jnp.zeros(_steps(x)))[1].sum(axis=0) / shift
        dx0 += tangents_of(jacobian_product, (function, x, y), (*moving, False, False), changes)[0]
    return lax.scan(lambda z, _: (step(z, forcing), None), dx0 + 0 * forcing, length=_steps(x))[0]


def _steps(x: Array) -> int:
    return int(jnp.finfo(x.dtype).precision) + 2


def _find_long_step(
    function: TracedFunction, x: Array, x0: Array, sparsity: Sparsity | None
) -> tuple[Resolvent, Array]:
    """Return the resolvent of a step that is just long enough, and whether it can be trusted."""
    modes, eps = supported_modes(function, x), jnp.finfo(x.dtype).eps
    units = fill_unknown_sizes(abs(x) + abs(x0))
    if sparsity is None:
        matrix = jacobian(function, x, modes[0])
        first: Resolvent = DenseResolvent(matrix, x[0], matrix)
    else:
        values = sparsity.entries(function, x)
        first = SparseResolvent(values, x[0], Factors.blank(sparsity, x.dtype))

    def at_rest(
        resolvent: Resolvent, z: Array, source: Array | float
    ) -> tuple[Array, Array, Array]:
        """Return the last two points of the linearised flow, and what rounding does to them."""

        def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return pair[1], resolvent.solve(resolvent.shift * pair[1] + source)

        before, last = fori_loop(_steps(x), step, (z, z))
        return before, last, _ROUNDINGS * eps * (resolvent.spread(resolvent.terms(last)) + abs(z))

    def lengthen(carry: tuple[Resolvent, Array, Array]) -> tuple[Resolvent, Array, Array]:
        resolvent = carry[0].shifted(carry[0].shift / _GROWTH)
        before, last, noise = at_rest(resolvent, units * pseudo_random(x, jnp.int32(0)), 0.0)
        return resolvent, carry[1] + 1, jnp.all(abs(last - before) <= noise)

    first = first.replace(shift=one_if_zero(max_norm(zero_nonfinite(first.diagonal()))))
    start = first, jnp.int32(0), jnp.bool_(False)
    resolvent, _, trusted = while_loop(lambda c: ~c[2] & (c[1] < _MOST_GROWTHS), lengthen, start)
    drift = _ROUNDINGS * eps * resolvent.spread(resolvent.terms(x0 - x) + resolvent.terms(x))
    trusted &= jnp.all(abs(at_rest(resolvent, x0 - x, 0.0)[1]) <= eps**0.5 * units + drift)
    moved = at_rest(resolvent, jnp.zeros_like(x), function(x)[0])[1]
    return resolvent, trusted & jnp.all(abs(moved) + drift <= _FAR * units)
