"""The default stopping test, which needs no tolerance from the user.

A candidate x is a root if every equation passes in one of three ways:

1. A relative change of τ = 2ε^¾ in x could cancel its residual.
2. Measured noise accounts for its residual, and it changes sign close to x.
3. It is exactly zero, and not merely by underflow.

The test finds this out by evaluating F at pairs of *probes* beside x. It usually costs three
evaluations: the candidate and one pair. This module chooses the candidate and the sequence of
pairs. `stopping.py` says when the test is run, `probes.py` where the probes lie, and `evidence.py`
what they prove. Unless F has fallen plainly, the Jacobian then has the last word, in
`jacobian_check.py`. The test is our own, and `docs/tolerances.md` describes it for users.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import max_norm, sums
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import LARGE_STEP
from jaxqn._solver.termination import jacobian_check
from jaxqn._solver.termination.evidence import (
    Evidence,
    ProbeKind,
    ProbePair,
    is_beyond_jump_probe,
    is_towards_start,
    smaller_side,
)
from jaxqn._solver.termination.probes import first_probe, second_probe
from jaxqn._solver.termination.stopping import move_last_test_to_best

_CANDIDATE = new_phase(Kind.PROBE, "root test")  # the point to be judged
_FIRST_PROBE = new_phase(Kind.PROBE, "root test")  # the first of a pair of points beside it
_SECOND_PROBE = new_phase(Kind.PROBE, "root test")  # the second
_NEXT_PROBE = new_phase(Kind.VERDICT, "root test")  # place the next pair

# Noise in a single equation goes up and down in only about every second pair of probes. So up to
# this many pairs of a kind are spent on looking for it.
_PAIRS_FOR_NOISE = 3
# A noisy equation can look smooth in one pair by chance, above all if its rounding errors take few
# values. The number of such equations grows with the number of noisy ones, so up to two plus one in
# 16 are put down to chance. These numbers only decide whether another pair is worth its two
# evaluations. Each equation must still pass by itself.
_SMOOTH_BY_CHANCE, _NOISY_PER_SMOOTH = 2, 16
# After k failed tests the next waits for 2^(k − 1) steps, with the exponent at most this.
_LONGEST_WAIT = 6


class RootTest(Record):
    """The state of a test in progress.

    Attributes:
        candidate: The point that is being judged.
        evidence: What the pairs of probes so far have shown.
        kind: The `ProbeKind` of the present pair.
        repeats: The number of earlier pairs of that kind.
        offset: d, the step from the candidate to the first probe of the pair.
        first_value: F at that probe.
        earlier: F at the probes of the pair before.
    """

    candidate: Point
    evidence: Evidence
    kind: Array
    repeats: Array
    offset: Array
    first_value: Array
    earlier: tuple[Array, Array]

    @staticmethod
    def placeholder(point: Point) -> "RootTest":
        zeros, zero = jnp.zeros_like(point.x), jnp.int32(0)
        return RootTest(
            candidate=point,
            evidence=Evidence.before_probes(zeros != 0, zeros.dtype),
            kind=zero,
            repeats=zero,
            offset=zeros,
            first_value=zeros,
            earlier=(zeros, zeros),
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "RootTest"]:
        """Take in F at `trial` if the test asked for it, and go on to a request or a verdict."""
        cls, pair, has_candidate = RootTest, (it, self), it.at(_CANDIDATE)
        pair = transition(it.at(_SECOND_PROBE), cls._assess_pair, problem, pair, trial)
        is_finite = trial.norm < jnp.inf
        pair = transition(has_candidate & is_finite, cls._adopt_candidate, problem, pair, trial)
        pair = transition(it.at(_FIRST_PROBE), cls._record_probe, problem, pair, trial)
        it, test = transition(it.at(Phase.BEGIN_TEST), cls._begin, problem, pair)
        decides = has_candidate | it.at(Phase.DECIDE_TEST)
        it, test = transition(decides, cls._decide, problem, (it, test))
        has_passed = decides & (it.phase == int(Status.SUCCESS))
        it, test = transition(has_passed, cls._accept, problem, (it, test))
        pair = transition(it.at(Phase.DECIDE_TEST), cls._reject, problem, (it, test))
        return transition(it.at(_NEXT_PROBE), cls._request_probe, problem, pair)

    def _begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Ask for F at an improved point.

        Until that proves finite, the iterate is the candidate.
        """
        it = move_last_test_to_best(it)
        x = it.point.x
        improved, is_zeroed = _improved_point(problem, it)
        is_new, has_zeroed = _any_of(improved != x, is_zeroed & (x != 0))
        it = it.request(Phase.DECIDE_TEST, improved)
        it = it.enter(_CANDIDATE, is_new & it.can_afford(problem, 3))
        # A zero is no underflow if it was there from the start, or comes from the zeroed entries.
        varies = (it.baseline.f == 0) | (has_zeroed & (it.point.f != 0))
        evidence, zero = Evidence.before_probes(varies, x.dtype), jnp.zeros_like(self.kind)
        return it, self.replace(candidate=it.point, evidence=evidence, kind=zero, repeats=zero)

    def _adopt_candidate(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "RootTest"]:
        return it, self.replace(candidate=trial)

    def _request_probe(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Ask for F at the first probe of a pair."""
        candidate, is_repeat = self.candidate, self.repeats > 0
        x = first_probe(problem, it, candidate, self.evidence, self.kind, is_repeat)
        is_halfway = self.kind == int(ProbeKind.HALFWAY)
        again = problem.clip(candidate.x + jnp.where(is_halfway, self.offset / 2, 2 * self.offset))
        x = compute_once(
            jnp.where(is_halfway | (self.kind == int(ProbeKind.TWICE_AS_FAR)), again, x)
        )
        offset = jnp.where(is_halfway, self.offset, x - candidate.x)
        return it.request(_FIRST_PROBE, x), self.replace(offset=offset)

    def _record_probe(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "RootTest"]:
        """Keep F at the first probe of a pair, and ask for the second."""
        x = second_probe(problem, self.candidate.x, self.offset, self.kind)
        return it.request(_SECOND_PROBE, x), self.replace(first_value=trial.f)

    def _assess_pair(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "RootTest"]:
        """Add the evidence of a complete pair, and choose the kind of the next."""
        pair = ProbePair(self.kind, self.offset, self.first_value, trial.f, self.earlier)
        evidence = compute_once(self.evidence.add_pair(problem, it, self.candidate, pair))
        counts = _OpenEquations.of(self.candidate.f, self.evidence, evidence)
        repeats = _is_worth_repeating(self.kind, self.repeats, counts, evidence.oscillates)
        may_be_kink = pair.is_kind(ProbeKind.HALFWAY) & ~evidence.oscillates
        may_be_kink &= is_beyond_jump_probe(self.candidate.x, self.offset, problem.thresholds)
        return it.enter(Phase.DECIDE_TEST), self.replace(
            evidence=evidence.replace(noisy=evidence.noisy & ~may_be_kink),
            kind=jnp.where(repeats, self.kind, _next_kind(it, pair, counts, evidence)),
            repeats=jnp.where(repeats, self.repeats + 1, 0),
            earlier=(pair.first, pair.second),
        )

    def _decide(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Enter `SUCCESS`, or `NEXT_PROBE` if more probes could help.

        If neither applies, the phase stays `DECIDE_TEST`, which means that the test has failed.
        """
        f, evidence = self.candidate.f, self.evidence
        unexplained, noiseless, flat = _any_of(
            evidence.unexplained(f), evidence.noiseless(f), evidence.flat(f)
        )
        has_passed = ~(unexplained | flat)
        # Only noise permits the two-sided kinds, and the wider of them can explain no residual.
        last = jnp.where(unexplained, int(ProbeKind.SIGN_CHANGE), int(ProbeKind.TWICE_AS_FAR))
        last = jnp.where(noiseless, int(ProbeKind.STAIRCASE), last).astype(jnp.int32)
        goes_on = ~has_passed & (self.kind <= last) & it.can_afford(problem, 2)
        it = it.enter(Phase.DECIDE_TEST).enter(_NEXT_PROBE, goes_on)
        return it.enter(Status.SUCCESS, has_passed), self

    def _accept(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        return jacobian_check.accept_or_doubt(problem, it, self.candidate, self.evidence), self

    def _reject(self, problem: Problem, it: Iterate) -> tuple[Iterate, "RootTest"]:
        """Return to the stage that was interrupted, and put off the next test."""
        f, monitor = self.candidate.f, it.test_monitor
        unexplained, flat = _any_of(self.evidence.unexplained(f), self.evidence.flat(f))
        wait = jnp.left_shift(jnp.int32(1), jnp.minimum(monitor.failures, _LONGEST_WAIT))
        monitor = monitor.replace(
            trigger=jnp.where(flat & ~unexplained, int(Trigger.FLAT), monitor.trigger),
            failures=monitor.failures + 1,
            earliest_step=it.num_steps + wait,
        )
        return it.replace(phase=monitor.resume_phase, monitor=monitor), self


def _improved_point(problem: Problem, it: Iterate) -> tuple[Array, Array]:
    """Return the point to test, and the entries that were set to zero in it.

    An entry with a small step, |p| < ν|x| for the noise threshold ν, takes that step. An entry that
    tends to zero would never get a small relative error, so it is set to zero. The others stay.

    If F is noisy, the iterate may be better as it is. So unless the solver is converging, every
    second test leaves it unchanged.
    """
    x, monitor = it.point.x, it.test_monitor
    is_converging = monitor.has_trigger(Trigger.CONVERGING)
    is_settled = jnp.abs(it.direction) < problem.thresholds.noise * jnp.abs(x)
    may_change = is_converging | (monitor.failures % 2 == 0)
    shares_steps = is_converging | (monitor.failures > 0)
    is_zeroed = may_change & ~is_settled & _tends_to_zero(problem, it, shares_steps)
    stepped = jnp.where(is_settled & may_change, x + it.direction, x)
    return compute_once(problem.clip(jnp.where(is_zeroed, 0, stepped))), is_zeroed


def _tends_to_zero(problem: Problem, it: Iterate, shares_steps: Array) -> Array:
    """Return the entries with |x| ≤ 16|p|, and |x| ≤ ν max(‖x‖∞, |x₀|) for the noise threshold ν.

    A secant model mixes the entries that tend to zero, so one of them may have a short step by
    chance. With `shares_steps`, the longest step of any such entry therefore takes the place of
    |p|. That is left out of the first test among noise, where a small entry may well be real.
    """
    x = it.point.x
    size, step = jnp.abs(x), jnp.abs(it.direction)
    longest = max_norm(jnp.where(step >= LARGE_STEP * size, step, 0))
    is_within_step = LARGE_STEP * size <= jnp.where(shares_steps, longest, step)
    reference = jnp.maximum(max_norm(x), jnp.abs(it.baseline.x))
    return is_within_step & (size <= problem.thresholds.noise * reference)


class _OpenEquations(NamedTuple):
    """How many equations have not passed, after a pair of probes and before it."""

    noiseless: Array
    unexplained: Array
    noiseless_before: Array
    unexplained_before: Array

    @staticmethod
    def of(f: Array, old: Evidence, new: Evidence) -> "_OpenEquations":
        flags = new.noiseless(f), new.unexplained(f), old.noiseless(f), old.unexplained(f)
        return _OpenEquations(*_counts(*flags))


def _is_worth_repeating(
    kind: Array, repeats: Array, counts: _OpenEquations, oscillates: Array
) -> Array:
    """Return whether to try the same kind of probe again, in another random direction.

    A pair settles each equation only with some probability. So a kind is repeated for as long as it
    halves the number of equations that it could settle. The first two kinds are also repeated a few
    times if some equations have gone up and down, and only a few still look smooth. So is the very
    first if all open equations look noisy, and none has yet gone up and down.
    """
    by_chance = _SMOOTH_BY_CHANCE + counts.unexplained / _NOISY_PER_SMOOTH
    only_few_look_smooth = oscillates & (counts.noiseless <= by_chance)
    is_nearly_proven = jnp.where(counts.noiseless > 0, only_few_look_smooth, ~oscillates)
    is_nearly_proven &= oscillates | (kind == int(ProbeKind.BACKWARD_ERROR))
    seeks_noise = (counts.unexplained > 0) & is_nearly_proven & (repeats < _PAIRS_FOR_NOISE - 1)
    return jnp.where(
        is_towards_start(kind),
        _has_halved(counts.noiseless, counts.noiseless_before) | seeks_noise,
        _has_halved(counts.unexplained, counts.unexplained_before),
    )


def _next_kind(it: Iterate, pair: ProbePair, counts: _OpenEquations, evidence: Evidence) -> Array:
    """Return the kind after that of `pair`, skipping those that could show nothing.

    `STEP_NOISE` is for a solver that has stopped converging. `STAIRCASE` needs the true Newton step
    that comes with a stall. Both are only of use while noise is still unproven.
    """
    monitor, any_noiseless = it.test_monitor, counts.noiseless > 0
    is_unproven = any_noiseless | ((counts.unexplained > 0) & ~evidence.oscillates)
    may_be_noise = counts.unexplained > counts.noiseless
    is_useful = {
        ProbeKind.STEP_NOISE: any_noiseless & ~monitor.has_trigger(Trigger.CONVERGING),
        ProbeKind.HALFWAY: may_be_noise & ~evidence.oscillates,
        ProbeKind.STAIRCASE: is_unproven & monitor.has_trigger(Trigger.STALLED),
        ProbeKind.TWICE_AS_FAR: max_norm(jnp.where(evidence.varies, 0, smaller_side(pair))) > 0,
    }
    kind = pair.kind + 1
    for optional, useful in is_useful.items():
        kind = jnp.where((kind == int(optional)) & ~useful, kind + 1, kind)
    return kind


def _has_halved(count: Array, before: Array) -> Array:
    return (count > 0) & (2 * count <= before)


def _counts(*flags: Array) -> tuple[Array, ...]:
    """Count the true entries of several vectors, in one kernel."""
    return sums(*(flag.astype(jnp.float32) for flag in flags))


def _any_of(*flags: Array) -> list[Array]:
    """Return, for each of several vectors, whether it has a true entry."""
    return [count > 0 for count in _counts(*flags)]
