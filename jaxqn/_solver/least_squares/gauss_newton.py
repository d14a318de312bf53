"""The linear model r + J s of the residuals, and its steps within a trust region.

Unknowns that the gradient presses against a bound are *held*, and their columns are left out. The
others are scaled by D, which follows the largest norm that each column has had; see `_scales`.
With J D⁻¹ = U Σ Vᵀ and c = Uᵀr, the step that minimises ‖r + J s‖² + λ‖D s‖² is

    s(λ) = −D⁻¹ V (Σ² + λ)⁻¹ Σ c.

A singular value that the errors in J could account for counts as zero. The sums here are all taken
for r / ‖r‖, so that no square underflows.

References:
    Moré, The Levenberg-Marquardt algorithm: implementation and theory, in Watson (ed.), Numerical
        Analysis, Lecture Notes in Mathematics 630 (1978), 105-116.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import if_any, while_any
from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.rectangular import decompose, remainder_after, triangularise
from jaxqn._linalg.vectors import dot, max_norm, norm, one_if_zero, reduce_axis, sums
from jaxqn._solver.least_squares.fit_problem import FitProblem
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import SIGNIFICANCE

# A damped step may be this many times as long as the radius.
_SLACK = 1.1
# Newton's method for λ converges from below, in two or three steps as a rule.
_MOST_STEPS = 20
# A scale is raised by at most this factor, so that an unknown with a tiny start can still grow.
_MOST_RAISE = 256


def gain_of(r: Array, change: Array) -> Array:
    """Return the share of ‖r‖² that a `change` in r removes. Both are divided by ‖r‖."""
    return -dot(change, 2 * r + change)


def _scales(norms: Array, peaks: Array, sizes: Array, eps: float) -> Array:
    """Return D, given the `norms` of the columns, and their `peaks` so far.

    Moré's choice is the peaks. But if the model starts out far smaller than the data, that lets a
    weak unknown change by many times its size, as the rate in a + b exp(−kt) does, and the fit runs
    to a limit. So we then raise Dⱼ towards maxₖ (normₖ uₖ) / uⱼ, with which the radius bounds
    relative changes. The `sizes` u are those of x in that case, and otherwise zero.
    """
    relative = jnp.where(sizes > 0, max_norm(norms * sizes) / sizes, 0)
    scales = jnp.clip(relative, peaks, _MOST_RAISE * peaks)
    # A scale that was further above a fading column would make that look dependent.
    return one_if_zero(jnp.where(norms > 0, jnp.minimum(scales, eps**-0.5 * norms), peaks))


class LinearModel(Record):
    """The model at one point.

    Attributes:
        size: ‖r‖, or 1 if that is zero.
        norms: The norms of the columns of J.
        peaks: The largest that those have been.
        is_dwarfed: Whether ‖r‖ was above the terms of the model at the start.
        scales: D.
        is_held: Which unknowns are held.
        gradient: Jᵀr / ‖r‖, with zeros for those.
        values: The diagonal of Σ.
        floors: For each of those, how much of it the errors in J could account for.
        right: V.
        components: c / ‖r‖.
    """

    size: Array
    norms: Array
    peaks: Array
    is_dwarfed: Array
    scales: Array
    is_held: Array
    gradient: Array
    values: Array
    floors: Array
    right: Array
    components: Array

    @staticmethod
    def placeholder(x: Array, m: int) -> "LinearModel":
        zeros, values = jnp.zeros_like(x), jnp.zeros(min(m, len(x)), x.dtype)
        return LinearModel(
            size=jnp.ones((), x.dtype),
            norms=zeros,
            peaks=zeros,
            is_dwarfed=jnp.bool_(False),
            scales=zeros + 1,
            is_held=zeros != 0,
            gradient=zeros,
            values=values,
            floors=values,
            right=jnp.zeros((len(x), len(values)), x.dtype),
            components=values,
        )

    def renewed(
        self,
        problem: FitProblem,
        point: Point,
        sizes: Array,
        jacobian: Array,
        errors: Array | float,
        least_gain: Array,
    ) -> "LinearModel":
        """Return the model for this Jacobian, whose columns have `errors` beyond rounding.

        A bound holds an unknown only if crossing it would remove over the `least_gain` of ‖r‖².
        """
        size, largest = one_if_zero(point.norm), compute_once(max_norm(jacobian))
        triangle, q = triangularise(jacobian * (1 / one_if_zero(largest))[None], point.f / size)
        squares, slopes = sums(triangle * triangle, triangle * q[:, None])
        # A column that is no larger than its error counts as zero.
        largest = jnp.where(largest * jnp.sqrt(squares) > errors, largest, 0)
        norms = largest * jnp.sqrt(squares)
        peaks = jnp.maximum(self.peaks, norms)
        is_dwarfed = size > reduce_axis(jnp.add, norms * sizes)
        is_dwarfed = jnp.where(max_norm(self.peaks) == 0, is_dwarfed, self.is_dwarfed)
        scales = _scales(norms, peaks, jnp.where(is_dwarfed, sizes, 0), problem.eps)
        is_held = jnp.where(slopes > 0, point.x <= problem.lower, point.x >= problem.upper)
        is_held = (is_held & (slopes**2 > least_gain * squares)) | (problem.lower == problem.upper)
        factors = compute_once(jnp.where(is_held, 0, largest / scales))
        values, right, components = decompose(triangle * factors[None], q)

        right = jnp.where(is_held[:, None], 0, right)
        errors = jnp.where(norms > 0, errors + SIGNIFICANCE * problem.eps * norms, 0)
        noise = right * (errors / scales)[:, None]
        least = jnp.sqrt(dot(noise, noise)) + 2 * problem.eps * max_norm(values)
        return LinearModel(
            size=size,
            norms=norms,
            peaks=peaks,
            is_dwarfed=is_dwarfed,
            scales=scales,
            is_held=is_held,
            gradient=jnp.where(is_held, 0, largest * slopes),
            values=values,
            floors=least,
            right=right,
            components=components,
        )

    @property
    def rank(self) -> Array:
        return reduce_axis(jnp.add, self.is_kept.astype(self.values.dtype))

    @property
    def is_kept(self) -> Array:
        """Which singular values do not count as zero."""
        return self.values > self.floors

    @property
    def is_clear(self) -> Array:
        """Which singular values stand well clear of the errors."""
        return self.values > 4 * self.floors

    @property
    def clear_rank(self) -> Array:
        return reduce_axis(jnp.add, self.is_clear.astype(self.values.dtype))

    @property
    def level(self) -> Array:
        """The largest error in a singular value that counts as zero, or 0 if none does."""
        return max_norm(jnp.where(self.is_kept, 0, self.floors))

    @property
    def least_value(self) -> Array:
        """The least singular value that counts."""
        return 1 / max_norm(jnp.where(self.is_kept, 1 / self.values, 0))

    @property
    def gain(self) -> Array:
        """The share of ‖r‖² that the Gauss-Newton step, s(0), promises to remove."""
        return reduce_axis(jnp.add, jnp.where(self.is_kept, self.components**2, 0))

    def promised(self, s: Array) -> Array:
        """Return the share of ‖r‖² that a step s promises to remove."""
        return gain_of(self.components, self._image(s))

    def change(self, s: Array) -> Array:
        """Return ‖J s‖ / ‖r‖."""
        return norm(self._image(s))

    def _image(self, s: Array) -> Array:
        """Return UᵀJ s / ‖r‖."""
        return self.values * dot(self.right, (self.scales * s / self.size)[:, None])

    def _step_for(self, coefficients: Array) -> Array:
        return -dot(self.right, coefficients[None], axis=1) / self.scales * self.size

    def gauss_newton_step(self) -> Array:
        """Return s(0), as the shortest of all equally good steps."""
        coefficients = jnp.where(self.is_kept, self.components / one_if_zero(self.values), 0)
        return compute_once(self._step_for(coefficients))

    def telling_step(self) -> Array:
        """Return some step that changes r: the sum of the right singular vectors that count."""
        return self._step_for(self.is_kept.astype(self.values.dtype))

    def weakest_step(self) -> Array:
        """Return s(0) as if no singular value counted as zero. The least ones then dominate it."""
        floor = jnp.finfo(self.values.dtype).eps
        return self._step_for(self.components * self.values / (self.values + floor) ** 2)

    def step_within(self, radius: Array) -> tuple[Array, Array]:
        """Return s(λ) for the least λ with ‖D s‖ ≤ `radius`, and its share of the length of s(0).

        λ comes from Newton's method for 1 / ‖D s(λ)‖, which is nearly linear.
        """
        squares, radius = jnp.where(self.is_kept, self.values**2, 1), radius / self.size
        products = jnp.where(self.is_kept, self.values * self.components, 0)

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            damping, length, count = carry
            z = products / (squares + damping) / one_if_zero(length)
            more = (length / radius - 1) / dot(z, z / (squares + damping))
            damping = jnp.where(length > _SLACK * radius, damping + more, damping)
            return damping, norm(products / (squares + damping)), count + 1

        full = norm(products / squares)
        damping, length, _ = while_any(
            lambda carry: (carry[1] > _SLACK * radius) & (carry[2] < _MOST_STEPS),
            refine,
            (jnp.zeros_like(full), full, jnp.int32(0)),
        )
        step = compute_once(self._step_for(products / (squares + damping)))
        return self._shortest_like(step), jnp.where(damping == 0, 1, length / one_if_zero(full))

    def _shortest_like(self, s: Array) -> Array:
        """Return s less its part in the null space of J, in the user's own Euclidean norm.

        In extreme units that projection is inexact, and s is then kept.
        """
        is_free = ~self.is_held & (self.norms > 0)
        has_null_space = self.rank < reduce_axis(jnp.add, is_free.astype(s.dtype))

        def project(s: Array) -> Array:
            rows = self.right * jnp.where(is_free, self.scales, 0)[:, None]
            rows = jnp.where(self.is_kept[None], rows / one_if_zero(max_norm(rows))[None], 0)
            idle = remainder_after(rows, s)
            is_exact = SIGNIFICANCE**2 * self.change(idle) <= self.change(s)
            return jnp.where(has_null_space & is_exact, s - idle, s)

        return if_any(has_null_space, project, s)
