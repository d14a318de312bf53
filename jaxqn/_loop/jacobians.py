"""The true Jacobian: from the user, by automatic differentiation or by finite differences."""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels import autodiff
from jaxqn._kernels.control import repeat
from jaxqn._kernels.pytree import Record
from jaxqn._kernels.staging import Staged
from jaxqn._kernels.vectors import fold, nonzero
from jaxqn._loop.carry import Carry
from jaxqn._loop.problem import Ledger, Problem
from jaxqn._loop.status import Status

# Steps tried for one column. They span twelve orders of magnitude in float64.
_TRIES = 4


class _Differences(Record):
    columns: Array
    missing: Array
    tries: Array
    ledger: Ledger


def autodiff_mode(problem: Problem, x: Array) -> autodiff.Mode | None:
    """Return how F is to be differentiated, or None for finite differences."""
    if problem.plan.jacobian == "finite-difference":
        return None
    mode = autodiff.supported_mode(problem.residual, x)
    if mode is None and problem.plan.jacobian == "autodiff":
        raise ValueError(
            'jacobian="autodiff" needs an f that JAX can differentiate, and this one is not, as '
            'with blackbox. Use jacobian="finite-difference" or "auto".'
        )
    return mode


def true_jacobian(problem: Problem, carry: Carry) -> tuple[Carry, Array]:
    """Return the Jacobian at the iterate, with finite entries. The budget may end the solve."""
    x, ledger = carry.point.x, carry.ledger
    carry = carry.replace(num_jacobians=carry.num_jacobians + 1)
    if isinstance(problem.jacobian, Staged):
        matrix = problem.jacobian(x)
    elif mode := autodiff_mode(problem, x):
        matrix = autodiff.jacobian(problem.residual, x, mode, in_turn=problem.is_one_kernel(x))
        ledger = ledger.replace(num_evals=ledger.num_evals + 1)
    else:
        matrix = jnp.zeros((x.size, x.size), x.dtype)
    # Exact derivatives are NaN at kinks and zero at stationary points. Differences are neither.
    sizes = jnp.sum(jnp.abs(matrix), axis=0)
    missing = ~((sizes > 0) & (sizes < jnp.inf))
    start = _Differences(columns=matrix.T, missing=missing, tries=jnp.int32(0), ledger=ledger)
    done = repeat(
        lambda d: fold(jnp.logical_or, d.missing) & problem.affords(d.ledger),
        lambda d: _difference(problem, carry, d),
        start,
    )
    carry = carry.replace(ledger=done.ledger).ending(
        Status.MAX_EVALS, fold(jnp.logical_or, done.missing)
    )
    return carry, jnp.where(jnp.isfinite(done.columns), done.columns, 0).T


def longer_step(h: Array, usual: float, eps: float) -> Array:
    """Return the step to try after `h` changed F by no more than rounding.

    Such a step shows that the size of x is no guide, so the `usual` step for x = 1 is the least.
    """
    return jnp.maximum(jnp.abs(h) * eps**-0.25, usual)


def _difference(problem: Problem, carry: Carry, state: _Differences) -> _Differences:
    """Try a forward difference for the first missing column."""
    x, f, eps = carry.point.x, carry.point.f, problem.plan.eps
    index = jnp.arange(x.size, dtype=jnp.int32)
    j = fold(jnp.minimum, jnp.where(state.missing, index, x.size - 1))
    h = eps**0.5 * _typical_size(x, carry.start.x, j, eps)
    # A step may fail by leaving the domain of F or by being too short, so retries go the other
    # way and then further.
    growth = jnp.asarray([0, -1, eps**-0.25, -(eps**-0.5)], x.dtype)[state.tries]
    h = jnp.where(state.tries == 0, h, growth * longer_step(h, eps**0.5, eps))
    ledger, trial = problem.evaluate(state.ledger, problem.nudge(x, jnp.where(index == j, h, 0)))
    change, taken = trial.f - f, trial.x[j] - x[j]
    seen = (trial.norm < jnp.inf) & fold(jnp.logical_or, jnp.abs(change) > eps**0.75 * jnp.abs(f))
    settled = seen | (taken == 0) | (state.tries == _TRIES - 1)
    return _Differences(
        columns=jnp.where((index == j)[:, None], (change / nonzero(taken))[None], state.columns),
        missing=state.missing & ~(settled & (index == j)),
        tries=jnp.where(settled, 0, state.tries + 1),
        ledger=ledger,
    )


def _typical_size(x: Array, x0: Array, j: Array, eps: float) -> Array:
    """Return |x_j|, unless it is so near zero that its start or the other entries say more."""
    largest = fold(jnp.maximum, jnp.abs(x))
    largest = jnp.where(largest > 0, largest, nonzero(fold(jnp.maximum, jnp.abs(x0))))
    reference = jnp.where(x0[j] == 0, largest, jnp.minimum(jnp.abs(x0[j]), largest))
    return jnp.where(x[j] == 0, reference, jnp.maximum(jnp.abs(x[j]), eps**0.25 * reference))
