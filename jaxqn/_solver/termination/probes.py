"""Where the root test evaluates F beside its candidate x.

Each kind of probe has a function that gives the offset d, or its size in each entry. That size is
relative to the entry itself wherever it can be, so the units of the unknowns do not matter. It is
then multiplied by a pseudo-random number of magnitude ¼ to 1, so that the changes in different
unknowns do not cancel in an equation.

The solver's next step p, which comes from B, helps to place the probes. What they prove is read
from F alone, in `evidence.py`. Below, ε is the machine epsilon, h the length of the first probe, ν
the threshold for noise, and x₀ the baseline. All these rules are our own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import maxima, one_if_zero, pseudo_random, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import LARGE_STEP, MARGIN, NOISE_FACTOR, RESOLUTION, Thresholds
from jaxqn._solver.termination.evidence import (
    Evidence,
    ProbeKind,
    is_one_sided,
    is_towards_start,
)

# A smooth F changes visibly over this share of a Newton step.
_STAIRCASE_SHARE = 1 / 16


class EntrySizes(NamedTuple):
    """The magnitudes from which the probes are made. The last three are scalars.

    Attributes:
        size: |x|.
        step: |p|.
        start: |x₀|.
        is_settled: Whether |p| < ν|x|, so that the solver has found the entry.
        is_doubtful: Whether |p| ≥ ν|x| / 8, so that the entry may be largely noise.
        noise_size: For an entry with |p| ≥ |x| / 16, which seems to be nothing but noise, the
            larger of its step and its value at the iterate. For the others, zero.
        relative_step: The largest |p| / |x| among the settled entries.
        noise_level: The largest |p| + `noise_size` among the doubtful entries.
        largest: ‖x‖∞.
    """

    size: Array
    step: Array
    start: Array
    is_settled: Array
    is_doubtful: Array
    noise_size: Array
    relative_step: Array
    noise_level: Array
    largest: Array

    @staticmethod
    def of(x: Array, p: Array, x0: Array, iterate: Array, limits: Thresholds) -> "EntrySizes":
        """Measure the candidate x, which was made from the `iterate`."""
        size, step = jnp.abs(x), jnp.abs(p)
        is_settled, is_doubtful = step < limits.noise * size, 8 * step >= limits.noise * size
        noise_size = jnp.where(step >= LARGE_STEP * size, jnp.maximum(step, jnp.abs(iterate)), 0)
        relative_step, noise_level, largest = maxima(
            jnp.where(is_settled, step / one_if_zero(size), 0),
            jnp.where(is_doubtful, step + noise_size, 0),
            size,
        )
        return EntrySizes(
            size=size,
            step=step,
            start=jnp.abs(x0),
            is_settled=is_settled,
            is_doubtful=is_doubtful,
            noise_size=noise_size,
            relative_step=relative_step,
            noise_level=noise_level,
            largest=largest,
        )

    @property
    def typical(self) -> Array:
        """max(|x|, |x₀|)."""
        return jnp.maximum(self.size, self.start)


def may_be_perturbed(entries: EntrySizes, stalled: Array, singular: Array, fallen: Array) -> Array:
    """Return the entries that the probes towards the start may change.

    An entry that the solver would still move must not explain a residual. In an ill-conditioned
    system, any residual is small beside the terms of F. So an entry takes part if

        |p| < ν|x|,   or the solver has `stalled` and |p| < |x| / 16.

    After a stall or with a `singular` J, p may never become small. All entries then take part once
    every equation has `fallen` to almost nothing.
    """
    is_nearly_settled = stalled & (entries.step < LARGE_STEP * entries.size)
    return entries.is_settled | is_nearly_settled | ((stalled | singular) & fallen)


def backward_error_sizes(x: Array, entries: EntrySizes, allowed: Array, is_exact: Array) -> Array:
    """Return the sizes that the relative length h multiplies: |x| in the `allowed` entries.

    If no residual is left to explain (`is_exact`), the probe only has to show that F is not flat.
    All entries then take part, and one that is zero has its size at the start.
    """
    all_entries = jnp.where(x == 0, entries.typical, entries.size)
    return jnp.where(is_exact, all_entries, jnp.where(allowed, entries.size, 0))


def step_noise_length(entries: EntrySizes) -> Array:
    """Return 4 max(|p| / |x|) over the settled entries, to take the place of h if it is longer.

    An F that comes from an inner solver with a tolerance can be smooth on the scale h, and noisy on
    that of the steps.
    """
    return 4 * entries.relative_step


def staircase_offset(entries: EntrySizes, p: Array, eps: float) -> Array:
    """Return d = −p / 16, with each entry lengthened to at least 16ε|x|, so that x does change."""
    length = jnp.maximum(_STAIRCASE_SHARE * entries.step, RESOLUTION * eps * entries.size)
    return jnp.where(p > 0, -length, length)


def error_allowed_for_jump(
    entries: EntrySizes, is_constant: Array, is_exact: Array, limits: Thresholds
) -> Array:
    """Return the error in x that a single jump in F may excuse: twice its threshold, times |x|.

    Near x = 0, rounding leaves steps in F that are as coarse as they were at x₀, as in eˣ − 1. So
    if F `is_constant` around x, the error is at least 32ε|x₀|. If F is zero (`is_exact`), there is
    no error to excuse, and x₀ takes the place of a smaller x. The probe then gets beyond the flat
    part of a double root at the origin, as that of cosh x − 1.
    """
    floor = jnp.where(is_constant, RESOLUTION * limits.eps * entries.start, 0)
    return 2 * jnp.maximum(limits.jump * jnp.where(is_exact, entries.typical, entries.size), floor)


def error_allowed_for_noise(entries: EntrySizes, is_repeat: Array, limits: Thresholds) -> Array:
    """Return the error in x that proven noise may excuse. As a rule it is 4ν|x|.

    An unknown that is zero by symmetry holds only noise, and has no size to be relative to. Such a
    doubtful entry is allowed 64 times the noise level of all doubtful entries, but no more than 4ν
    max(‖x‖∞, |x₀|), unless its own noise is larger.

    Among many such entries, one may have a tiny step by chance. So in a repeated pair of probes,
    every entry below the noise level counts as doubtful.
    """
    most = 4 * limits.noise * jnp.maximum(entries.largest, entries.start)
    shared = jnp.minimum(NOISE_FACTOR * entries.noise_level, most)
    is_doubtful = entries.is_doubtful | (is_repeat & (entries.size <= entries.noise_level))
    error = jnp.maximum(4 * limits.noise * entries.size, jnp.where(is_doubtful, shared, 0))
    return jnp.maximum(error, NOISE_FACTOR * entries.noise_size)


def multiple_root_sizes(entries: EntrySizes, limits: Thresholds) -> Array:
    """Return |d| = 4ε^¼ max(|x|, |x₀|), which is beyond the flat part of a multiple root.

    An entry that is zero here and at the start has no size of its own. Its equation may hold no
    other unknown, so it must move all the same, and gets the size ‖x‖∞.
    """
    return limits.flat_width * jnp.where(entries.typical == 0, entries.largest, entries.typical)


def first_probe(
    problem: Problem,
    it: Iterate,
    candidate: Point,
    evidence: Evidence,
    kind: Array,
    is_repeat: Array,
) -> Array:
    """Return x + d, within the bounds. `is_repeat` says that this `kind` has been tried before."""
    x, x0, limits, monitor = candidate.x, it.baseline.x, problem.thresholds, it.test_monitor
    entries = EntrySizes.of(x, it.direction, x0, it.point.x, limits)
    is_exact = ~reduce_axis(jnp.logical_or, evidence.unexplained(candidate.f))
    random = pseudo_random(x, it.num_evals)

    # `BACKWARD_ERROR` and `STEP_NOISE` go towards x₀, where F is known to be defined.
    stalled, fallen = monitor.has_trigger(Trigger.STALLED), it.has_fallen_to(limits.negligible)
    allowed = may_be_perturbed(entries, stalled, monitor.singular, fallen)
    longer = jnp.where(kind == int(ProbeKind.STEP_NOISE), step_noise_length(entries), 0)
    length = jnp.maximum(limits.probe_length, longer)
    way = jnp.where(x0 == x, random, jnp.sign(x0 - x) * jnp.abs(random))
    towards_start = backward_error_sizes(x, entries, allowed, is_exact) * length * way

    # `SIGN_CHANGE` goes `MARGIN` times as far as the error that it is to excuse. A residual below
    # ε²|F₀| is no step that rounding has left.
    is_step = evidence.unexplained(candidate.f) & (
        jnp.abs(candidate.f) > limits.eps**2 * jnp.abs(it.baseline.f)
    )
    is_constant = evidence.on_staircase & reduce_axis(jnp.logical_or, is_step)
    error = jnp.where(
        evidence.oscillates,
        error_allowed_for_noise(entries, is_repeat, limits),
        error_allowed_for_jump(entries, is_constant, is_exact, limits),
    )
    two_sided = random * jnp.where(
        kind == int(ProbeKind.SIGN_CHANGE), MARGIN * error, multiple_root_sizes(entries, limits)
    )

    staircase = staircase_offset(entries, it.direction, limits.eps)
    d = jnp.where(kind == int(ProbeKind.STAIRCASE), staircase, two_sided)
    d = jnp.where(is_towards_start(kind), towards_start, d)
    # A one-sided pair needs room within the bounds for x + 2d.
    halfway = x + (problem.perturb(x, 2 * d) - x) / 2
    return jnp.where(is_one_sided(kind), halfway, problem.clip(x + d))


def second_probe(problem: Problem, x: Array, offset: Array, kind: Array) -> Array:
    """Return x + 2d, x + 3d/2 or x − d, as `ProbePair` says for this `kind`, with d = `offset`."""
    onward = jnp.where(kind == int(ProbeKind.HALFWAY), 1.5 * offset, 2 * offset)
    return problem.clip(x + jnp.where(is_one_sided(kind), onward, -offset))
