"""The ways in which Python evaluates F itself, when all values are known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._drivers import loop
from jaxqn._drivers.host import Host
from jaxqn._drivers.task import Task
from jaxqn._entry.blackbox import Blackbox, Call, CheckedBlackbox
from jaxqn._entry.jacobians import JacobianSource
from jaxqn._entry.residual import Residual
from jaxqn._plumbing.modes import users_modes
from jaxqn._plumbing.staging import is_traced


def for_blackbox(box: Blackbox, source: JacobianSource, task: Task) -> Host:
    """Nothing is traced, so a new blackbox costs no time."""
    layout = source.layouts[0]
    call = Call(box, source.holes, layout, "residual")
    checked = isinstance(box, CheckedBlackbox) and not layout.is_complex
    loop.derivative_of(task, None)  # Refuses jacobian="autodiff".

    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        if checked:
            # The checks of `call` take longer than a cheap F.
            return box.f(x.reshape(layout.shapes[0]).copy()).astype(x.dtype), None
        value, aux = call(layout.unflatten(x), list(source.arrays))
        return layout.flatten(value), aux

    def derivative(it: Iterate) -> Array:
        return source.at(np.array(it.point.x), source.arrays, task.problem.plan.sparsity)

    boxed = isinstance(source.options.jacobian, Blackbox)
    return Host(evaluate, box.aux.zeros(), derivative if boxed else None)


def for_wrapper(residual: Residual, task: Task) -> Host:
    """Call an f that wraps a blackbox as the user would, operation by operation."""
    assert task.function is not None

    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        return residual(jnp.asarray(x), *map(jnp.asarray, residual.arrays))

    return Host(evaluate, task.function.blank_output()[1], loop.derivative_of(task, task.function))


def for_debugging(residual: Residual, x0: Array) -> Host | None:
    """Call f on values alone, in the user's modes. That cannot be done if it closes over a value
    that is being differentiated or vmapped."""
    modes = users_modes()._replace(transfers=None)

    def call(x: np.ndarray) -> tuple[Any, Any]:
        with modes.applied():
            return residual(jnp.asarray(x), *residual.arrays)

    first = call(np.asarray(x0))
    if is_traced(first):
        return None
    unused, aux = {np.asarray(x0).tobytes(): first}, jax.tree.map(jnp.zeros_like, first[1])
    return Host(lambda x: unused.pop(x.tobytes(), None) or call(x), aux, None)
