"""The phases of the state machine. A phase says what the solver needs or does next."""

import enum
import functools
import itertools
import operator
from typing import Any

from jax import Array


class Phase(enum.IntEnum):
    """Where a running solve stands.

    All values are negative. A solve that has ended holds its `Status` in the same field, and that
    is zero or positive. Their order means nothing, but a set below is tested the faster the fewer
    runs of consecutive numbers it has.
    """

    # The solver waits for F at `Iterate.query`, which is:
    START = -1  # x₀
    RESUMED_QUERY = -2  # the point that a checkpoint had asked for, whose stages were dropped
    SLOPE_PROBE = -3  # a point near x₀, whose secant slope α gives B₀ = αI
    COLUMN_DIFFERENCE = -4  # x + h eⱼ, for a column of the Jacobian
    DIRECTIONAL_DIFFERENCE = -5  # x + h v, for a product J v
    RESTART_POINT = -6  # a new start for the trust region
    REGION_TRIAL = -7  # the end of a trust-region step
    EXTRAPOLATION_TRIAL = -8  # the end of a step in log |x|
    NEWTON_TRIAL = -9  # the end of a damped Newton step
    PLAIN_TRIAL = -10  # g(x), in a fixed-point iteration
    CANDIDATE = -11  # the point that the root test is to judge
    FIRST_PROBE = -12  # the first of a pair of points beside the candidate
    SECOND_PROBE = -13  # the second of that pair
    SEARCH_TRIAL = -14  # the end of a step of the search
    ROSENBROCK_STAGE = -31  # an inner point of a step in time
    TIME_STEP_END = -32  # the end of a step in time
    MIDPOINT = -34  # the point halfway back to x₀, before the root test of an iteration

    # The solver stands between two steps, and will next:
    SEARCH_STEP = -15  # take a step of the search
    FALLBACK_STEP = -16  # take a trust-region or Newton step with the present Jacobian
    PLAIN_STEP = -17  # take the step x ← g(x)
    RENEW_JACOBIAN = -18  # get a new Jacobian, since the present one has stopped being useful
    STUCK = -19  # hand over to the next stage or attempt, since the present one has given up
    AWAIT_PATTERN = -20  # wait while Python looks for a sparsity pattern
    LINE_SEARCH_FAILED = -21  # end, since the paper's line search cannot move x
    TIME_STEP = -33  # take a step in time
    QUICK_STEP = -35  # wait, since the quick stage has the solve

    # The solver waits for a derivative at the iterate:
    JACOBIAN = -22  # the whole Jacobian
    PRODUCT = -23  # its product with the vector `Iterate.query`

    # The solver needs nothing from the driver, and will next:
    FIRST_DIRECTION = -24  # compute −B₀⁻¹F(x₀)
    NEXT_COLUMN = -25  # choose the next columns of the Jacobian to difference
    NEXT_PRODUCT = -26  # choose the next vector of GMRES
    FACTORISE = -27  # compute the Newton step from a new Jacobian
    BEGIN_TEST = -28  # choose the root test's candidate
    DECIDE_TEST = -29  # accept the candidate, reject it, or call for more probes
    NEXT_PROBE = -30  # place the next pair of probes


class PhaseSet:
    """A set of phases, whose membership can be tested on traced arrays."""

    def __init__(self, *phases: Phase) -> None:
        self.phases = frozenset(phases)
        # Each run of consecutive numbers takes two comparisons, however long it is.
        numbered = enumerate(sorted(map(int, self.phases)))
        groups = itertools.groupby(numbered, lambda pair: pair[1] - pair[0])
        self._runs = [[number for _, number in group] for _, group in groups]

    def contains(self, phase: Any) -> Array:
        """Return whether `phase`, a Python integer or an array of them, is in the set."""
        in_runs = ((phase <= run[-1]) & (phase >= run[0]) for run in self._runs)
        return functools.reduce(operator.or_, in_runs)


AWAITS_TEST_VALUE = PhaseSet(Phase.MIDPOINT, Phase.CANDIDATE, Phase.FIRST_PROBE, Phase.SECOND_PROBE)
AWAITS_VALUE_OUTSIDE_SEARCH = PhaseSet(
    Phase.START,
    Phase.SLOPE_PROBE,
    Phase.COLUMN_DIFFERENCE,
    Phase.DIRECTIONAL_DIFFERENCE,
    Phase.RESTART_POINT,
    Phase.REGION_TRIAL,
    Phase.EXTRAPOLATION_TRIAL,
    Phase.NEWTON_TRIAL,
    Phase.PLAIN_TRIAL,
    Phase.ROSENBROCK_STAGE,
    Phase.TIME_STEP_END,
    *AWAITS_TEST_VALUE.phases,
)
AWAITS_VALUE = PhaseSet(
    Phase.SEARCH_TRIAL, Phase.RESUMED_QUERY, *AWAITS_VALUE_OUTSIDE_SEARCH.phases
)
AWAITS_DERIVATIVE = PhaseSet(Phase.JACOBIAN, Phase.PRODUCT)
# Here `step` may return, and `max_steps` is applied. The search proposes its next trial as part of
# the previous step, so a `SEARCH_TRIAL` is between two steps too.
BETWEEN_STEPS = PhaseSet(
    Phase.SEARCH_TRIAL,
    Phase.SEARCH_STEP,
    Phase.FALLBACK_STEP,
    Phase.PLAIN_STEP,
    Phase.RENEW_JACOBIAN,
    Phase.STUCK,
    Phase.AWAIT_PATTERN,
    Phase.LINE_SEARCH_FAILED,
    Phase.TIME_STEP,
)
# The root test is about to decide something. That costs no evaluation, so no budget stops it.
DECIDING_TEST = PhaseSet(Phase.BEGIN_TEST, Phase.DECIDE_TEST, Phase.NEXT_PROBE)
