"""The phases of the state machine. A phase says what the solver needs or does next.

A phase is a negative number. A solve that has ended holds its `Status` in the same field, and that
is zero or positive. Drivers and budgets go only by the `Kind` of a phase. `Phase` has those by
which stages pass the solve on, and each stage makes its own with `new_phase`.
"""

import collections
import enum
from typing import Any, NamedTuple

from jax import Array

# Each kind has a range of this many numbers.
_ROOM = 32


class Kind(enum.IntEnum):
    """What the solver waits for. Kinds that are tested together are neighbours."""

    PROBE = 0  # F at `Iterate.query`, for the root test
    VALUE = 1  # F there, for any other purpose but the next
    SEARCH_TRIAL = 2  # F at the end of a step of the search
    BETWEEN_STEPS = 3  # leave to take another step
    DERIVATIVE = 4  # a derivative at the iterate
    WORK = 5  # nothing
    VERDICT = 6  # nothing, and the root test is about to decide


# For each phase that has one, the name of its stage in the line that `progress` prints.
LABELS: dict[int, str] = {}
_counts: collections.Counter[Kind] = collections.Counter()


def new_phase(kind: Kind, label: str | None = None) -> int:
    """Return the next free number of this kind. Call it only while a module is imported."""
    _counts[kind] += 1
    assert _counts[kind] <= _ROOM
    number = -_ROOM * kind - _counts[kind]
    if label is not None:
        LABELS[number] = label
    return number


class Phase:
    """The phases that several stages, or the drivers, know."""

    # The solver waits for F at:
    START = new_phase(Kind.VALUE)  # x₀
    RESUMED_QUERY = new_phase(Kind.VALUE)  # what a checkpoint asked for, whose stages were dropped
    SEARCH_TRIAL = new_phase(Kind.SEARCH_TRIAL, "search")

    # It stands between two steps, and will next:
    SEARCH_STEP = new_phase(Kind.BETWEEN_STEPS, "search")  # take a step of the search
    FALLBACK_STEP = new_phase(Kind.BETWEEN_STEPS)  # take a step with the present Jacobian
    RENEW_JACOBIAN = new_phase(Kind.BETWEEN_STEPS)  # get a new one
    STUCK = new_phase(Kind.BETWEEN_STEPS)  # hand over to the next stage or attempt
    AWAIT_PATTERN = new_phase(Kind.BETWEEN_STEPS)  # wait while Python looks for a sparsity pattern

    # It waits for:
    JACOBIAN = new_phase(Kind.DERIVATIVE, "Jacobian")  # the whole Jacobian
    PRODUCT = new_phase(Kind.DERIVATIVE, "GMRES")  # its product with the vector `Iterate.query`

    # It needs nothing from the driver, and will next:
    QUICK_STEP = new_phase(Kind.WORK, "Newton steps")  # wait, since the quick stage has the solve
    FIRST_DIRECTION = new_phase(Kind.WORK)  # compute −B₀⁻¹F(x₀)
    FACTORISE = new_phase(Kind.WORK)  # compute the Newton step from a new Jacobian
    IN_DOUBT = new_phase(Kind.WORK)  # ask for the Jacobian at a point that has passed the probes
    NEW_NOISE = new_phase(Kind.WORK)  # begin the fallback afresh, as the noise has been measured
    WITHIN_NOISE = new_phase(Kind.WORK)  # test the best point, whose F is zero within the noise
    BEGIN_TEST = new_phase(Kind.VERDICT, "root test")  # choose the root test's candidate
    DECIDE_TEST = new_phase(Kind.VERDICT, "root test")  # accept it, reject it, or probe further
    JUDGE_JACOBIAN = new_phase(Kind.VERDICT, "root test")  # judge it by its Jacobian


class Kinds(NamedTuple):
    """The phases of the kinds from `first` to `last`."""

    first: Kind
    last: Kind

    def contains(self, phase: Any) -> Array:
        """Return whether `phase`, a Python integer or an array of them, is among these."""
        return (phase < -_ROOM * self.first) & (phase >= -_ROOM * (self.last + 1))


AWAITS_TEST_VALUE = Kinds(Kind.PROBE, Kind.PROBE)
AWAITS_VALUE_OUTSIDE_SEARCH = Kinds(Kind.PROBE, Kind.VALUE)
AWAITS_VALUE = Kinds(Kind.PROBE, Kind.SEARCH_TRIAL)
AWAITS_DERIVATIVE = Kinds(Kind.DERIVATIVE, Kind.DERIVATIVE)
# Here `step` may return, and `max_steps` is applied. The search proposes its next trial as part of
# the previous step, so that is between two steps too.
BETWEEN_STEPS = Kinds(Kind.SEARCH_TRIAL, Kind.BETWEEN_STEPS)
# A decision costs no evaluation, so no budget stops it.
DECIDING_TEST = Kinds(Kind.VERDICT, Kind.VERDICT)
