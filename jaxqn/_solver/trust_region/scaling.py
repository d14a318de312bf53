"""The diagonal scalings in which the trust region measures residuals and steps.

The merit function is ‖W F‖, and the length of a step is ‖D s‖. At first W = D = I, since the user's
units often say what matters, and equilibration can make much of an equation that holds only noise.
They are replaced by the equilibration

    Wᵢ = 1 / (Σⱼ |Jᵢⱼ| |xⱼ| + |Fᵢ|),   Dⱼ = Σᵢ Wᵢ |Jᵢⱼ|

if they hide an equation or an unknown. With these, neither the merit nor the lengths depend on any
units. The tests for when to change are our heuristics, for systems such as a chemical equilibrium
with concentrations from 10⁻¹⁴ to 1.

References:
    Moré, The Levenberg-Marquardt algorithm: implementation and theory, Lecture Notes in Mathematics
        630 (1978), for scaling the unknowns by the columns of J.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import maxima, norms, one_if_zero, reduce_axis

# The least spread in the weights of equations, and of unknowns, for which the scaling changes.
_UNEVEN_ROWS, _UNEVEN_COLUMNS = 1e4, 1e5
# A merit within this many rounding errors of its terms can judge no further step.
_ROUNDINGS = 16


class ScalingPolicy(NamedTuple):
    """How willing the present attempt is to give up the user's units.

    Attributes:
        at_first_step: Whether the attempt has yet to take a step. It then starts from W = D = I.
        readily: Whether a moderate spread of weights is enough. Otherwise, an equation or an
            unknown must be lost in rounding.
        always: Whether the attempt is equilibrated from its start.
    """

    at_first_step: Array
    readily: Array
    always: Array


class Scales(Record):
    """The diagonals of the two scalings.

    Attributes:
        weights: W, for the equations.
        metric: D, for the unknowns.
    """

    weights: Array
    metric: Array

    @staticmethod
    def identity(x: Array) -> "Scales":
        return Scales(weights=jnp.ones_like(x), metric=jnp.ones_like(x))

    @staticmethod
    def equilibrate(magnitudes: Matrix, terms: Array) -> "Scales":
        """Return the module's equilibration, given |J| and the `terms` |J||x| + |F|."""
        weights = 1 / one_if_zero(terms)
        columns = magnitudes.transposed_times(weights)
        metric = jnp.where((columns > 0) & (columns < jnp.inf), columns, 1)
        return Scales(weights=weights, metric=metric)

    def differ_from(self, other: "Scales") -> Array:
        differ = (self.weights != other.weights) | (self.metric != other.metric)
        return reduce_axis(jnp.logical_or, differ)

    def review(
        self, even: "Scales", magnitudes: Matrix, f: Array, eps: float, policy: ScalingPolicy
    ) -> "Scales":
        """Return the scales for a new Jacobian: the present ones, or the equilibrated `even`."""
        kept = select(policy.at_first_step, Scales.identity(f), self)
        changes = policy.at_first_step & policy.always
        changes |= kept._hide_an_equation(even, f, eps, policy.readily)
        changes |= kept._hide_an_unknown(magnitudes, eps, policy.readily)
        return select_by_branch(changes, even, kept)

    def _hide_an_equation(self, even: "Scales", f: Array, eps: float, readily: Array) -> Array:
        """Return whether some equation is far less well solved than the merit suggests.

        With t for the terms, ‖F / t‖ is the relative residual of the worst equations, and ‖W
        F‖ / ‖W t‖ is the one that the merit sees. The test is whether the first is 10⁴ times the
        second, if the policy is to change `readily` or the merit is down to rounding errors.
        Otherwise the factor is 0.1 / ε.
        """
        worst, merit, terms = norms(even.weights * f, self.weights * f, self.weights / even.weights)
        is_exhausted = merit <= _ROUNDINGS * eps * terms
        factor = jnp.where(readily | is_exhausted, _UNEVEN_ROWS, 0.1 / eps)
        is_out_of_range = (terms == jnp.inf) | (merit == 0)
        return (worst * (terms / factor) > merit) | is_out_of_range

    def _hide_an_unknown(self, magnitudes: Matrix, eps: float, readily: Array) -> Array:
        """Return whether the 1-norms of the columns of W J D⁻¹ differ by a factor over 10⁵.

        Unless the policy is to change `readily`, the factor must also exceed 30 / √ε. The steepest
        descent squares it, and so loses the small columns at about that spread.
        """
        columns = magnitudes.transposed_times(self.weights) / self.metric
        largest, inverse_smallest = maxima(columns, jnp.where(columns > 0, 1 / columns, 0))
        factor = jnp.where(readily, _UNEVEN_COLUMNS, max(_UNEVEN_COLUMNS, 30 * eps**-0.5))
        return largest * inverse_smallest > factor
