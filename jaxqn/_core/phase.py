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
    PROBE = -2
    DIFFERENCE = -3
    DIRECTIONAL_DIFFERENCE = -4
    RESTART = -5
    REGION_TRIAL = -6
    TEST_AHEAD = -7
    TEST_BEHIND = -8
    TEST_POLISH = -9
    SEARCH_TRIAL = -10
    # ...stands between two steps, as it also does at a `SEARCH_TRIAL`...
    SEARCH_STEP = -11
    REGION_STEP = -12
    REBUILD = -13
    STUCK = -14
    DEAD_END = -15
    # ...waits for the Jacobian at the iterate, or for its product with `query`...
    JACOBIAN = -16
    PRODUCT = -17
    # ...or has work to do that needs nothing from the driver.
    FIRST_DIRECTION = -18
    NEXT_COLUMN = -19
    NEXT_PRODUCT = -20
    FACTORISE = -21
    TEST = -22
    VERDICT = -23


def _within(phase: Any, first: Phase, last: Phase) -> Array:
    return (phase <= int(first)) & (phase >= int(last))


def wants_value(phase: Array | int) -> Array:
    return _within(phase, Phase.START, Phase.SEARCH_TRIAL)


def wants_derivative(phase: Array | int) -> Array:
    return _within(phase, Phase.JACOBIAN, Phase.PRODUCT)


def between_steps(phase: Array) -> Array:
    return _within(phase, Phase.SEARCH_TRIAL, Phase.DEAD_END)


def judging(phase: Array) -> Array:
    """Whether the root test is about to decide something, which costs no evaluation."""
    return phase <= int(Phase.TEST)
