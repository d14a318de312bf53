"""What the solver does next."""

import enum
from typing import Any

from jax import Array


class Phase(enum.IntEnum):
    """Where a running solve stands. An ended one holds its `Status`, which is not negative.

    The values are part of the stored format, and the groups below are ranges of them.
    """

    # The solver waits for F at `query`...
    START = -1
    PENDING = -2
    PROBE = -3
    DIFFERENCE = -4
    DIRECTIONAL_DIFFERENCE = -5
    RESTART = -6
    REGION_TRIAL = -7
    STRIDE = -8
    NEWTON_TRIAL = -9
    PLAIN_TRIAL = -10
    TEST_CANDIDATE = -11
    TEST_FIRST = -12
    TEST_SECOND = -13
    SEARCH_TRIAL = -14
    # ...stands between two steps, as it also does at a `SEARCH_TRIAL`...
    SEARCH_STEP = -15
    REGION_STEP = -16
    PLAIN_STEP = -17
    REBUILD = -18
    STUCK = -19
    SLOW = -20
    DEAD_END = -21
    # ...waits for the Jacobian at the iterate, or for its product with `query`...
    JACOBIAN = -22
    PRODUCT = -23
    # ...or has work to do that needs nothing from the driver.
    FIRST_DIRECTION = -24
    NEXT_COLUMN = -25
    NEXT_PRODUCT = -26
    FACTORISE = -27
    TEST = -28
    VERDICT = -29
    NEXT_PROBE = -30


class Trigger(enum.IntEnum):
    """Why the default test is run."""

    CONVERGING = 0  # The next step is tiny.
    STAGNATING = 1  # It is short, and the last gained nothing.
    STALLED = 2  # The last Jacobian gained nothing, and a new one gives the direction.
    FLAT = 3  # The last test failed only because F is zero all around.


def _within(phase: Any, first: Phase, last: Phase) -> Array:
    return (phase <= int(first)) & (phase >= int(last))


def wants_value(phase: Array | int) -> Array:
    return _within(phase, Phase.START, Phase.SEARCH_TRIAL)


def is_probe(phase: Array | int) -> Array:
    """Whether the root test waits for F."""
    return _within(phase, Phase.TEST_CANDIDATE, Phase.TEST_SECOND)


def wants_derivative(phase: Array | int) -> Array:
    return _within(phase, Phase.JACOBIAN, Phase.PRODUCT)


def between_steps(phase: Array) -> Array:
    return _within(phase, Phase.SEARCH_TRIAL, Phase.DEAD_END)


def judging(phase: Array) -> Array:
    """Whether the root test is about to decide something, which costs no evaluation."""
    return phase <= int(Phase.TEST)
