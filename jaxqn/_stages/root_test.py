"""The default test for a root: every equation must be explained by a tiny change in x, or by noise.

It asks F itself, at pairs of points beside a candidate. It compares each equation with its own
values and each unknown with its own size, so it has no units. `docs/tolerances.md` states it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Cause, Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.status import Status
from jaxqn._core.stopping import noise_limit, tolerance
from jaxqn._linalg.vectors import fold, largest, sums
from jaxqn._plumbing.fusion import once
from jaxqn._plumbing.pytree import Record, select
from jaxqn._stages.evidence import Evidence, Reach
from jaxqn._stages.probes import first_probe, second_probe

# A step of this share of an entry leaves its size in doubt, so it may be on its way to zero.
_LOOSE = 1 / 16
# Noise shows in about every second ray, if it is in a single equation.
_RAYS_FOR_NOISE = 3
# Failed tests double the wait for the next, up to this power of two in steps.
_LONGEST_WAIT = 6


class RootTest(Record):
    """A candidate, and what the probes have shown. The usual cost of a test is 3 evaluations.

    Attributes:
        reach: The `Reach` of the present pair of probes.
        rounds: The pairs of that kind so far.
        offset: The first of the pair, less the candidate.
        first: F there.
    """

    candidate: Point
    evidence: Evidence
    reach: Array
    rounds: Array
    offset: Array
    first: Array

    @staticmethod
    def blank(point: Point) -> "RootTest":
        zeros, zero = jnp.zeros_like(point.x), jnp.int32(0)
        return RootTest(point, Evidence.none(zeros != 0), zero, zero, zeros, zeros)

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        pair = transition(it.at(Phase.TEST_SECOND), RootTest._weighed, problem, (it, self), trial)
        pair = transition(it.at(Phase.TEST_FIRST), RootTest._turned, problem, pair, trial)
        pair = transition(it.at(Phase.TEST_CANDIDATE), RootTest._adopted, problem, pair, trial)
        pair = transition(it.at(Phase.TEST), RootTest._opened, problem, pair)
        pair = transition(pair[0].at(Phase.VERDICT), RootTest._decided, problem, pair)
        return transition(pair[0].at(Phase.NEXT_PROBE), RootTest._probed, problem, pair)

    def _opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Take the step that was due, with entries that tend to zero set to it, as the candidate.

        While the solver still gains, wait until that settles every entry.
        """
        assert it.monitor is not None
        x, step, gaining = it.point.x, it.approximation.direction, it.monitor.at(Cause.CONVERGING)
        size, change = jnp.abs(x), jnp.abs(step)
        stays = change < noise_limit(problem) * size
        # A secant model mixes the entries that tend to zero, so some may have a short step. Among
        # noise, such an entry is at first taken to be small but real.
        doubt = largest(jnp.where(change >= _LOOSE * size, change, 0))
        doubt = jnp.where(gaining | (it.monitor.failures > 0), doubt, change)
        vanishes = ~stays & (_LOOSE * size <= doubt)
        vanishes &= size <= noise_limit(problem) * jnp.maximum(largest(x), jnp.abs(it.start.x))
        # Among noise the iterate may be better as it is, so both are tried in turn.
        alters = gaining | (it.monitor.failures % 2 == 0)
        vanishes = once(vanishes & alters)
        query = once(problem.clip(jnp.where(vanishes, 0, jnp.where(stays & alters, x + step, x))))
        unsettled = ~(vanishes | (change <= tolerance(problem) * size))
        moves, rounded, unsettled = _any_of(query != x, vanishes & (x != 0), unsettled)
        request = it.entering(Phase.VERDICT).entering(
            Phase.TEST_CANDIDATE, moves & it.affords(problem, 3)
        )
        it = it.replace(
            phase=jnp.where(gaining & unsettled, it.monitor.resume, request.phase), query=query
        )
        zero = jnp.zeros_like(self.reach)
        evidence = Evidence.none((it.start.f == 0) | (rounded & (it.point.f != 0)))
        return it, self.replace(candidate=it.point, evidence=evidence, reach=zero, rounds=zero)

    def _adopted(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        assert it.monitor is not None
        # If the solver is heading for the edge of the domain, the iterate is no root either.
        inside = trial.norm < jnp.inf
        rounded = fold(jnp.logical_or, (trial.x == 0) & (it.point.x != 0))
        hopeless = ~inside & rounded & it.monitor.at(Cause.CONVERGING)
        return it.entering(Phase.VERDICT), self.replace(
            candidate=select(inside, trial, self.candidate),
            reach=jnp.where(hopeless, len(Reach), self.reach),
        )

    def _turned(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        query = second_probe(problem, self.candidate.x, self.offset, self.reach)
        return it.asking(Phase.TEST_SECOND, query), self.replace(first=trial.f)

    def _weighed(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        """Take in a pair of probes. Reach further unless they halve the open questions."""
        assert it.monitor is not None
        old, f, reach = self.evidence, self.candidate.f, self.reach
        new = once(old.after(problem, it, self.candidate, self.offset, reach, self.first, trial.f))
        on_ray = reach <= int(Reach.STEP)
        (flat, quiet, large), before = (
            _counts(e.flat(f), e.quiet(f), e.unexplained(f)) for e in (new, old)
        )
        open_before = jnp.where(on_ray, before[1], before[2])
        again = _halved(jnp.where(on_ray, quiet, large), open_before)
        again |= (quiet == 0) & _halved(flat, before[0])
        # Noise that has shown in every equation but not yet for certain, or for certain but not
        # yet in the last few, gets some more rays. So do exact zeros, on the scale of x0.
        stragglers = new.irregular & (quiet <= 2 + large / 16)
        hopeful = (large > 0) & jnp.where(quiet > 0, stragglers, ~new.irregular)
        again |= on_ray & hopeful & (self.rounds < _RAYS_FOR_NOISE - 1)
        again |= on_ray & (large == 0) & ((self.rounds == 0) | (before[2] > 0))
        wanted = {
            Reach.STEP: (quiet > 0) & ~it.monitor.at(Cause.CONVERGING),
            Reach.STAIR: ((quiet > 0) | ((large > 0) & ~new.irregular))
            & it.monitor.at(Cause.STALLED),
        }
        reach = jnp.where(again, reach, reach + 1)
        for kind, condition in wanted.items():
            reach = jnp.where((reach == int(kind)) & ~condition & ~again, reach + 1, reach)
        return it.entering(Phase.VERDICT), self.replace(
            evidence=new, reach=reach, rounds=jnp.where(again, self.rounds + 1, 0)
        )

    def _decided(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """End with the candidate, ask for more probes if they can settle anything, or go on."""
        assert it.monitor is not None
        point, evidence, reach = self.candidate, self.evidence, self.reach
        large, quiet, flat = _any_of(
            evidence.unexplained(point.f), evidence.quiet(point.f), evidence.flat(point.f)
        )
        passed = ~(large | flat | evidence.blunt)
        furthest = jnp.where(large, int(Reach.NOISE), int(Reach.FAR))
        probing = ~(passed | evidence.blunt) & it.affords(problem, 2)
        probing &= reach <= jnp.where(quiet, int(Reach.STAIR), furthest).astype(jnp.int32)
        failures = it.monitor.failures
        wait = jnp.left_shift(jnp.int32(1), jnp.minimum(failures, _LONGEST_WAIT))
        failed = it.monitor.replace(
            cause=jnp.where(flat & ~large, int(Cause.FLAT), it.monitor.cause),
            failures=failures + 1,
            earliest=it.num_steps + wait,
        )
        it = it.replace(
            phase=it.monitor.resume,
            best=select(passed, point, it.best),
            monitor=select(probing, it.monitor, failed),
        )
        return it.entering(Phase.NEXT_PROBE, probing).entering(Status.SUCCESS, passed), self

    def _probed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        query = first_probe(problem, it, self.candidate, self.evidence, self.reach, self.rounds > 0)
        query = once(query)
        return it.asking(Phase.TEST_FIRST, query), self.replace(offset=query - self.candidate.x)


def _halved(count: Array, before: Array) -> Array:
    return (count > 0) & (2 * count <= before)


def _counts(*flags: Array) -> tuple[Array, ...]:
    return sums(*(flag.astype(jnp.float32) for flag in flags))


def _any_of(*flags: Array) -> list[Array]:
    return [count > 0 for count in _counts(*flags)]
