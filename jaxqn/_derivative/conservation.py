"""The derivative of a steady state of dx/dt = F(x), which may have linear conservation laws.

A conserved total wᵀx has wᵀJ = 0, so J is singular, and J dx = −dF does not determine dx. The
missing equations are wᵀdx = wᵀdx₀. Both hold at the limit of the linearised flow

    dz/dt = J z + dF,   z(0) = dx₀,

which `linearised_flow.py` finds. That is right only if the laws go on holding when the parameters
change. Otherwise the steady state comes to depend on the path, and the derivative is NaN.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative.linearised_flow import LinearisedFlow, num_steps
from jaxqn._derivative.tangents import Perturbation, jacobian_product, nan_where, tangents_of
from jaxqn._jax.loops import scan
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.tracing.autodiff import residual_of
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.vectors import max_norm, pseudo_random

# The random laws that are tested. With one, a broken law could look sound by chance.
_SAMPLES = 3


@dataclasses.dataclass(frozen=True)
class SteadyStateRule:
    """The `TangentRule` for a steady state.

    `sparsity` is the pattern of σI − J, if there is one.
    """

    sparsity: Sparsity | None

    def tangent(self, at: Perturbation) -> Array:
        function, x, x0, dx0 = at.function, at.x, at.x0, at.dx0
        flow = LinearisedFlow.at(*lax.stop_gradient((function, x, x0)), self.sparsity)
        shift = flow.resolvent.shift

        def solver(transposed: bool) -> Any:
            # A lane that the loss ignores must give zero.
            return lambda _, b: jnp.where(
                flow.is_reliable | jnp.all(b == 0), flow.resolvent.solve(b, transposed), jnp.nan
            )

        def step(z: Array, source: Array | float) -> Array:
            def product(v: Array) -> Array:
                return shift * v - jacobian_product((function, x, v))[0]

            return lax.custom_linear_solve(product, shift * z + source, solver(False), solver(True))

        if at.changes:
            # The laws themselves may depend on the parameters. Differentiating wᵀ(x − x₀) = 0 and
            # wᵀJ = 0 gives wᵀdx = wᵀ(dx₀ + dJ y), where J y = x − x₀. That y is the integral over
            # time of the linearised flow from x₀ − x.
            gap = jnp.where(flow.is_reliable, x0 - x, 0)
            path = scan(lambda z, _: (step(z, 0.0),) * 2, gap, jnp.zeros(num_steps(x)))[1]
            inputs, moving = (function, x, path.sum(axis=0) / shift), (*at.moving, False, False)
            dx0 += tangents_of(jacobian_product, inputs, moving, at.changes)[0]
        dx = lax.scan(lambda z, _: (step(z, at.df), None), dx0 + 0 * at.df, length=num_steps(x))[0]
        flags = [jnp.broadcast_to(_has_local_law(at, flow), x.shape)]
        flags += _breaks_a_law(at, flow) if at.changes else []
        return nan_where(flags, [at.dx0, *at.changes], dx)


def _has_local_law(at: Perturbation, flow: LinearisedFlow) -> Array:
    """Return whether some w has wᵀJ = 0 at x, but not on the way there.

    The rates (−a, a(b − 1)) keep b only while it is 1, so the end of another start depends on its
    path. The test is whether the flow leaves over ε^¼ of J z there, for a random z.
    """
    function, units = lax.stop_gradient(at.function), flow.units
    z = units * pseudo_random(units, jnp.int32(0))
    (rates,) = jacobian_product((function, flow.on_the_way, z))
    left = max_norm(flow.limit(rates) / units)
    return left > jnp.finfo(units.dtype).eps ** 0.25 * max_norm(rates / units)


def _breaks_a_law(at: Perturbation, flow: LinearisedFlow) -> list[Array]:
    """Return, for each entry of the parameters p, whether a change in it breaks a law.

    A rate constant that is zero does so if its reaction would link two totals. A law holds at every
    point u, so differentiating wᵀF(u) = 0 and wᵀJ = 0 gives

        wᵀ (∂F/∂p (u) − (∂J/∂p) y) = 0,   where J y = F(u).

    This is tested at one u on the way to x, to ε^¼ of the two terms.
    """
    function, x = lax.stop_gradient((at.function, at.x))
    y = flow.preimage(function(flow.on_the_way)[0])

    def terms(changes: list[Array]) -> list[Array]:
        at_u = tangents_of(residual_of, (function, flow.on_the_way), (*at.moving, False), changes)
        moving = (*at.moving, False, False)
        return at_u + tangents_of(jacobian_product, (function, x, y), moving, changes)

    parameters = take_leaves(function, at.moving)[0]
    transposed = jax.linear_transpose(terms, [jnp.zeros_like(p) for p in parameters])

    def sample(seed: Array) -> Any:
        r, w = flow.random_law(seed)
        weights = jnp.stack([w, r, 0 * r]), jnp.stack([-w, 0 * r, r])
        return jax.vmap(lambda *pair: transposed(list(pair))[0])(*weights)

    tolerance = jnp.finfo(x.dtype).eps ** 0.25
    sizes = (abs(g).max(axis=0) for g in lax.map(sample, jnp.arange(_SAMPLES, dtype=jnp.int32)))
    return [size[0] > tolerance * (size[1] + size[2]) for size in sizes]
