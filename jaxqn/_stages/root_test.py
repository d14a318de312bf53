"""The default test for a root: every equation must be explained by a tiny change in x.

It asks F itself, at x + d and x - d, and never the model. It compares each equation with its own
values and each unknown with its own size, so it has no units. `docs/tolerances.md` states it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.status import Status
from jaxqn._core.stopping import MARGIN, noise_distance, outer_size, tolerance
from jaxqn._linalg.vectors import largest, scatter_pattern, sums
from jaxqn._plumbing.pytree import Record, select

# The reaches of the probes, in the order in which they are tried.
_TIGHT, _NOISE, _WIDE, _FAR = range(4)
# An entry this many times larger than at the start and where |F| last halved has run away: out
# there, any residual is small next to the terms of F.
_RUNAWAY = 100


class RootTest(Record):
    """What the probes have shown. The usual cost of a test is 3 evaluations.

    Attributes:
        allowance: For each equation, the largest residual that is explained.
        varies: The equations that have been seen to change.
        offset: d.
        ahead: F(x + d).
    """

    allowance: Array
    varies: Array
    reach: Array
    offset: Array
    ahead: Array

    @staticmethod
    def blank(x: Array) -> "RootTest":
        zeros = jnp.zeros_like(x)
        return RootTest(
            allowance=zeros, varies=zeros != 0, reach=jnp.int32(_TIGHT), offset=zeros, ahead=zeros
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        polished = it.at(Phase.TEST_POLISH)
        last = polished | it.at(Phase.VERDICT)
        pair = transition(last, RootTest._verdict, problem, (it, self), trial, polished)
        pair = transition(it.at(Phase.TEST_BEHIND), RootTest._weigh, problem, pair, trial)
        pair = transition(it.at(Phase.TEST_AHEAD), RootTest._turn, problem, pair, trial)
        return transition(pair[0].at(Phase.TEST), RootTest._next_point, problem, pair)

    def _flat(self, it: Iterate) -> Array:
        """Return the equations that have become exactly zero and are not known to change."""
        return (it.point.f == 0) & (it.start.f != 0) & ~self.varies

    def _unexplained(self, point: Point) -> Array:
        return ~(jnp.abs(point.f) <= self.allowance)

    def _next_point(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Ask for another pair of probes, if that can settle anything, or for a last point."""
        assert it.monitor is not None
        x, large, flat = it.point.x, self._unexplained(it.point), self._flat(it)
        # A point that passed gets the step that was due, which usually gains the last digits.
        polished, rounded = (
            problem.clip(_polished(problem, it)),
            problem.clip(_rounded(problem, it)),
        )
        large, flat, polishes, rounds = _any_of(large, flat, polished != x, rounded != x)
        furthest = jnp.where(large, jnp.where(it.monitor.noisy, _NOISE, _TIGHT), _FAR)
        probing = (large | flat) & (self.reach <= furthest.astype(jnp.int32))
        probing &= it.affords(problem, 2)
        d = self._distances(problem, it) * scatter_pattern(x, it.num_evals)
        query = jnp.where(probing, problem.clip(x + d), jnp.where(large, rounded, polished))
        moves = jnp.where(large, rounds, polishes) & it.affords(problem)
        it = it.asking(Phase.VERDICT, query).entering(Phase.TEST_POLISH, moves)
        return it.entering(Phase.TEST_AHEAD, probing), self.replace(offset=d)

    def _distances(self, problem: Problem, it: Iterate) -> Array:
        size, outer, eps = jnp.abs(it.point.x), outer_size(it), problem.plan.eps
        # Rounding flattens a root of multiplicity up to four over less than the wide reach.
        wide = 4 * eps**0.25 * jnp.maximum(size, jnp.abs(it.start.x))
        d = jnp.where(self.reach == _WIDE, wide, outer)
        d = jnp.where(self.reach == _NOISE, MARGIN * noise_distance(problem, it), d)
        tight = MARGIN * tolerance(problem) * jnp.maximum(size, eps * outer)
        return jnp.where(self.reach == _TIGHT, tight, d)

    def _turn(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        behind = problem.clip(it.point.x - self.offset)
        return it.asking(Phase.TEST_BEHIND, behind), self.replace(ahead=trial.f)

    def _weigh(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        """Judge a pair of probes. Reach further unless they halve the open equations."""
        x, d, ahead, behind = it.point.x, self.offset, self.ahead, trial.f
        tight, relative = self.reach == _TIGHT, MARGIN * tolerance(problem)
        least = jnp.minimum(jnp.abs(ahead), jnp.abs(behind))
        crosses = ((ahead < 0) != (behind < 0)) & (least > 0)
        # An equation that only touches zero must do so to within 4 eps in x, if it is a parabola.
        touching = jnp.where(tight, (4 * problem.plan.eps / relative) ** 2, 0)
        allowance = least * jnp.where(crosses, 1 / MARGIN, touching)
        allowance = jnp.where(self.reach <= _NOISE, _finite_size(allowance), 0)
        varies = crosses | ((least > 0) & (tight | (self.reach == _WIDE)))

        # At a bound or the edge of the domain of F, one side has to do.
        blocked = jnp.zeros_like(tight)
        if problem.bounds is not None:
            blocked = jnp.any((problem.clip(x + d) != x + d) | (problem.clip(x - d) != x - d), 0)
        one_sided = blocked | ~jnp.isfinite(ahead) | ~jnp.isfinite(behind)
        most = jnp.maximum(_finite_size(ahead), _finite_size(behind))
        allowance = jnp.where(one_sided & tight, most / MARGIN, allowance)
        varies |= (most > 0) & one_sided & (tight | (blocked & (self.reach == _NOISE)))

        after = self.replace(
            allowance=jnp.maximum(self.allowance, allowance), varies=self.varies | varies
        )
        open_before, open_after = _counts(
            *(t._flat(it) | t._unexplained(it.point) for t in (self, after))
        )
        reach = jnp.where(2 * open_after <= open_before, self.reach, self.reach + 1)
        return it.entering(Phase.TEST), after.replace(reach=reach)

    def _verdict(
        self, problem: Problem, it: Iterate, trial: Point, polished: Array
    ) -> tuple[Iterate, "RootTest"]:
        """Judge the iterate, and the `trial` if `polished`. End with the better, or go on."""
        assert it.monitor is not None
        point = it.point
        reach = jnp.maximum(it.monitor.reach, jnp.abs(it.start.x))
        # An entry that started at zero has no scale but that of the others.
        outer = largest(reach)
        limit = _RUNAWAY * jnp.where(
            it.start.x == 0, outer, jnp.maximum(reach, problem.plan.eps * outer)
        )
        flat, point_fails, trial_fails, point_far, trial_far = _any_of(
            self._flat(it),
            *(self._unexplained(p) for p in (point, trial)),
            *(jnp.abs(p.x) > limit for p in (point, trial)),
        )
        better = polished & ~trial_fails & (point_fails | (trial.norm < point.norm))
        passed = ~flat & jnp.where(better, ~trial_far, ~(point_fails | point_far))
        it = it.replace(
            phase=it.monitor.resume,
            best=select(passed, select(better, trial, point), it.best),
            monitor=it.monitor.replace(noisy=jnp.zeros_like(passed)),
        )
        return it.entering(Status.SUCCESS, passed), self.replace(
            allowance=jnp.zeros_like(self.allowance),
            varies=jnp.zeros_like(self.varies),
            reach=jnp.full_like(self.reach, _TIGHT),
        )


def _polished(problem: Problem, it: Iterate) -> Array:
    x, step = it.point.x, it.approximation.direction
    return jnp.where(jnp.abs(step) <= tolerance(problem) * jnp.abs(x), x + step, x)


def _rounded(problem: Problem, it: Iterate) -> Array:
    """Set to zero the entries on their way there, whose residual no relative change explains."""
    assert it.monitor is not None
    x, eps = it.point.x, problem.plan.eps
    doubt = jnp.maximum(MARGIN * it.monitor.step, eps * largest(x))
    return jnp.where(jnp.abs(x) <= jnp.minimum(doubt, eps**0.25 * outer_size(it)), 0, x)


def _finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)


def _counts(*flags: Array) -> tuple[Array, ...]:
    return sums(*(flag.astype(jnp.float32) for flag in flags))


def _any_of(*flags: Array) -> list[Array]:
    return [count > 0 for count in _counts(*flags)]
