"""Evaluating a `blackbox` at all points of a round, on its executor."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._drivers.host import counts_as_nan
from jaxqn._drivers.rounds import Request
from jaxqn._frontend.blackbox import Blackbox, ResultFormat
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.layout import Layout


@dataclasses.dataclass(frozen=True)
class _Round:
    """A function on the host, from a request and the user's arguments to rows of F and aux."""

    box: Blackbox
    unknowns: Layout
    result: ResultFormat
    x0: Any
    known: dict[bytes, Any]

    def __call__(self, request: Any, *args: Any) -> Any:
        points, nothing = request.points, (self.result.layout.zeros(), self.result.aux.zeros())
        returned = self._evaluate(points[: int(request.count)], request.may_fail, args)
        failed = jax.tree.map(lambda a: a + np.nan, nothing[0]), nothing[1]
        rows = [failed if value is _FAILED else self.result.of(value) for value in returned]
        rows += [nothing] * (len(points) - len(rows))
        values = np.stack([self.result.layout.flatten(value, points.dtype) for value, _ in rows])
        aux = jax.tree.map(lambda *leaves: np.stack(leaves), *(aux for _, aux in rows))
        return (values, aux) if self.box.has_aux else values

    def _evaluate(self, points: np.ndarray, may_fail: np.ndarray, args: Any) -> list[Any]:
        """Return what the function does at each point. An exception cancels the calls that wait."""
        if len(points) == 1 and points.tobytes() in self.known:
            return [self.known.pop(points.tobytes())]
        with contextlib.ExitStack() as stack:
            pool = self.box.executor or stack.enter_context(
                concurrent.futures.ThreadPoolExecutor(self.box.workers, "jaxqn")
            )
            futures = {}
            for x, is_optional in zip(points, may_fail, strict=False):
                future = pool.submit(self.box.f, self.unknowns.unflatten(x.copy()), *args)
                stack.callback(future.cancel)
                futures[future] = is_optional, np.array_equal(x, self.x0)
            for future in concurrent.futures.as_completed(futures):
                error = future.exception()
                if error is not None and not counts_as_nan(error, *futures[future]):
                    raise error
            return [_FAILED if future.exception() else future.result() for future in futures]


_FAILED = object()


def round_evaluator(
    residual: Residual, system: System, x0: Array
) -> Callable[[Request], tuple[Array, Any]]:
    """Return the function that answers a request, at once or by a callback."""
    box = residual.blackbox
    result = ResultFormat(system.equations, box.aux, is_like_x=residual.is_like_x)
    start = None if isinstance(x0, jax.core.Tracer) else np.asarray(x0)
    one_round = _Round(box, system.unknowns, result, start, system.first_call)
    aux = jax.tree.map(lambda a: np.stack([a] * box.workers), box.aux.zeros())
    stacked = Blackbox(one_round, aux if box.has_aux else None)
    rows = Layout.of(np.zeros((box.workers, system.equations.size), x0.dtype))

    def evaluate(request: Request) -> tuple[Array, Any]:
        values, aux = stacked.call_as(ResultFormat(rows, stacked.aux), request, system.args)
        return request.points - values if residual.is_iteration else values, aux

    return evaluate
