"""The trust region's local model with dense matrices: B, its inverse, and their secant updates."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Problem
from jaxqn._core.secant import SecantPair
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.vectors import fold, largest, matvec
from jaxqn._models.dense import Dense
from jaxqn._plumbing.pytree import Record
from jaxqn._stages.path import Path
from jaxqn._stages.scaled_model import ScaledModel, with_doubt
from jaxqn._stages.scales import Scales, terms_of


class Dogleg(ScaledModel, Record):
    """B and its inverse, and the scales in which steps are taken."""

    matrix: Array
    model: Dense
    scales: Scales

    @staticmethod
    def blank(problem: Problem, x: Array) -> "Dogleg":
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return Dogleg(matrix=zeros, model=Dense(inverse=zeros), scales=Scales.plain(x))

    def rebuilt(
        self,
        problem: Problem,
        it: Iterate,
        matrix: Array,
        opening: Array,
        readily: Array,
        always: Array,
    ) -> tuple[Iterate, "Dogleg", Array]:
        """Reset B to `matrix`, and take its Newton step as the direction.

        See `Scales.reviewed` for the flags and the last result.
        """
        point, eps, sizes = it.point, problem.plan.eps, DenseMatrix(jnp.abs(matrix))
        terms = terms_of(sizes, point)
        even = Scales.equilibrated(sizes, terms)
        scales, rescaled = self.scales.reviewed(even, sizes, point.f, eps, opening, readily, always)
        # Scaling the rows first would lose all but a huge column to rounding.
        model = Dense(inverse=invert(matrix / scales.metric[None]) / scales.metric[:, None])
        known = it.approximation.forgetting().replace(direction=-model.apply(point.f))
        it = it.replace(approximation=known)
        if it.monitor is not None:
            doubt = largest(even.metric * matvec(jnp.abs(model.inverse), eps * terms))
            it = with_doubt(problem, it, doubt, terms)
        return it, Dogleg(matrix=matrix, model=model, scales=scales), rescaled

    def has_flat_equation(self, problem: Problem) -> Array:
        return fold(jnp.logical_or, matvec(jnp.abs(self.matrix), self.scales.metric) == 0)

    def step(
        self,
        problem: Problem,
        it: Iterate,
        radius: Array,
        cap: ArrayLike,
        merit: Array,
        curved: Array | None,
    ) -> tuple[Array, Array, Array]:
        """See `Path.step`."""
        return Path(problem, it, DenseMatrix(self.matrix), self.scales, merit).step(
            radius, cap, curved
        )

    def predict(self, problem: Problem, it: Iterate, s: Array) -> Array:
        return it.point.f + matvec(self.matrix, s)

    def learn(
        self, it: Iterate, pair: SecantPair, accepted: Array, near: Array, miss: Array
    ) -> tuple[Iterate, "Dogleg", Array]:
        """Update B and its inverse, given the `miss` of `predict`. Also returns theta."""
        learned, update = pair.learn(accepted, near=near)
        change = jnp.where(update.valid, update.weight * miss, 0)[:, None] * update.c[None]
        local = self.replace(matrix=self.matrix + change, model=learned.model)
        learned = learned.replace(model=it.approximation.model)
        return it.replace(approximation=learned), local, update.theta
