"""What the values of F at the root test's probes prove of each equation."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import max_norm, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import MARGIN
from jaxqn._solver.termination.divergence import is_too_far_out

# Noise explains a residual of this many times its measured size. A solver that sees only |F| gets
# no nearer in the worst of many equations.
NOISE_FACTOR = 64
# On a longer ray, curvature could pass for that much noise.
_STEP_FACTOR = 4


class ProbeKind(enum.IntEnum):
    """The kinds of probes, in the order in which they are tried.

    The first three go to x + d and x + 2d, and the others to x + d and x - d.
    """

    RAY = 0  # A tiny relative change, towards x0, where F is known to be defined.
    STEP = 1  # The same, but as long as the solver's steps, to see noise on their scale.
    STAIR = 2  # A fraction of a true Newton step, backwards, to see whether F sticks.
    NOISE = 3  # As far as noise may put x off.
    WIDE = 4  # As far as rounding flattens a multiple root.


def is_ray(reach: Array) -> Array:
    return reach <= int(ProbeKind.STAIR)


class Evidence(Record):
    """What the probes have shown of each equation.

    Attributes:
        explained: Its residual is as small as can be asked for.
        noisy: It jumps about, or sticks, by enough to explain its residual.
        varies: It is not zero throughout.
        irregular: Some unexplained equation has gone up and down, which no single jump does.
        sticks: No unexplained equation has moved over a share of the Newton step.
        blunt: x has run so far out that the probes prove nothing.
    """

    explained: Array
    noisy: Array
    varies: Array
    irregular: Array
    sticks: Array
    blunt: Array

    @staticmethod
    def none(varies: Array) -> "Evidence":
        no = jnp.zeros_like(varies)
        never = jnp.zeros(varies.shape[1:], bool)
        return Evidence(
            explained=no, noisy=no, varies=varies, irregular=never, sticks=never, blunt=never
        )

    def unexplained(self, f: Array) -> Array:
        return (f != 0) & ~self.explained

    def quiet(self, f: Array) -> Array:
        """Return the unexplained equations that have shown no noise."""
        return self.unexplained(f) & ~self.noisy

    def flat(self, f: Array) -> Array:
        """Return the equations that may be zero only by underflow."""
        return (f == 0) & ~(self.varies | (self.noisy & self.irregular))

    def after(
        self,
        problem: Problem,
        it: Iterate,
        point: Point,
        offset: Array,
        reach: Array,
        first: Array,
        second: Array,
    ) -> "Evidence":
        """Add F at the `first` and the `second` probe."""
        residual, on_ray = jnp.abs(point.f), reach <= int(ProbeKind.STEP)
        eps, at_start = problem.plan.eps, jnp.abs(it.start.f)
        near, far = first - point.f, second - first
        least, bend = jnp.minimum(jnp.abs(near), jnp.abs(far)), jnp.abs(far - near)
        monotone, usable = (near < 0) == (far < 0), on_ray & (bend < jnp.inf)
        # An F that grows in a straight line changes sign just behind x. One that does not may only
        # touch zero, or be a wave too short to resolve, and must grow far more.
        linear = usable & (bend < 4 * eps**0.25 * least)
        margin = jnp.where(linear, problem.limits.ray / problem.limits.tolerance, eps**-0.5)
        explained = usable & (reach == int(ProbeKind.RAY)) & (margin * residual <= least)
        factor = jnp.where(reach == int(ProbeKind.RAY), NOISE_FACTOR, _STEP_FACTOR)
        # A zero at the edge of underflow jumps about too, but far below any rounding.
        noisy = usable & (residual < factor * bend) & ((residual > 0) | (bend > eps**3 * at_start))
        stuck = (reach == int(ProbeKind.STAIR)) & (least == 0)
        irregular = usable & ~monotone & (residual < NOISE_FACTOR * least)
        irregular &= (self.unexplained(point.f) & ~explained) | self.flat(point.f)
        # At the edge of underflow, F can rise from zero too, but to a minute value.
        varies = linear & (least >= eps * at_start)
        blunt = on_ray & is_too_far_out(problem, it, point, least, linear)

        least = jnp.minimum(jnp.abs(first), jnp.abs(second))
        # At a double root the two sides agree, and it is noise that takes F across zero at x. On a
        # parabola, a dip this shallow ends within 4 sqrt(eps) of x.
        shallow = residual <= eps / (MARGIN * problem.limits.noise) ** 2 * least
        dips = shallow & (jnp.sign(point.f) * first < 0)
        crosses = (((first < 0) != (second < 0)) | dips) & (least > 0) & (least < jnp.inf)
        # At a bound or the edge of the domain of F, one side has to do.
        one_sided = ~(jnp.isfinite(first) & jnp.isfinite(second))
        if problem.bounds is not None:
            x, (lower, upper), d = point.x, problem.bounds, jnp.abs(offset)
            one_sided |= reduce_axis(jnp.logical_or, (x - d <= lower) | (x + d >= upper))
        # A fading F grows on one side too, but there the solver would go on through the edge.
        step = max_norm(it.approximation.direction)
        one_sided &= step <= problem.limits.noise * jnp.maximum(max_norm(point.x), it.start_size)
        most = jnp.maximum(_finite_size(first), _finite_size(second))
        growth = jnp.where(crosses, least, jnp.where(one_sided, most, 0))
        # An F that sticks may have reached its least value, so there it must change sign.
        grows = (MARGIN * residual <= growth) & (crosses | ~self.sticks)
        explained |= (reach == int(ProbeKind.NOISE)) & grows
        rise = jnp.where(
            reach == int(ProbeKind.NOISE), growth, jnp.where(reach == int(ProbeKind.WIDE), least, 0)
        )
        varies |= (~is_ray(reach) & crosses) | (rise > eps**2 * at_start)
        sticks = reduce_axis(jnp.logical_and, stuck | ~self.unexplained(point.f))
        return Evidence(
            explained=self.explained | explained,
            noisy=self.noisy | noisy | stuck,
            varies=self.varies | varies,
            irregular=self.irregular | reduce_axis(jnp.logical_or, irregular),
            sticks=self.sticks | (sticks & (reach == int(ProbeKind.STAIR))),
            blunt=self.blunt | blunt,
        )


def _finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)
