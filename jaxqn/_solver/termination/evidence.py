"""What the values of F at the root test's probes prove about each equation.

The test evaluates F in pairs beside its candidate x: at x + d and x + 2d (one-sided), or at x + d
and x − d (two-sided). `probes.py` chooses d. This module has a function for each conclusion that a
pair allows. All inequalities hold equation by equation, and compare Fᵢ only with other values of
Fᵢ, so they do not depend on its units.

Here ε is the machine epsilon, τ the tolerance, h the relative length of the first probe, and F₀ the
value of F at the baseline, which as a rule is x₀. The rules are our own, apart from the notion of
backward error.

References:
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed. (2002), section 7.2, for the
        componentwise backward error.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import max_norm, reduce_axis, sums
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import (
    CLEAR_OF_NOISE,
    MARGIN,
    NOISE_FACTOR,
    RESIDUAL_REDUCTION,
    SIGNIFICANCE,
    Thresholds,
)
from jaxqn._solver.termination import plain_fall

# This takes the place of `NOISE_FACTOR` for the longer probe `STEP_NOISE`, over which curvature
# could pass for that much noise.
_STEP_NOISE_FACTOR = 4
# The two differences of a noisy F are seldom further apart than this factor.
_UNEVEN = 10
# A parabola grows fourfold over twice the distance, and the last digit of F at most twofold.
_RISE = 2.5
# Over a two-sided pair, curvature and noise bend F by less than this share of its change, and noise
# or a jump by less than this many times the residual.
_BEND_PER_CHANGE, _BEND_PER_RESIDUAL = 2**-8, 4


class ProbeKind(enum.IntEnum):
    """The kinds of pairs of probes, in the order in which they are tried.

    The first four are one-sided, and the last three are two-sided.
    """

    BACKWARD_ERROR = 0  # A tiny relative change in x. Could a smaller one cancel the residual?
    STEP_NOISE = 1  # As long as the solver's steps. Is F noisy on that scale?
    HALFWAY = 2  # Between the points of the last pair. Is that noise, or one jump or a curve?
    STAIRCASE = 3  # A fraction of a Newton step. Does rounding keep F constant over it?
    SIGN_CHANGE = 4  # As far as noise may put x off. Does F cross zero within that distance?
    MULTIPLE_ROOT = 5  # As far as rounding flattens a multiple root. Does F leave zero there?
    TWICE_AS_FAR = 6  # Twice as far as the last pair. Does F go on rising?


def is_one_sided(kind: Array) -> Array:
    return kind <= int(ProbeKind.STAIRCASE)


def is_towards_start(kind: Array) -> Array:
    """Return whether `kind` is one of the first two, whose probes lie between x and x₀."""
    return kind <= int(ProbeKind.STEP_NOISE)


class ProbePair(NamedTuple):
    """Two evaluations beside the candidate x.

    Attributes:
        kind: A `ProbeKind`.
        offset: d.
        first: F(x + d).
        second: F(x + 2d) for a one-sided kind, and otherwise F(x − d).
        earlier: The two values of the pair before. `HALFWAY` has the d of that pair, and its own
            values are at x + d/2 and x + 3d/2.
    """

    kind: Array
    offset: Array
    first: Array
    second: Array
    earlier: tuple[Array, Array]

    def is_kind(self, kind: ProbeKind) -> Array:
        return self.kind == int(kind)


class OneSidedValues(NamedTuple):
    """F at x, x + d and x + 2d, described by its differences Δ₁ and Δ₂ from point to point.

    Attributes:
        residual: |F(x)|.
        change: min(|Δ₁|, |Δ₂|).
        second_difference: |Δ₂ − Δ₁|.
        is_monotone: Whether Δ₁ and Δ₂ have the same sign.
    """

    residual: Array
    change: Array
    second_difference: Array
    is_monotone: Array

    @staticmethod
    def of(f: Array, first: Array, second: Array) -> "OneSidedValues":
        near, far = first - f, second - first
        return OneSidedValues(
            residual=jnp.abs(f),
            change=jnp.minimum(jnp.abs(near), jnp.abs(far)),
            second_difference=jnp.abs(far - near),
            is_monotone=(near < 0) == (far < 0),
        )


def is_linear(values: OneSidedValues, eps: float) -> Array:
    """Return whether F follows a straight line: |Δ₂ − Δ₁| < 4ε^¼ min(|Δ₁|, |Δ₂|)."""
    return values.second_difference < 4 * eps**0.25 * values.change


def has_small_backward_error(values: OneSidedValues, linear: Array, limits: Thresholds) -> Array:
    """Return whether a relative change of τ in x could cancel the residual.

    The probe changes x by at most h|x|, and F by Δ = min(|Δ₁|, |Δ₂|). If F is `linear` along it,
    the equation passes when

        |F(x)| ≤ (τ / h) Δ,

    since F then changes sign just behind x. This bounds the componentwise backward error without a
    Jacobian. If F is not linear, it may only come near zero, as x² + c does, or be a wave too short
    to resolve. The condition is then the much stricter |F(x)| ≤ √ε Δ.
    """
    growth = jnp.where(linear, limits.probe_length / limits.tolerance, limits.eps**-0.5)
    return growth * values.residual <= values.change


def shows_noise(values: OneSidedValues, factor: Array, baseline: Array, eps: float) -> Array:
    """Return whether noise in F is large enough to account for the residual.

    Over so short a distance a smooth F is straight, so the second difference measures its noise:

        |F(x)| < `factor` · |Δ₂ − Δ₁|.

    Where F(x) = 0, also |Δ₂ − Δ₁| > ε³|F₀| is required, with |F₀| = `baseline`. A function at the
    edge of underflow is irregular too, but far below any rounding error.
    """
    noise = values.second_difference
    is_above_underflow = (values.residual > 0) | (noise > eps**3 * baseline)
    return (values.residual < factor * noise) & is_above_underflow


def goes_up_and_down(values: OneSidedValues) -> Array:
    """Return whether Δ₁ and Δ₂ have opposite signs and like sizes, and |F(x)| < 64 min(|Δ₁|, |Δ₂|).

    Noise does that. So does a jump against the slope, but only one as small as the probe's change.
    """
    is_even = values.second_difference < _UNEVEN * values.change
    return ~values.is_monotone & is_even & (values.residual < NOISE_FACTOR * values.change)


def is_irregular(values: Sequence[Array]) -> Array:
    """Return whether five evenly spaced `values` of F, from x on, show noise as large as F(x).

    Their three second differences must differ in sign, which those of a curve or a kink do not. And
    the first, the last and the fourth difference must be over |F(x)| / 16, which neither a single
    jump nor a cubic can bring about.
    """
    near, middle, far = (a - 2 * b + c for a, b, c in (values[i : i + 3] for i in range(3)))
    differ = ((near < 0) != (middle < 0)) | ((far < 0) != (middle < 0))
    noise = jnp.minimum(jnp.minimum(jnp.abs(near), jnp.abs(far)), jnp.abs(near - 2 * middle + far))
    return differ & (jnp.abs(values[0]) < SIGNIFICANCE * noise) & (noise < jnp.inf)


def is_on_staircase(values: OneSidedValues) -> Array:
    """Return whether F stays exactly constant from one point to the next: Δ₁ = 0 or Δ₂ = 0.

    Over a fair share of a Newton step, only rounding does that, as in (x + 10⁸) − 10⁸.
    """
    return values.change == 0


def leaves_zero_linearly(
    values: OneSidedValues, linear: Array, baseline: Array, eps: float
) -> Array:
    """Return whether F is `linear`, and min(|Δ₁|, |Δ₂|) ≥ ε|F₀|, with |F₀| = `baseline`.

    This tells a zero of F from underflow. At the edge of underflow F can rise from zero too, but
    only to a minute value.
    """
    return linear & (values.change >= eps * baseline)


def leaves_zero_steadily(values: OneSidedValues, baseline: Array, eps: float) -> Array:
    """Return whether Δ₁ and Δ₂ have one sign, are above ε²|F₀|, and differ by under |F₀| / 100.

    |F₀| is `baseline`.

    Far out on an asymptote, as of √(x² + 1) − x, rounding makes F flicker between zero and its last
    digit. That looks like noise, or like the flat part of a multiple root. So an exact zero that
    F has fallen to needs this, a change of sign, or a rise on both sides that is well above that.
    """
    is_smooth = values.is_monotone & (RESIDUAL_REDUCTION * values.second_difference < baseline)
    return is_smooth & rises_from_zero(values.change, baseline, eps)


def smaller_side(pair: ProbePair) -> Array:
    """Return min(|F(x + d)|, |F(x − d)|)."""
    return jnp.minimum(jnp.abs(pair.first), jnp.abs(pair.second))


def crosses_zero(f: Array, pair: ProbePair, limits: Thresholds) -> Array:
    """Return whether F crosses zero between x − d and x + d, where it is finite and not zero.

    Either the two sides have opposite signs, or they have the same sign and `f` = F(x) has the
    other. The second case is a double root at which noise takes F across zero. It needs

        |F(x)| ≤ ε / (16ν)² · min(|F(x + d)|, |F(x − d)|),

    where ν is the threshold for noise. On a parabola, so shallow a dip ends within 4√ε of x.
    """
    side = smaller_side(pair)
    is_shallow = jnp.abs(f) <= limits.eps / (MARGIN * limits.noise) ** 2 * side
    dips = is_shallow & (jnp.sign(f) * pair.first < 0)
    has_opposite_signs = (pair.first < 0) != (pair.second < 0)
    return (has_opposite_signs | dips) & (side > 0) & (side < jnp.inf)


def has_kink(f: Array, pair: ProbePair, limits: Thresholds) -> Array:
    """Return whether F crosses zero between x − d and x + d, but with another slope on each side.

    A kink such as that of max(x, 0) gives the short probes a second difference, as noise does. But
    noise and jumps keep their size as the probe gets longer, so from afar F looks straight. A kink
    looks the same from any distance. With `f` = F(x), it is recognised by

        |F(x + d) − 2F(x) + F(x − d)| > 4 |F(x)| + max(1/256, 4ε^¼) |F(x + d) − F(x − d)| / 2.

    It does not matter if the root is within the tolerance anyway. As |d| ≤ 64ν|x|, that is so for
    |F(x)| ≤ τ / (64ν) · min(|F(x + d)|, |F(x − d)|).
    """
    bend, change = jnp.abs(pair.first - 2 * f + pair.second), jnp.abs(pair.first - pair.second) / 2
    share = max(_BEND_PER_CHANGE, 4 * limits.eps**0.25)
    matters = jnp.abs(f) > limits.tolerance / (4 * MARGIN * limits.noise) * smaller_side(pair)
    has_opposite_signs = (pair.first < 0) != (pair.second < 0)
    return matters & has_opposite_signs & (bend > _BEND_PER_RESIDUAL * jnp.abs(f) + share * change)


def is_too_quiet(f: Array, pair: ProbePair) -> Array:
    """Return whether 0 < |F(x + d) − 2F(x) + F(x − d)| < |F(x)| / 1024, far too little for noise.

    What passed for noise was then a kink further off. A zero says nothing, as rounding can give it.
    """
    bend = jnp.abs(pair.first - 2 * f + pair.second)
    return (bend > 0) & (SIGNIFICANCE * NOISE_FACTOR * bend < jnp.abs(f))


def most_show_a_kink(f: Array, pair: ProbePair, voters: Array, limits: Thresholds) -> Array:
    """Return whether at least half of the `voters`, the equations that plead noise, show a kink.

    One equation can mislead either way. It looks bent if its slopes along d happen to cancel, and
    straight if its two slopes happen to agree. So the equations are judged together.
    """
    kinks = voters & (has_kink(f, pair, limits) | is_too_quiet(f, pair))
    num_kinks, num_voters = sums(kinks.astype(f.dtype), voters.astype(f.dtype))
    return (num_kinks > 0) & (2 * num_kinks >= num_voters)


def is_beyond_jump_probe(x: Array, offset: Array, limits: Thresholds) -> Array:
    """Return whether |d| > 8√ε|x| in some entry, which is a quarter of the probe for a jump.

    That probe tells a jump from a kink only if it is the longer one by far. So if F bends over such
    a d = `offset`, and never goes up and down, the cause may be a kink, and it excuses nothing.
    """
    return reduce_axis(jnp.logical_or, jnp.abs(offset) > MARGIN / 2 * limits.jump * jnp.abs(x))


def is_at_edge(problem: Problem, it: Iterate, x: Array, pair: ProbePair) -> Array:
    """Return whether a two-sided pair has only one usable side, which then has to do.

    That is so if a probe reaches a bound, or leaves the domain of F. A function that fades along an
    asymptote also grows on one side only, but there the solver would step on through the edge. So
    its next step p must be small as well: ‖p‖∞ ≤ ν max(‖x‖∞, ‖x₀‖), where ν is the threshold for
    noise.
    """
    at_edge = ~(jnp.isfinite(pair.first) & jnp.isfinite(pair.second))
    if problem.bounds is not None:
        (lower, upper), d = problem.bounds, jnp.abs(pair.offset)
        at_edge |= reduce_axis(jnp.logical_or, (x - d <= lower) | (x + d >= upper))
    size = jnp.maximum(max_norm(x), it.start_size)
    return at_edge & (max_norm(it.direction) <= problem.thresholds.noise * size)


def growth_beside(pair: ProbePair, crosses: Array, at_edge: Array) -> Array:
    """Return the value that |F| has been shown to reach beside a root.

    It is the smaller side if F `crosses` zero, the larger finite side `at_edge`, and otherwise 0.
    """
    first, second = (jnp.where(jnp.isfinite(f), jnp.abs(f), 0) for f in (pair.first, pair.second))
    one_side = jnp.where(at_edge, jnp.maximum(first, second), 0)
    return jnp.where(crosses, smaller_side(pair), one_side)


def has_root_nearby(f: Array, growth: Array, crosses: Array, on_staircase: Array) -> Array:
    """Return whether a root lies within about |d| / 16 of x: 16 |F(x)| ≤ `growth`.

    A function that is constant around x may have reached its least value there. So `on_staircase`,
    growth on one side is not enough, and F must cross zero.
    """
    return (MARGIN * jnp.abs(f) <= growth) & (crosses | ~on_staircase)


def rises_from_zero(rise: Array, baseline: Array, eps: float) -> Array:
    """Return whether |F| rises above the level of underflow beside x: `rise` > ε²|F₀|.

    |F₀| is `baseline`. This accepts a multiple root, around which F rounds to zero.
    """
    return rise > eps**2 * baseline


def steady_rise(pair: ProbePair) -> Array:
    """Return the smaller |F| of the earlier pair if it has more than doubled on both sides, or 0.

    It does beside a multiple root. A last digit that flickers along an asymptote does not.
    """
    first, second = map(jnp.abs, pair.earlier)
    rises = (jnp.abs(pair.first) > _RISE * first) & (jnp.abs(pair.second) > _RISE * second)
    return jnp.where(rises, jnp.minimum(first, second), 0)


class Evidence(Record):
    """What all probes so far have shown about a candidate.

    The first six fields have an entry for each equation, and the others one for the system.

    Attributes:
        explained: The residual is no larger than a tolerable error in x would cause.
        noisy: F is noisy, or constant by rounding, on a scale that accounts for the residual. That
            alone proves no root. It permits a two-sided probe, which can.
        varies: F is not zero throughout the neighbourhood of x.
        terms, bend, is_smooth, grown_by: See `plain_fall.Residuals`.
        oscillates: Some equation that had not passed went up and down, which proves noise.
        on_staircase: No unexplained equation changed over a share of the Newton step.
    """

    explained: Array
    noisy: Array
    varies: Array
    terms: Array
    bend: Array
    is_smooth: Array
    grown_by: Array
    oscillates: Array
    on_staircase: Array

    @staticmethod
    def before_probes(varies: Array, dtype: Any) -> "Evidence":
        """Return no evidence, except that some equations are known to vary."""
        none, no = jnp.zeros_like(varies), jnp.zeros(varies.shape[1:], bool)
        return Evidence(
            explained=none,
            noisy=none,
            varies=varies,
            terms=none.astype(dtype),
            bend=none.astype(dtype),
            is_smooth=none,
            grown_by=jnp.ones_like(no, dtype),
            oscillates=no,
            on_staircase=no,
        )

    def unexplained(self, f: Array) -> Array:
        """Return the equations whose residual `f` is neither zero nor explained."""
        return (f != 0) & ~self.explained

    def noiseless(self, f: Array) -> Array:
        """Return the unexplained equations that have shown no noise."""
        return self.unexplained(f) & ~self.noisy

    def flat(self, f: Array) -> Array:
        """Return the equations whose residual `f` is zero, but perhaps only by underflow."""
        return (f == 0) & ~(self.varies | (self.noisy & self.oscillates))

    @property
    def residuals(self) -> plain_fall.Residuals:
        fields = self.terms, self.bend, self.is_smooth, self.oscillates, self.grown_by
        return plain_fall.Residuals(*fields)

    def add_pair(
        self, problem: Problem, it: Iterate, candidate: Point, pair: ProbePair
    ) -> "Evidence":
        """Add what a pair of probes shows.

        The kind of the pair is a traced value. So the rules of every kind are evaluated, and each
        result counts only if the pair is of its kind.
        """
        evidence = self._add_towards_start(problem, it, candidate, pair)
        evidence = evidence._add_two_sided(problem, it, candidate, pair)
        return evidence._add_staircase(candidate.f, pair, self.unexplained(candidate.f))

    def _add_towards_start(
        self, problem: Problem, it: Iterate, candidate: Point, pair: ProbePair
    ) -> "Evidence":
        """Apply the rules of the kinds `BACKWARD_ERROR`, `STEP_NOISE` and `HALFWAY`."""
        f, eps, baseline = candidate.f, problem.plan.eps, jnp.abs(it.baseline.f)
        values = OneSidedValues.of(f, pair.first, pair.second)
        applies, is_short = is_towards_start(pair.kind), pair.is_kind(ProbeKind.BACKWARD_ERROR)
        usable = applies & (values.second_difference < jnp.inf)
        linear = usable & is_linear(values, eps)
        explained = usable & is_short & has_small_backward_error(values, linear, problem.thresholds)
        factor = jnp.where(is_short, NOISE_FACTOR, _STEP_NOISE_FACTOR)
        is_open = (self.unexplained(f) & ~explained) | self.flat(f)
        five = f, pair.first, pair.earlier[0], pair.second, pair.earlier[1]
        # Three points can also be those of a curve, so they count only once F has fallen.
        has_fallen = RESIDUAL_REDUCTION * candidate.norm <= it.baseline.norm
        is_noise = usable & is_short & has_fallen & goes_up_and_down(values)
        is_noise |= pair.is_kind(ProbeKind.HALFWAY) & is_irregular(five)
        oscillates = reduce_axis(jnp.logical_or, is_open & is_noise)
        measures = usable & is_short
        terms = jnp.where(measures, values.change / problem.thresholds.probe_length, 0)
        grown_by = plain_fall.growth(candidate.x, it.baseline.x, applies & (pair.offset != 0))
        varies = leaves_zero_linearly(values, linear, baseline, eps)
        may_flicker = (f == 0) & (baseline > NOISE_FACTOR * values.second_difference)
        varies |= usable & may_flicker & leaves_zero_steadily(values, baseline, eps)
        return self.replace(
            explained=self.explained | explained,
            noisy=self.noisy | (usable & ~may_flicker & shows_noise(values, factor, baseline, eps)),
            varies=self.varies | varies,
            oscillates=self.oscillates | oscillates,
            terms=jnp.maximum(self.terms, terms),
            bend=jnp.where(measures, values.second_difference, self.bend),
            is_smooth=self.is_smooth | (measures & (linear | (explained & values.is_monotone))),
            grown_by=jnp.maximum(self.grown_by, grown_by),
        )

    def _add_staircase(self, f: Array, pair: ProbePair, unexplained: Array) -> "Evidence":
        """Apply the rule of the kind `STAIRCASE`."""
        applies = pair.is_kind(ProbeKind.STAIRCASE)
        is_constant = applies & is_on_staircase(OneSidedValues.of(f, pair.first, pair.second))
        all_constant = applies & reduce_axis(jnp.logical_and, is_constant | ~unexplained)
        return self.replace(
            noisy=self.noisy | is_constant, on_staircase=self.on_staircase | all_constant
        )

    def _add_two_sided(
        self, problem: Problem, it: Iterate, candidate: Point, pair: ProbePair
    ) -> "Evidence":
        """Apply the rules of the two-sided kinds."""
        f, seeks_sign_change = candidate.f, pair.is_kind(ProbeKind.SIGN_CHANGE)
        crosses = crosses_zero(f, pair, problem.thresholds)
        growth = growth_beside(pair, crosses, is_at_edge(problem, it, candidate.x, pair))
        explained = seeks_sign_change & has_root_nearby(f, growth, crosses, self.on_staircase)
        # Noise alone changes sign too, as where F has faded below it. In a large system that
        # JAX traces, a second difference is more often that of a kink than of noise.
        if it.noise is not None or len(f) <= plain_fall.FEW_UNKNOWNS:
            explained &= growth >= jnp.where(self.oscillates, 4 * self.bend, 0)
        if it.noise is not None:
            explained &= growth >= CLEAR_OF_NOISE * it.noise.sizes(problem)
        explained &= ~most_show_a_kink(f, pair, explained & self.unexplained(f), problem.thresholds)
        both_sides = jnp.where(pair.is_kind(ProbeKind.TWICE_AS_FAR), steady_rise(pair), 0)
        rise = jnp.where(seeks_sign_change, growth, both_sides)
        varies = rises_from_zero(rise, jnp.abs(it.baseline.f), problem.plan.eps)
        varies &= rise > SIGNIFICANCE * self.bend
        varies |= ~is_one_sided(pair.kind) & crosses
        return self.replace(explained=self.explained | explained, varies=self.varies | varies)
