"""The trust region's local model for a sparse system: secant updates on top of its factors."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Problem
from jaxqn._core.secant import SecantPair
from jaxqn._linalg.vectors import dot, largest, norms, scatter_pattern, zero_rows
from jaxqn._models.limited import Limited
from jaxqn._plumbing.control import count_up, scan
from jaxqn._plumbing.lanes import lane_max
from jaxqn._plumbing.pytree import Record
from jaxqn._sparse.factors import Factors
from jaxqn._stages.path import Path
from jaxqn._stages.scaled_model import ScaledModel, with_doubt
from jaxqn._stages.scales import Scales, terms_of


class SparseDogleg(ScaledModel, Record):
    """It does as `Dogleg` does, with J and its factors from `problem.factors`.

    H is `model` times J^-1, and B is J plus each row of `misses` times that of `model.c`.
    """

    model: Limited
    misses: Array
    scales: Scales

    @staticmethod
    def blank(problem: Problem, x: Array) -> "SparseDogleg":
        capacity = problem.plan.capacity
        return SparseDogleg(Limited.identity(x, capacity), zero_rows(capacity, x), Scales.plain(x))

    def rebuilt(
        self,
        problem: Problem,
        it: Iterate,
        matrix: None,
        opening: Array,
        readily: Array,
        always: Array,
    ) -> tuple[Iterate, "SparseDogleg", Array]:
        """Drop the updates, and take the Newton step as the direction."""
        point, eps, factors = it.point, problem.plan.eps, _factors(problem)
        sizes = factors.matrix.magnitudes()
        terms = terms_of(sizes, point)
        even = Scales.equilibrated(sizes, terms)
        scales, rescaled = self.scales.reviewed(even, sizes, point.f, eps, opening, readily, always)
        sides = [-point.f]
        if it.monitor is not None:
            sides.append(eps * terms * scatter_pattern(terms, it.num_evals))
        solutions = scan(lambda _, b: (None, factors.solve(b)), None, jnp.stack(sides))[1]
        it = it.replace(approximation=it.approximation.forgetting().replace(direction=solutions[0]))
        if it.monitor is not None:
            doubt = largest(even.metric * solutions[1])
            it = with_doubt(problem, it, doubt, terms)
        model = self.model.replace(count=jnp.zeros_like(self.model.count))
        return it, self.replace(model=model, scales=scales), rescaled

    def has_flat_equation(self, problem: Problem) -> Array:
        return jnp.any(_factors(problem).matrix.magnitudes().times(self.scales.metric) == 0)

    @property
    def is_full(self) -> Array:
        return self.model.full

    def step(
        self,
        problem: Problem,
        it: Iterate,
        radius: Array,
        cap: ArrayLike,
        merit: Array,
        curved: Array | None,
    ) -> tuple[Array, Array, Array]:
        """See `Path.step`. On a fine mesh the steepest descent is minute, and no guide to the
        first radius. So near the origin the Newton step is tried whole."""
        full, size = norms(self.scaled(it.approximation.direction), self.scaled(it.point.x))
        whole = (radius == jnp.inf) & (full > cap * (cap * size)) & (full < jnp.inf)
        path = Path(problem, it, _Updated(problem, self), self.scales, merit)
        return path.step(jnp.where(whole, full, radius), cap, curved)

    def predict(self, problem: Problem, it: Iterate, s: Array) -> Array:
        return it.point.f + _Updated(problem, self).times(s)

    def learn(
        self, it: Iterate, pair: SecantPair, accepted: Array, near: Array, miss: Array
    ) -> tuple[Iterate, "SparseDogleg", Array]:
        """Add an update to B and to H, given the `miss` of `predict`. Also returns theta."""
        learned, update = pair.learn(accepted, near=near)
        misses = self.misses.at[self.model.count].set(
            jnp.where(update.valid, update.weight * miss, 0)
        )
        # An update that is not valid is zero, and need not keep its row.
        count = jnp.where(update.valid, self.model.count + 1, self.model.count)
        local = self.replace(model=learned.model.replace(count=count), misses=misses)
        learned = learned.replace(model=it.approximation.model)
        return it.replace(approximation=learned), local, update.theta


class _Updated:
    """The products of B."""

    def __init__(self, problem: Problem, local: SparseDogleg) -> None:
        self._matrix, self._model, self._misses = (
            _factors(problem).matrix,
            local.model,
            local.misses,
        )

    def times(self, v: Array) -> Array:
        return self._plus(self._matrix.times(v), self._misses, self._model.c, v)

    def transposed_times(self, v: Array) -> Array:
        return self._plus(self._matrix.transposed_times(v), self._model.c, self._misses, v)

    def _plus(self, total: Array, left: Array, right: Array, v: Array) -> Array:
        def term(i: Array, total: Array) -> Array:
            return total + jnp.where(i < self._model.count, dot(right[i], v), 0) * left[i]

        return count_up(lane_max(self._model.count), term, total)


def _factors(problem: Problem) -> Factors:
    assert problem.factors is not None
    return problem.factors
