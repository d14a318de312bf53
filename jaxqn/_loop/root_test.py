"""The default test for a root: every equation must be explained by a tiny change in x.

It asks F itself, at x + d and x - d, and never the model. It compares each equation with its own
values and each unknown with its own size, so it has no units. `docs/tolerances.md` states it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import count_up, repeat, when
from jaxqn._kernels.pytree import Record, select
from jaxqn._kernels.vectors import scatter_pattern
from jaxqn._loop.carry import Carry
from jaxqn._loop.problem import Ledger, Point, Problem

# Probes go this many times the tolerance, and F must grow as many times. A bounded oscillation
# or a jump cannot do that.
_MARGIN = 16
# The reaches of the probes, in the order in which they are tried.
_TIGHT, _NOISE, _WIDE, _FAR = range(4)
# Noise never excuses a relative error in x above this, even in float32.
_MOST_NOISE = 1e-4


class _Evidence(Record):
    """What the probes have shown.

    Attributes:
        allowance: For each equation, the largest residual that is explained.
        flat: The equations that are exactly zero and have not been seen to change.
    """

    allowance: Array
    flat: Array
    reach: Array
    ledger: Ledger


def tolerance(problem: Problem) -> float:
    """Return the relative change in x that may explain a residual.

    It is 4e-12 in float64 and 1e-5 in float32: room for the rounding of a long expression.
    """
    return 2 * problem.plan.eps**0.75


def noise_distance(problem: Problem, x: Array, x0: Array) -> Array:
    """Return, for each entry, the change in x that may explain the residual of a noisy F."""
    eps = problem.plan.eps
    return jnp.maximum(min(eps**0.5, _MOST_NOISE) * jnp.abs(x), _MARGIN * eps * _outer_size(x, x0))


def examine(
    problem: Problem, carry: Carry, step: Array, noisy: Array
) -> tuple[Ledger, Point, Array]:
    """Return the ledger, the candidate root and whether it passed. Usual cost: 3 evaluations."""
    point = carry.point

    def worth_probing(evidence: _Evidence) -> Array:
        large = jnp.any(jnp.abs(point.f) > evidence.allowance)
        furthest = jnp.where(large, jnp.where(noisy, _NOISE, _TIGHT), _FAR)
        unfinished = (large | jnp.any(evidence.flat)) & (evidence.reach <= furthest)
        return unfinished & problem.affords(evidence.ledger, 2)

    nothing = _Evidence(
        allowance=jnp.zeros_like(point.f),
        flat=(point.f == 0) & (carry.start.f != 0),
        reach=jnp.int32(_TIGHT),
        ledger=carry.ledger,
    )
    evidence = repeat(worth_probing, lambda e: _probe(problem, carry, e), nothing)

    def explained(candidate: Point) -> Array:
        return jnp.all(jnp.abs(candidate.f) <= evidence.allowance)

    # A point that passed gets the step that was due, which usually gains the last digits.
    passed = explained(point)
    x = problem.clip(jnp.where(passed, _polished(problem, carry), _rounded(problem, carry, step)))
    ledger, other = when(
        jnp.any(x != point.x) & problem.affords(evidence.ledger),
        lambda pair: problem.evaluate(pair[0], x),
        (evidence.ledger, point),
    )
    better = explained(other) & (~passed | (other.norm < point.norm))
    return ledger, select(better, other, point), (passed | better) & ~jnp.any(evidence.flat)


def _polished(problem: Problem, carry: Carry) -> Array:
    x, step = carry.point.x, carry.direction
    return jnp.where(jnp.abs(step) <= tolerance(problem) * jnp.abs(x), x + step, x)


def _rounded(problem: Problem, carry: Carry, step: Array) -> Array:
    """Set to zero the entries on their way there, whose residual no relative change explains."""
    x, eps = carry.point.x, problem.plan.eps
    doubt = jnp.maximum(_MARGIN * step, eps * jnp.max(jnp.abs(x)))
    shrunk = eps**0.25 * _outer_size(x, carry.start.x)
    return jnp.where(jnp.abs(x) <= jnp.minimum(doubt, shrunk), 0, x)


def _outer_size(x: Array, x0: Array) -> Array:
    return jnp.maximum(jnp.abs(x0), jnp.max(jnp.abs(x)))


def _probe(problem: Problem, carry: Carry, evidence: _Evidence) -> _Evidence:
    """Evaluate F on both sides of x. Reach further unless that halves the open equations."""
    x, f, eps = carry.point.x, carry.point.f, problem.plan.eps
    outer, relative = _outer_size(x, carry.start.x), _MARGIN * tolerance(problem)
    tight = evidence.reach == _TIGHT
    # Rounding flattens a root of multiplicity up to four over less than the wide reach.
    own = jnp.maximum(jnp.abs(x), jnp.abs(carry.start.x))
    d = jnp.where(evidence.reach == _WIDE, 4 * eps**0.25 * own, outer)
    d = jnp.where(evidence.reach == _NOISE, _MARGIN * noise_distance(problem, x, carry.start.x), d)
    d = jnp.where(tight, relative * jnp.maximum(jnp.abs(x), eps * outer), d)
    d = d * scatter_pattern(x, evidence.ledger.num_evals)

    def look(i: Array, seen: tuple[Ledger, Array, Array]) -> tuple[Ledger, Array, Array]:
        ledger, trial = problem.evaluate(seen[0], problem.clip(x + jnp.where(i == 0, d, -d)))
        return ledger, seen[2], trial.f

    ledger, ahead, behind = count_up(2, look, (evidence.ledger, f, f))
    least = jnp.minimum(jnp.abs(ahead), jnp.abs(behind))
    crosses = jnp.sign(ahead) * jnp.sign(behind) < 0
    # An equation that only touches zero must do so to within 4 eps in x, if it is a parabola.
    touching = jnp.where(tight, (4 * eps / relative) ** 2, 0)
    allowance = least * jnp.where(crosses, 1 / _MARGIN, touching)
    allowance = jnp.where(evidence.reach <= _NOISE, allowance, 0)
    changed = crosses | ((least > 0) & (tight | (evidence.reach == _WIDE)))

    # At a bound or the edge of the domain of F, one side has to do.
    blocked = jnp.any((problem.clip(x + d) != x + d) | (problem.clip(x - d) != x - d))
    one_sided = blocked | ~jnp.isfinite(ahead) | ~jnp.isfinite(behind)
    most = jnp.maximum(_finite_size(ahead), _finite_size(behind))
    allowance = jnp.where(one_sided & tight, most / _MARGIN, _finite_size(allowance))
    changed |= (most > 0) & one_sided & (tight | (blocked & (evidence.reach == _NOISE)))

    after = evidence.replace(
        allowance=jnp.maximum(evidence.allowance, allowance), flat=evidence.flat & ~changed
    )
    halved = 2 * _num_open(after, f) <= _num_open(evidence, f)
    return after.replace(reach=jnp.where(halved, after.reach, after.reach + 1), ledger=ledger)


def _finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)


def _num_open(evidence: _Evidence, f: Array) -> Array:
    return jnp.sum(evidence.flat | (jnp.abs(f) > evidence.allowance), dtype=jnp.int32)
