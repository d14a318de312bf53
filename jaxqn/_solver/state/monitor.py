"""The record by which the solver decides when to run the root test."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record


class Trigger(enum.IntEnum):
    """Why the root test is run, or how the last one ended."""

    CONVERGING = 0  # The next step is below the tolerance.
    STAGNATING = 1  # The next step is short, and the last one did not reduce ‖F‖.
    STALLED = 2  # The last Jacobian brought no progress, and the direction is from a new one.
    FLAT = 3  # The last test failed only because F is zero all around the candidate.
    IN_DOUBT = 4  # The best point has passed the probes, and its Jacobian is to decide.


class ConvergenceMonitor(Record):
    """What the stages and the root test tell each other.

    Attributes:
        resume_phase: The `Phase` in which to go on if the test fails. For the last test before a
            failure, it is the `Status` of that failure.
        trigger: A `Trigger`.
        singular: Whether the last true Jacobian seemed singular. For a steady state, whether it
            is so even beside the conserved totals.
        jacobian_step: The number of the step after which the fallback took that Jacobian, or −1.
        errors: If a point is `IN_DOUBT`, the errors in F there; see `singular_root.Linearisation`.
        failures: The number of tests that have failed.
        earliest_step: Before the step with this number, only a stall brings another test.
    """

    resume_phase: Array
    trigger: Array
    singular: Array
    jacobian_step: Array
    errors: Array
    failures: Array
    earliest_step: Array

    @staticmethod
    def new(x: Array) -> "ConvergenceMonitor":
        zero = jnp.zeros(x.shape[1:], jnp.int32)
        return ConvergenceMonitor(
            resume_phase=zero,
            trigger=zero,
            singular=zero != 0,
            jacobian_step=zero - 1,
            errors=jnp.zeros_like(x),
            failures=zero,
            earliest_step=zero,
        )

    def has_trigger(self, trigger: Trigger) -> Array:
        return self.trigger == int(trigger)
