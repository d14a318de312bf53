"""The default test for a root: every equation must be explained by a tiny change in x, or by noise.

It asks F itself, at pairs of points beside a candidate. It compares each equation with its own
values and each unknown with its own size, so it has no units. `docs/tolerances.md` states it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import max_norm, sums
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination.evidence import Evidence, ProbeKind
from jaxqn._solver.termination.probes import first_probe, second_probe
from jaxqn._solver.termination.stopping import at_best

# A step of this share of an entry leaves its size in doubt, so it may be on its way to zero.
_LOOSE = 1 / 16
# Noise shows in about every second ray, if it is in a single equation.
_RAYS_FOR_NOISE = 3
# Failed tests double the wait for the next, up to this power of two in steps.
_LONGEST_WAIT = 6


class RootTest(Record):
    """A candidate, and what the probes have shown. The usual cost of a test is 3 evaluations.

    Attributes:
        reach: The `ProbeKind` of the present pair of probes.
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
        return RootTest(
            candidate=point,
            evidence=Evidence.none(zeros != 0),
            reach=zero,
            rounds=zero,
            offset=zeros,
            first=zeros,
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        pair = transition(it.at(Phase.TEST_SECOND), RootTest._weighed, problem, (it, self), trial)
        adopts = it.at(Phase.TEST_CANDIDATE)
        pair = transition(adopts & (trial.norm < jnp.inf), RootTest._adopted, problem, pair, trial)
        pair = transition(it.at(Phase.TEST_FIRST), RootTest._told, problem, pair, trial)
        it, test = transition(it.at(Phase.TEST), RootTest._opened, problem, pair)
        due = adopts | it.at(Phase.VERDICT)
        it, test = transition(due, RootTest._decided, problem, (it, test))
        passed = due & (it.phase == int(Status.SUCCESS))
        pair = transition(passed, RootTest._passed, problem, (it, test))
        pair = transition(it.at(Phase.VERDICT), RootTest._failed, problem, pair)
        return transition(it.at(Phase.NEXT_PROBE), RootTest._probed, problem, pair)

    def _opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Take the step that was due as the candidate, with entries that tend to zero at zero."""
        it = at_best(it)
        x, step, gaining = it.point.x, it.approximation.direction, it.watched.at(Trigger.CONVERGING)
        size, change = jnp.abs(x), jnp.abs(step)
        stays = change < problem.limits.noise * size
        # A secant model mixes the entries that tend to zero, so some may have a short step. Among
        # noise, such an entry is at first taken to be small but real.
        doubt = max_norm(jnp.where(change >= _LOOSE * size, change, 0))
        doubt = jnp.where(gaining | (it.watched.failures > 0), doubt, change)
        vanishes = ~stays & (_LOOSE * size <= doubt)
        vanishes &= size <= problem.limits.noise * jnp.maximum(max_norm(x), jnp.abs(it.start.x))
        # Among noise the iterate may be better as it is, so both are tried in turn.
        alters = gaining | (it.watched.failures % 2 == 0)
        vanishes &= alters
        query = compute_once(
            problem.clip(jnp.where(vanishes, 0, jnp.where(stays & alters, x + step, x)))
        )
        moves, rounded = _any_of(query != x, vanishes & (x != 0))
        it = it.asking(Phase.VERDICT, query).entering(
            Phase.TEST_CANDIDATE, moves & it.affords(problem, 3)
        )
        zero = jnp.zeros_like(self.reach)
        evidence = Evidence.none((it.start.f == 0) | (rounded & (it.point.f != 0)))
        return it, self.replace(candidate=it.point, evidence=evidence, reach=zero, rounds=zero)

    def _adopted(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        return it, self.replace(candidate=trial)

    def _told(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        """Take in F at the first probe of a pair."""
        query = second_probe(problem, self.candidate.x, self.offset, self.reach)
        return it.asking(Phase.TEST_SECOND, query), self.replace(first=trial.f)

    def _weighed(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        """Take in a pair of probes, and choose the kind of the next."""
        old, f, reach = self.evidence, self.candidate.f, self.reach
        new = compute_once(
            old.after(problem, it, self.candidate, self.offset, reach, self.first, trial.f)
        )
        quiet, large, quiet_before, large_before = _counts(
            new.quiet(f), new.unexplained(f), old.quiet(f), old.unexplained(f)
        )
        # A probe settles each equation only by chance. So a kind is repeated while it halves the
        # open ones, and a ray a few times if noise is in all but in doubt, or in all but a few.
        stragglers = new.irregular & (quiet <= 2 + large / 16)
        hopeful = (large > 0) & jnp.where(quiet > 0, stragglers, ~new.irregular)
        again = _halved(quiet, quiet_before) | (hopeful & (self.rounds < _RAYS_FOR_NOISE - 1))
        again = jnp.where(reach <= int(ProbeKind.STEP), again, _halved(large, large_before))
        unsure = (quiet > 0) | ((large > 0) & ~new.irregular)
        wanted = {
            ProbeKind.STEP: (quiet > 0) & ~it.watched.at(Trigger.CONVERGING),
            ProbeKind.STAIR: unsure & it.watched.at(Trigger.STALLED),
        }
        further = reach + 1
        for kind, condition in wanted.items():
            further = jnp.where((further == int(kind)) & ~condition, further + 1, further)
        return it.entering(Phase.VERDICT), self.replace(
            evidence=new,
            reach=jnp.where(again, reach, further),
            rounds=jnp.where(again, self.rounds + 1, 0),
        )

    def _decided(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Pass the candidate, or ask for more probes if they can settle anything. A test that is
        left at `Phase.VERDICT` has failed."""
        point, evidence, reach = self.candidate, self.evidence, self.reach
        large, quiet, flat = _any_of(
            evidence.unexplained(point.f), evidence.quiet(point.f), evidence.flat(point.f)
        )
        passed = ~(large | flat | evidence.blunt)
        furthest = jnp.where(large, int(ProbeKind.NOISE), int(ProbeKind.WIDE))
        probing = ~(passed | evidence.blunt) & it.affords(problem, 2)
        probing &= reach <= jnp.where(quiet, int(ProbeKind.STAIR), furthest).astype(jnp.int32)
        it = it.entering(Phase.VERDICT).entering(Phase.NEXT_PROBE, probing)
        return it.entering(Status.SUCCESS, passed), self

    def _passed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        return it.replace(best=self.candidate), self

    def _failed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        f, failures = self.candidate.f, it.watched.failures
        large, flat = _any_of(self.evidence.unexplained(f), self.evidence.flat(f))
        wait = jnp.left_shift(jnp.int32(1), jnp.minimum(failures, _LONGEST_WAIT))
        monitor = it.watched.replace(
            cause=jnp.where(flat & ~large, int(Trigger.FLAT), it.watched.cause),
            failures=failures + 1,
            earliest=it.num_steps + wait,
        )
        return it.replace(phase=monitor.resume, monitor=monitor), self

    def _probed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        again = self.rounds > 0
        query = compute_once(
            first_probe(problem, it, self.candidate, self.evidence, self.reach, again)
        )
        return it.asking(Phase.TEST_FIRST, query), self.replace(offset=query - self.candidate.x)


def _halved(count: Array, before: Array) -> Array:
    return (count > 0) & (2 * count <= before)


def _counts(*flags: Array) -> tuple[Array, ...]:
    return sums(*(flag.astype(jnp.float32) for flag in flags))


def _any_of(*flags: Array) -> list[Array]:
    return [count > 0 for count in _counts(*flags)]
