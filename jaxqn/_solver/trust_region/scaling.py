"""The units in which the trust region measures residuals and steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import maxima, norms, one_if_zero, reduce_axis

# The user's units often say what matters, and equilibration can make much of an equation that holds
# only noise. So they are kept unless equations, or unknowns, differ in weight by these factors.
_UNEVEN_ROWS, _UNEVEN_COLUMNS = 1e4, 1e5
# A merit within this many roundings of its terms can judge no further step.
_ROUNDINGS = 16


class ScalingPolicy(NamedTuple):
    """Whether an attempt is `opening`, and when it gives up the user's units."""

    opening: Array
    readily: Array
    always: Array


class Scales(Record):
    """Factors for the equations and the unknowns.

    Attributes:
        weights: Those of the equations in the merit, the norm that the steps reduce.
        metric: Those of the unknowns in the length of a step.
    """

    weights: Array
    metric: Array

    @staticmethod
    def plain(x: Array) -> "Scales":
        return Scales(weights=jnp.ones_like(x), metric=jnp.ones_like(x))

    @staticmethod
    def equilibrated(sizes: Matrix, terms: Array) -> "Scales":
        """Weigh each equation by the inverse of its `terms`, and each unknown by its effect on
        those. The result does not depend on the units of either."""
        weights = 1 / one_if_zero(terms)
        effects = sizes.transposed_times(weights)
        return Scales(weights, jnp.where((effects > 0) & (effects < jnp.inf), effects, 1))

    def differ_from(self, other: "Scales") -> Array:
        return reduce_axis(
            jnp.logical_or, (self.weights != other.weights) | (self.metric != other.metric)
        )

    def reviewed(
        self, even: "Scales", sizes: Matrix, f: Array, eps: float, manner: ScalingPolicy
    ) -> "Scales":
        """Change to the `even` scales if these hide an equation or an unknown.

        Unless that is done `readily`, it must be lost in rounding. An attempt is `opening` in the
        user's units, unless it `always` changes.
        """
        opening, readily, always = manner
        kept, forced = select(opening, Scales.plain(f), self), opening & always
        shortfall, merit, terms = norms(
            even.weights * f, kept.weights * f, kept.weights / even.weights
        )
        effects = sizes.transposed_times(kept.weights) / kept.metric
        most, inverse_least = maxima(effects, jnp.where(effects > 0, 1 / effects, 0))
        rows = jnp.where(readily | (merit <= _ROUNDINGS * eps * terms), _UNEVEN_ROWS, 0.1 / eps)
        # The steepest descent squares the spread of the columns.
        columns = jnp.where(readily, _UNEVEN_COLUMNS, max(_UNEVEN_COLUMNS, 30 * eps**-0.5))
        change = forced | (shortfall * (terms / rows) > merit) | (most * inverse_least > columns)
        change |= (terms == jnp.inf) | (merit == 0)  # Squares have left the range.
        return select_by_branch(change, even, kept)
