"""The path from x to the Newton step, on which the trust region takes its steps."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Problem
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import dot, nonzero, norm, norms, scatter_pattern, sums
from jaxqn._plumbing.control import count_up
from jaxqn._plumbing.lanes import lane_max
from jaxqn._plumbing.pytree import Record
from jaxqn._stages.scales import Scales

# The most legs of a curved path. Each costs three products with B.
_LEGS = 20


class _Polygon(Record):
    """The last corner inside the region, as a share of its radius, and a point beyond it.

    Attributes:
        course: The conjugate direction that led to the corner.
        slope: The norm of the gradient where that leg began.
        open: Whether more legs may follow.
    """

    corner: Array
    end: Array
    course: Array
    slope: Array
    open: Array


class Path:
    """Powell's dogleg, or Steihaug's polygon of conjugate gradients, in scaled unknowns.

    The dogleg turns from the steepest descent straight to the Newton step, which a nearly singular
    B sends along its null vector. The polygon follows the curve of Levenberg and Marquardt, which
    settles the well-determined directions first, and needs no factorisation.
    """

    def __init__(
        self, problem: Problem, it: Iterate, matrix: Matrix, scales: Scales, merit: Array
    ) -> None:
        self._problem, self._it, self._matrix, self._scales = problem, it, matrix, scales
        self._merit, self._residual = nonzero(merit), scales.weights * it.point.f
        self._newton = scales.metric * it.approximation.direction
        self._full, size, start = norms(
            self._newton, scales.metric * it.point.x, scales.metric * it.start.x
        )
        self._size = jnp.maximum(size, start)

    def step(
        self, radius: Array, cap: ArrayLike, curved: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return the point at distance `radius` on the dogleg or `curved` path, or its end.

        Its distance comes second, and the length of the Newton step third. An infinite radius
        becomes `cap` times |x| or, which matters near the origin, times the length of the
        steepest-descent step.
        """
        full, descent = self._full, self._descent(self._residual)
        slope = norm(descent)
        unit = descent / nonzero(slope)
        distance = self._minimum_along(unit, slope)
        radius = jnp.where(
            radius < jnp.inf, radius, cap * nonzero(jnp.maximum(self._size, distance))
        )
        corner = jnp.minimum(distance / radius, 1) * unit
        # An overflowing Newton step still needs a way off a stationary point.
        anywhere = corner + scatter_pattern(unit, self._it.num_steps)
        end = jnp.where(full < jnp.inf, self._newton, radius * anywhere)
        if curved is not None and len(unit) > 1:
            bends = curved & (distance < radius) & (full > radius)
            legs = jnp.where(lane_max(bends), min(len(unit), _LEGS) - 1, 0).astype(jnp.int32)
            polygon = _Polygon(corner=corner, end=end, course=descent, slope=slope, open=bends)
            polygon = count_up(legs, lambda _, p: self._with_leg(p, radius), polygon)
            corner, end = polygon.corner, polygon.end
        leg = end - radius * corner
        leg = leg / nonzero(norm(leg))
        along, inside = sums(corner * leg, corner * corner)
        further = jnp.where(distance < radius, jnp.sqrt(along**2 + jnp.abs(1 - inside)) - along, 0)
        step = radius * (corner + further * leg) / self._scales.metric
        step = jnp.where(full <= radius, self._it.approximation.direction, step)
        return step, jnp.where(full <= radius, full, radius), full

    def _with_leg(self, polygon: _Polygon, radius: Array) -> _Polygon:
        descent = self._descent(self._residual + self._image(radius * polygon.corner))
        slope = norm(descent)
        course = descent + (slope / nonzero(polygon.slope)) ** 2 * polygon.course
        unit = course / nonzero(norm(course))
        corner = polygon.corner + self._minimum_along(unit, dot(descent, unit)) / radius * unit
        inside = norm(corner) < 1
        return _Polygon(
            corner=jnp.where(polygon.open & inside, corner, polygon.corner),
            end=jnp.where(polygon.open & ~inside, radius * (polygon.corner + unit), polygon.end),
            course=course,
            slope=slope,
            open=polygon.open & inside,
        )

    def _image(self, v: Array) -> Array:
        return self._scales.weights * self._matrix.times(v / self._scales.metric)

    def _minimum_along(self, unit: Array, slope: Array) -> Array:
        """Return how far the model falls along `unit`, given the `slope` of the merit there."""
        stretch = nonzero(norm(self._image(unit)))
        return (self._merit / stretch) * (slope / stretch)

    def _descent(self, residual: Array) -> Array:
        """Return the steepest descent of a weighted `residual`, but not into a bound."""
        weights, metric, bounds = self._scales.weights, self._scales.metric, self._problem.bounds
        descent = -self._matrix.transposed_times(weights * (residual / self._merit)) / metric
        if bounds is None:
            return descent
        room = jnp.where(descent < 0, self._it.point.x - bounds[0], bounds[1] - self._it.point.x)
        return jnp.where(metric * room > self._problem.plan.eps**0.5 * self._size, descent, 0)
