"""The default test for an F with known noise η, beside the usual one.

A point is a root if F is zero within the noise (`NoiseLevels.allowed`), and each equation clearly
changes sign close by. That is so if, for one of up to four random steps d,

    F(x + d) and F(x − d) have opposite signs, are above 8η, and are within a factor of 4.

An F that only fades below its noise, or only touches zero, does not pass. The first d is 4√δ times
the size of x, for the relative noise δ, and each further one is twice as long. The test is our own.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import max_norm, one_if_zero, pseudo_random, reduce_axis
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import CLEAR_OF_NOISE

_AHEAD = new_phase(Kind.PROBE, "root test")  # x + d
_BEHIND = new_phase(Kind.PROBE, "root test")  # x − d

_PAIRS = 4
# No probe goes further than this share of the size of x.
_LONGEST = 1 / 4


def crosses_clearly(ahead: Array, behind: Array, noise: Array) -> Array:
    """Apply the module's inequalities to each equation."""
    low, high = (pick(jnp.abs(ahead), jnp.abs(behind)) for pick in (jnp.minimum, jnp.maximum))
    return ((ahead < 0) != (behind < 0)) & (low > CLEAR_OF_NOISE * noise) & (4 * low >= high)


class NoisyRootTest(Record):
    """The state of a test in progress.

    Attributes:
        candidate: The point that is being judged.
        ahead: F(x + d).
        has_crossed: The equations that have passed.
        pairs: The pairs of probes so far.
    """

    candidate: Point
    ahead: Array
    has_crossed: Array
    pairs: Array

    @staticmethod
    def placeholder(point: Point) -> "NoisyRootTest":
        zeros = jnp.zeros_like(point.x)
        return NoisyRootTest(point, zeros, zeros != 0, jnp.int32(0))

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NoisyRootTest"]:
        cls, pair = NoisyRootTest, (it, self)
        pair = transition(it.at(_BEHIND), cls._assess_pair, problem, pair, trial)
        return transition(it.at(_AHEAD), cls._record_probe, problem, pair, trial)

    def request(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NoisyRootTest"]:
        return transition(it.at(Phase.WITHIN_NOISE), NoisyRootTest._begin, problem, (it, self))

    def _begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NoisyRootTest"]:
        none, zero = jnp.zeros_like(self.has_crossed), jnp.zeros_like(self.pairs)
        test = self.replace(candidate=it.best, has_crossed=none, pairs=zero)
        return it.request(_AHEAD, test._probe(problem, it, 1)), test

    def _probe(self, problem: Problem, it: Iterate, side: int) -> Array:
        x, levels = self.candidate.x, it.noise_levels
        sizes = jnp.maximum(jnp.abs(x), jnp.where(levels.reach > 0, levels.reach, abs(it.start.x)))
        sizes = jnp.where(sizes > 0, sizes, one_if_zero(max_norm(sizes)))
        length = jnp.ldexp(4 * levels.precision(problem) ** 0.5, self.pairs)
        d = jnp.minimum(length, _LONGEST) * sizes * pseudo_random(x, self.pairs)
        return problem.clip(x + side * d)

    def _record_probe(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NoisyRootTest"]:
        return it.request(_BEHIND, self._probe(problem, it, -1)), self.replace(ahead=trial.f)

    def _assess_pair(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NoisyRootTest"]:
        """Succeed, ask for another pair, or go back to the stage that was interrupted."""
        crosses = crosses_clearly(self.ahead, trial.f, it.noise_levels.sizes(problem))
        test = self.replace(has_crossed=self.has_crossed | crosses, pairs=self.pairs + 1)
        # Each failure puts the next test off by half of the evaluations so far.
        later = it.noise_levels.replace(earliest=it.num_evals + it.num_evals // 2)
        it = it.replace(noise=later, best=self.candidate).request(
            _AHEAD, test._probe(problem, it, 1)
        )
        has_passed = reduce_axis(jnp.logical_and, test.has_crossed)
        return it.resume(test.pairs >= _PAIRS).enter(Status.SUCCESS, has_passed), test
