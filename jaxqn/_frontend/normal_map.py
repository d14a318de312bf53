"""A complementarity problem as a system of equations, by Robinson's normal map.

Let Π project onto the bounds, and let S be a positive diagonal matrix. The equations for z are

    G(z) = F(Π z) + S⁻¹(z − Π z) = 0.

At a root, x = Π z solves the problem: Fᵢ is zero where zᵢ is within the bounds, and has the right
sign where it is beyond one. F is called only within the bounds, and an entry at a bound equals it
exactly. S makes the two terms alike in size, whatever the units.

G has kinks, at which a descent can stall. With a width μ > 0, Π is smoothed by putting

    (t + √(t² + 4μ²)) / 2   in place of   max(t, 0).

The roots for μ → 0 then follow the central path of an interior-point method.

References:
    Robinson, Normal maps induced by linear transformations, Mathematics of Operations Research 17
        (1992), 691-714.
    Chen and Mangasarian, A class of smoothing functions for nonlinear and mixed complementarity
        problems, Computational Optimization and Applications 5 (1996), 97-138.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._frontend.jacobians import jacobian_at
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.tracing.autodiff import supported_modes
from jaxqn._jax.tracing.traced_function import is_traced, without_tangents
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.colouring import colour_vectors
from jaxqn._linalg.sparse.pattern import Pattern, take
from jaxqn._linalg.sparse.triplets import Triplets
from jaxqn._linalg.vectors import fill_unknown_sizes, pseudo_random, zero_nonfinite
from jaxqn._solver.state.problem import perturb_within

Function = Callable[[Array], tuple[Array, Any]]
# S is measured by one product with J for each colour, up to this many, or else by random ones.
_MOST_COLOURS, _RANDOM_PRODUCTS = 32, 2


@dataclasses.dataclass(frozen=True, eq=False)
class NormalMap:
    """G, on flat vectors.

    Attributes:
        system: The user's F.
        f: The same as a function of a flat x, which returns F and aux.
        scales: The diagonal of S.
        widths: μ for each entry, or None for no smoothing.
    """

    system: System
    f: Function
    lower: Array
    upper: Array
    scales: Array
    widths: Array | None = None

    @staticmethod
    def at_start(
        system: System, residual: Residual, bounds: tuple[Array, Array], directions: Array
    ) -> tuple["NormalMap", Array, Array]:
        """Return G, the z for the start at which it is least, and typical sizes of z.

        With sizes u of the unknowns, Sᵢ is uᵢ / maxⱼ |Jᵢⱼ| uⱼ. This takes one evaluation at the
        start, and one for each of the `scaling_directions`.
        """

        def call_f(x: Array) -> tuple[Array, Any]:
            return residual.call_flat(system, x, *system.args)[:2]

        f: Any = call_f if system.evaluate else system.function
        fixed, x, (lower, upper) = without_tangents((f, system.x0, bounds))
        x = jnp.clip(x, lower, upper)
        value, units = fixed(x)[0], fill_unknown_sizes(jnp.abs(x))
        rows = _largest_slopes(system, fixed, x, value, units[None] * directions, (lower, upper))
        value = zero_nonfinite(without_tangents(value))
        scales = without_tangents(
            units / fill_unknown_sizes(jnp.where(rows > 0, rows, jnp.abs(value)))
        )
        is_pressed = ((x <= lower) & (value > 0)) | ((x >= upper) & (value < 0))
        z, sizes = (
            jnp.where(is_pressed, x - scales * value, x),
            jnp.maximum(units, scales * jnp.abs(value)),
        )
        return NormalMap(system, f, *bounds, scales), z, sizes

    def project(self, z: Array) -> Array:
        """Return Π z. On a bound, its derivative is that from within."""
        x = jnp.where(z < self.lower, self.lower, jnp.where(z > self.upper, self.upper, z))
        if self.widths is None:
            return x
        inwards = self._rounded_corner(z - self.lower) - self._rounded_corner(self.upper - z)
        return jnp.where(self.widths > 0, jnp.clip(x + inwards, self.lower, self.upper), x)

    def _rounded_corner(self, t: Array) -> Array:
        """Return the smoothed max(t, 0) less the plain one, without cancellation."""
        is_smoothed = jnp.isfinite(t) & (self.widths > 0)  # type: ignore[operator]
        width = jnp.where(is_smoothed, self.widths, 1)  # type: ignore[arg-type]
        t = jnp.where(is_smoothed, t, 0) / width
        return jnp.where(is_smoothed, 2 * width / (jnp.where(t < 0, -t, t) + jnp.hypot(t, 2)), 0)

    def flat(self, z: Array) -> tuple[Array, tuple[Array, Array, Any]]:
        """Return G. Its aux is x, F and the user's aux."""
        f, aux = self.f(x := self.project(z))
        return f + (z - x) / self.scales, (x, f, aux)

    def __call__(self, z: Any) -> tuple[Any, Any]:
        """Do as `flat`, with z in the structure of x, and G in that of F."""
        g, aux = self.flat(self.system.unknowns.flatten(z))
        return self.system.equations.unflatten(g), aux

    def jacobian(self, of_f: Callable[..., Any], pattern: Pattern | None, z: Any) -> Any:
        """Return the Jacobian of G, given the user's function `of_f` for that of F."""
        z = self.system.unknowns.flatten(z)
        x, slopes = jax.jvp(self.project, (z,), (jnp.ones_like(z),))
        matrix = jacobian_at(of_f, self.system, pattern, x, *self.system.args)
        diagonal, index = (1 - slopes) / self.scales, np.arange(len(z), dtype=np.int32)
        if pattern is None:
            return matrix * slopes[None] + jnp.diag(diagonal)
        entries = matrix if isinstance(matrix, Triplets) else Triplets.on(pattern, matrix)
        values = jnp.append(entries.values * take(slopes, entries.columns), diagonal)
        places = jnp.stack([jnp.append(a, index) for a in (entries.rows, entries.columns)], axis=1)
        # This module takes a while to load.
        from jax.experimental.sparse import BCOO

        return BCOO((values, places), shape=(len(z), len(z)))


def scaling_directions(x: Array, sparsity: Sparsity | None) -> Array:
    """Return vectors v, as rows, for which max |J v| shows the largest entry in each row of J.

    Random vectors show its order of magnitude. The colours of a sparse J show the entry itself,
    except in the long rows that are read by reverse mode. That matters on a mesh: where Sᵢ is
    1 / Jᵢᵢ, the diagonal of the Jacobian of G does not jump at a kink, and its factors serve for
    more steps.
    """
    if sparsity is not None:
        colours = sparsity.colouring.columns
        if 0 < (count := int(colours.max()) + 1) <= _MOST_COLOURS:
            return colour_vectors(colours, jnp.arange(count, dtype=jnp.int32), x)
    return jnp.stack([pseudo_random(x, jnp.int32(seed)) for seed in range(_RANDOM_PRODUCTS)])


def _largest_slopes(
    system: System, f: Function, x: Array, value: Array, directions: Array, bounds: Any
) -> Array:
    """Return max |J v| over the `directions` v, given the `value` of F at x.

    Differences serve where autodiff does not.
    """
    if system.function is not None and "forward" in supported_modes(system.function, x):
        slopes = jax.vmap(lambda v: jax.jvp(lambda x: f(x)[0], (x,), (v,))[1])(directions)
    else:
        length = jnp.finfo(x.dtype).eps ** (1 / 3)

        def difference(v: Array) -> Array:
            return (f(perturb_within(x, length * v, bounds))[0] - value) / length

        if is_traced(value):
            slopes = jax.lax.map(difference, directions)
        else:
            slopes = jnp.stack([difference(v) for v in directions])
    return zero_nonfinite(jnp.abs(slopes)).max(axis=0)
