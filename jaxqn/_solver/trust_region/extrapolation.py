"""Long strides for unknowns that crawl over orders of magnitude.

Far from a root, a power or an exponential makes each Newton step gain the same small factor. Where
that has gone on for several steps, log |x| is extrapolated, by strides that double until one
overshoots and then halve.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import maxima, one_if_zero, reduce_axis
from jaxqn._solver.state.problem import Problem

# Steps over which a crawl is measured, beside those that pay for the Jacobian after a stride.
_WINDOW = 4
# An entry crawls if its next step keeps this share of its mean pace. Convergence falls far below.
_PACE = 0.3
# A crawl cuts the merit to this share over a window, as even that of a logarithm does.
_GAIN = 0.97


class Extrapolation(Record):
    """The start of the present window of steps, and the stride in log |x| if one is on.

    Attributes:
        steps: The accepted steps since x was `anchor`, where the merit was `merit`.
        trend: The change in log |x| over the last window, in the entries that crawl.
        stride: The next stride as a multiple of `trend`; zero for none.
        growing: Whether no stride has overshot yet.
    """

    anchor: Array
    merit: Array
    steps: Array
    trend: Array
    stride: Array
    growing: Array

    @staticmethod
    def at(x: Array, merit: Array) -> "Extrapolation":
        zero, count = jnp.zeros_like(merit), jnp.zeros(merit.shape, jnp.int32)
        return Extrapolation(
            anchor=x,
            merit=merit,
            steps=count,
            trend=jnp.zeros_like(x),
            stride=zero,
            growing=zero == 0,
        )

    @property
    def active(self) -> Array:
        return self.stride > 0

    def ended(self) -> "Extrapolation":
        """End the window with no gain, so that the next review begins another."""
        zero = jnp.zeros_like(self.merit)
        return self.replace(merit=zero, stride=zero, steps=jnp.full_like(self.steps, 2**30))

    def counted(self, accepted: Array) -> "Extrapolation":
        return self.replace(steps=jnp.where(accepted, self.steps + 1, self.steps))

    def reviewed(self, x: Array, step: Array, merit: Array, price: int) -> "Extrapolation":
        """At the end of a window, begin another, and strides if the next `step` keeps the pace.

        A Jacobian is worth `price` steps.
        """
        ratio = x / one_if_zero(self.anchor)
        change = jnp.log(jnp.abs(one_if_zero(ratio)))
        trend = jnp.where((ratio > 0) & (self.anchor != 0), change, 0)
        keeps = step / one_if_zero(x) * self.steps.astype(x.dtype) * trend >= _PACE * trend**2
        trend = jnp.where(keeps, trend, 0)
        fastest, kept = maxima(jnp.abs(change), jnp.abs(trend))
        crawls = (2 * kept > fastest) & (merit < _GAIN * self.merit)
        new = Extrapolation.at(x, merit).replace(trend=trend, stride=crawls.astype(x.dtype))
        return select_by_branch(self.steps >= _WINDOW + (price + 1) // 2, new, self)

    def target(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """Return the point after the next stride, and whether that is out of range."""
        far = x * jnp.exp(self.stride * self.trend)
        beyond = reduce_axis(jnp.logical_or, jnp.abs(far) == jnp.inf)
        return jnp.where(problem.clip(far) == far, far, problem.move(x, far - x)), beyond

    @property
    def is_first(self) -> Array:
        return self.growing & (self.stride == 1)

    def after(self, accepted: Array, x: Array, merit: Array) -> "Extrapolation":
        growing = self.growing & accepted
        stride = jnp.where(growing, 2 * self.stride, self.stride / 2)
        stride = jnp.where((stride >= 1) & (merit > 0), stride, 0)
        return self.replace(anchor=x, merit=merit, stride=stride, growing=growing)
