"""What `solve`, `init` and `step` return."""

import collections
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._kernels.pytree import Frozen, static
from jaxqn._loop import driver
from jaxqn._loop.carry import Carry, Trace
from jaxqn._loop.first_model import Warm
from jaxqn._loop.status import Status


class _Result(Frozen):
    x: Any
    residual: Any
    aux: Any
    status: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None
    _warm: Warm | None

    @property
    def success(self) -> Array:
        """Whether `x` passed the stopping test."""
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """The cause and a remedy; for a batch, a line for each status. Not available in `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs a known status. Read it outside jit and vmap.")
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        total = np.size(self.status)
        return "\n".join(f"{n} of {total}: {status.message}" for status, n in self._tally())

    def _tally(self) -> list[tuple[Status, int]]:
        counts = collections.Counter(np.ravel(self.status).tolist())
        return [(Status(code), count) for code, count in sorted(counts.items())]

    def _learned(self) -> Warm | None:
        return self._warm

    def __repr__(self) -> str:
        name = type(self).__name__
        shown = jax.tree.leaves((self.x, self.residual, self.status))
        known = all(isinstance(a, np.ndarray | np.generic | Array) for a in shown)
        if not known or any(isinstance(a, jax.core.Tracer) for a in shown):
            return f"{name}(x={self.x!r}, status={self.status!r})"
        rows = self._single_rows() if np.ndim(self.status) == 0 else self._batch_rows()
        return "\n".join([name, *(f"  {label:<9}{text}" for label, text in rows.items())])

    def _single_rows(self) -> dict[str, str]:
        return {
            "status": f"{Status(int(self.status)).name}: {self.message}",
            "x": _brief(self.x),
            "|F|": f"{self._norms():.3g}",
            "work": (
                f"{self.num_steps} steps, {self.num_evals} evaluations, "
                f"{self.num_jacobians} Jacobians"
            ),
        }

    def _batch_rows(self) -> dict[str, str]:
        rows = {"batch": " x ".join(map(str, np.shape(self.status))) + " systems"}
        if np.size(self.status):
            evals = np.asarray(self.num_evals)
            rows["status"] = ", ".join(f"{n} {status.name}" for status, n in self._tally())
            rows["x"] = str(jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", self.x))
            rows["|F|"] = f"median {np.median(self._norms()):.3g}, most {self._norms().max():.3g}"
            rows["work"] = f"median {np.median(evals):g} evaluations, most {evals.max()}"
        return rows

    def _norms(self) -> Any:
        batch = np.shape(self.status)
        entries = [
            np.abs(np.asarray(a)).reshape(*batch, -1) for a in jax.tree.leaves(self.residual)
        ]
        return np.hypot.reduce(np.concatenate(entries, axis=-1), axis=-1)


def _brief(tree: Any) -> str:
    def line(array: Any) -> str:
        return " ".join(np.array2string(np.asarray(array), threshold=8, edgeitems=3).split())

    return str(jax.tree.map(line, tree)).replace("'", "")


class State(_Result):
    """A solve between steps. It has the fields of `Solution`, for the current iterate."""

    _carry: Carry | None = None
    _signature: Any = static(default=None)

    @property
    def done(self) -> Array:
        """Whether the solve has ended, so that `step` changes nothing."""
        return self.status != int(Status.RUNNING)

    def _learned(self) -> Warm | None:
        return self._warm if self._carry is None else driver.learned(self._carry)


class Solution(_Result):
    """The result of a solve.

    Attributes:
        x: The root or, after a failure, the point with the least |F|. It is shaped like x0.
        residual: F(x).
        aux: The auxiliary output of f at x, or None.
        status: An integer array; see `Status`.
        num_steps: The steps taken. `Auto` and `TrustRegion` count rejected ones too.
        num_evals: The calls of f, for any purpose. A Jacobian by autodiff is one call.
        num_jacobians: The full Jacobians computed.
        trace: A `Trace` if one was asked for, or None.
    """

    @property
    def state(self) -> State:
        """The finished state, which holds the learned Jacobian."""
        return State(**vars(self))
