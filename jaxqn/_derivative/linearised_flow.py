"""The limit of the linearised flow dz/dt = J z + b at a steady state, by implicit Euler steps.

A step solves (σI − J) z₊ = σ z + b, with σ = 1 / h. It keeps every conserved total without having
to know it, and damps each other mode by σ / (σ − λ), also if that mode repels. The method is our
own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop, while_loop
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
# The limit is of no use if it is uncertain by this share of the size of x.
_FAR = 1e-2


def num_steps(x: Array) -> int:
    """Return the number of Euler steps: one for each digit of the dtype, and two more."""
    return int(jnp.finfo(x.dtype).precision) + 2


class LinearisedFlow(NamedTuple):
    """The flow at a steady state x that was reached from x₀.

    Attributes:
        resolvent: The factors of σI − J, for a step that is just long enough.
        units: The sizes of the entries.
        on_the_way: A point like those between x₀ and x, with the intermediates of a reaction.
        is_reliable: Whether such a step exists, x is close to a true steady state, and the flow
            takes x₀ − x to zero. The last holds if only linear totals connect x with x₀.
    """

    resolvent: Resolvent
    units: Array
    on_the_way: Array
    is_reliable: Array

    @staticmethod
    def at(
        function: TracedFunction, x: Array, x0: Array, sparsity: Sparsity | None
    ) -> "LinearisedFlow":
        eps, units = jnp.finfo(x.dtype).eps, fill_unknown_sizes(abs(x) + abs(x0))
        search = _lengthen_step(_first_resolvent(function, x, sparsity), units, x0 - x)
        resolvent, f = search.resolvent, function(x)[0]
        is_reliable = search.has_settled

        drift = _ROUNDINGS * eps * resolvent.propagate_errors(resolvent.terms(abs(x0 - x) + abs(x)))
        allowed = jnp.minimum(eps**0.5 * units + drift, _FAR * units)
        is_reliable &= jnp.all(abs(_follow(resolvent, x0 - x, 0.0)[1]) <= allowed)
        # A step that is far too long may settle by luck, although its rounding swamps the totals.
        is_reliable &= jnp.all(eps * resolvent.propagate_errors(resolvent.terms(x)) <= _FAR * units)
        # Rounding errors in F would make the totals drift for as long as the flow is followed.
        source = jnp.where(abs(f) <= _ROUNDINGS * eps * resolvent.terms(x), 0, f)
        moved = _follow(resolvent, jnp.zeros_like(x), source)[1]
        is_reliable &= jnp.all(abs(moved) <= _FAR * units)
        on_the_way = x + search.passed / search.tries.astype(x.dtype)
        return LinearisedFlow(resolvent, units, on_the_way, is_reliable)

    def random_law(self, seed: Array) -> tuple[Array, Array]:
        """Return a random vector r, and the conservation law w, with wᵀJ = 0, that is part of
        it."""
        r, resolvent = pseudo_random(self.units, seed) / self.units, self.resolvent
        return r, fori_loop(
            num_steps(r), lambda _, w: resolvent.solve(resolvent.shift * w, True), r
        )

    def limit(self, z: Array) -> Array:
        """Return the end of the flow from z, which keeps only its conserved totals."""
        return _follow(self.resolvent, z, 0.0)[1]

    def preimage(self, b: Array) -> Array:
        """Return a y with J y = b. It is the integral over time of the flow from −b."""

        def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            z = self.resolvent.solve(pair[0])
            return self.resolvent.shift * z, pair[1] + z

        return fori_loop(num_steps(b), step, (-b, jnp.zeros_like(b)))[1]


def _first_resolvent(function: TracedFunction, x: Array, sparsity: Sparsity | None) -> Resolvent:
    """Return J without factors, and with its largest diagonal entry as σ."""
    if sparsity is None:
        matrix = jacobian(function, x, supported_modes(function, x)[0])
        first: Resolvent = DenseResolvent(matrix, x[0], matrix)
    else:
        values = sparsity.entries(function, x)
        first = SparseResolvent(values, x[0], Factors.placeholder(sparsity, x.dtype))
    return first.replace(shift=one_if_zero(max_norm(zero_nonfinite(first.diagonal()))))


def _follow(resolvent: Resolvent, z: Array, source: Array | float) -> tuple[Array, Array]:
    """Follow dz/dt = J z + `source`, and return the last two points."""

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[1], resolvent.solve(resolvent.shift * pair[1] + source)

    return fori_loop(num_steps(z), step, (z, z))


class _StepSearch(NamedTuple):
    """The carry of the loop that lengthens the step.

    Attributes:
        count: The lengths that have been tried.
        has_settled: Whether the last step moved a random vector only by rounding, and so little
            that all steps together leave the totals accurate.
        passed: The sum, over all those lengths, of one step from x₀ − x.
    """

    resolvent: Resolvent
    tries: Array

    has_settled: Array
    passed: Array


def _lengthen_step(first: Resolvent, units: Array, gap: Array) -> _StepSearch:
    eps, z = jnp.finfo(units.dtype).eps, units * pseudo_random(units, jnp.int32(0))

    def lengthen(old: _StepSearch) -> _StepSearch:
        resolvent = old.resolvent.factorise(old.resolvent.shift / _GROWTH, units)
        before, last = _follow(resolvent, z, 0.0)
        noise = _ROUNDINGS * eps * (resolvent.propagate_errors(resolvent.terms(last)) + abs(z))
        return _StepSearch(
            resolvent=resolvent,
            tries=old.tries + 1,
            has_settled=jnp.all(
                abs(last - before) <= jnp.minimum(noise, _FAR * units / num_steps(z))
            ),
            passed=old.passed + resolvent.null_part(gap),
        )

    start = _StepSearch(first, jnp.int32(0), jnp.bool_(False), jnp.zeros_like(z))
    return while_loop(lambda c: ~c.has_settled & (c.tries < _MOST_GROWTHS), lengthen, start)
