"""A solve of a NumPy function that its caller can watch and stop, for the SciPy adapter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqn._api.dispatch import host_loop_for
from jaxqn._frontend.blackbox import Blackbox
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._frontend.system import Residual
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.status import Status

# Is given x, F(x) and the full step that would come next, at the start and after each step.
# Returns whether to stop there.
Watch = Callable[[Any, Any, Any], bool]


@dataclasses.dataclass(frozen=True)
class WatchedResult:
    """The result, in NumPy. The `status` of a solve that was stopped is `RUNNING`."""

    x: np.ndarray
    f: np.ndarray
    status: Status
    num_steps: int
    num_jacobians: int
    _warm: WarmStart

    def jacobian(self) -> np.ndarray | None:
        """Return the last approximation of the Jacobian, unless that is large or complex."""
        if self.x.size > DENSE_SIZE or np.iscomplexobj(self.x):
            return None
        if (factors := self._warm.factors) is not None and factors.valid:
            return factors.sparsity.pattern.matrix(np.asarray(factors.values)).toarray()
        try:
            return np.linalg.inv(self._warm.model.inverse)
        except np.linalg.LinAlgError:
            return None


@without_debug_modes
def solve_watched(
    f: Blackbox, x0: np.ndarray, watch: Watch | None, **options: Any
) -> WatchedResult:
    """Solve as `solve` does, and call `watch` after each step.

    It gives no warning of a failure, and changes no setting that another thread could see.
    """
    call = prepare(Residual(f, has_aux=False), x0, (), Options.of(options))
    host: Any = host_loop_for(call)

    def shaped(*vectors: Any) -> list[np.ndarray]:
        return [call.system.unknowns.unflatten(np.array(v)) for v in vectors]

    outcome = host.solve(call.task, watch and (lambda *step: watch(*shaped(*step))))
    counts = int(outcome.num_steps), int(outcome.num_jacobians)
    x, value = shaped(outcome.x, outcome.f)
    return WatchedResult(x, value, Status(int(outcome.status)), *counts, outcome.warm)
