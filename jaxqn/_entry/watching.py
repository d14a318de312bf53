"""A solve of a NumPy function that its caller can watch and stop, for the SciPy adapter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn._core.secant import Factorised, Warm
from jaxqn._core.status import Status
from jaxqn._drivers.host import Step
from jaxqn._entry.blackbox import Blackbox
from jaxqn._entry.options import DENSE_SIZE, Options
from jaxqn._entry.settings import flat_bounds
from jaxqn._entry.system import System
from jaxqn._models.dense import Dense
from jaxqn._plumbing.layout import Layout
from jaxqn._plumbing.modes import in_plain_modes

# Is given x, F(x) and the full step that would come next, at the start and after each step.
# Returns whether to stop there.
Watch = Callable[[Any, Any, Any], bool]


@dataclasses.dataclass(frozen=True)
class Watched:
    """The result, in NumPy. The `status` of a solve that was stopped is `RUNNING`."""

    x: np.ndarray
    f: np.ndarray
    status: Status
    num_steps: int
    num_jacobians: int
    _warm: Warm

    def jacobian(self) -> np.ndarray | None:
        """Return the last approximation of the Jacobian, unless that is large or complex."""
        warm, n = self._warm, self.x.size
        if n > DENSE_SIZE or np.iscomplexobj(self.x):
            return None
        if isinstance(warm, Factorised) and warm.factors.valid:
            return warm.factors.sparsity.pattern.matrix(np.asarray(warm.factors.values)).toarray()
        model = jax.tree.map(np.asarray, warm.model)
        inverse = model.inverse if isinstance(model, Dense) else model.scale * np.eye(n)
        if not isinstance(model, Dense):
            for u, c in zip(model.u[: model.count], model.c, strict=False):
                inverse = inverse + np.outer(u, c @ inverse)
        try:
            return np.linalg.inv(inverse)
        except np.linalg.LinAlgError:
            return None


def within_bounds(x0: np.ndarray, bounds: Any) -> np.ndarray:
    """Return the point at which a solve from `x0` starts."""
    lower, upper = flat_bounds(bounds, Layout.of(x0)) or (-np.inf, np.inf)
    return np.clip(x0.ravel(), lower, upper).reshape(x0.shape)


@in_plain_modes
def solve_watched(f: Blackbox, x0: np.ndarray, watch: Watch | None, **options: Any) -> Watched:
    """It gives no warning, and changes no setting that another thread could see."""
    system = System(f, x0, (), Options.of(options))
    assert system.host is not None
    unflatten = system.frame.unknowns.unflatten
    stopped: list[Step] = []

    def look(step: Step) -> bool:
        if watch is not None and watch(*(unflatten(np.array(v)) for v in step)):
            stopped.append(step)
        return bool(stopped)

    outcome = system.host.solve(system.task, watch and look)
    assert outcome.warm is not None
    x, f_there = (
        unflatten(np.array(v)) for v in (stopped[0][:2] if stopped else (outcome.x, outcome.f))
    )
    counts = int(outcome.num_steps), int(outcome.num_jacobians)
    return Watched(
        x,
        f_there,
        Status.RUNNING if stopped else Status(int(outcome.status)),
        *counts,
        outcome.warm,
    )
