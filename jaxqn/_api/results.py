"""What the public functions return."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api import display
from jaxqn._api.checkpoints.migration import FORMAT, for_each_system, from_pickle
from jaxqn._drivers.task import Outcome
from jaxqn._frontend.settings import OptionFunctions, Settings, Signature
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout
from jaxqn._jax.pytree import Frozen, static
from jaxqn._jax.user_trees import KeyOrder
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.problem import Plan
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace


class _Result(Frozen):
    x: Any
    residual: Any
    aux: Any
    status: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None
    _warm: WarmStart | None

    @classmethod
    def _of(cls, outcome: Outcome, x: Any, residual: Any, layout: Layout) -> Self:
        counts, trace = (outcome.num_steps, outcome.num_evals, outcome.num_jacobians), outcome.trace
        if trace is not None and trace.x is not None:
            trace = dataclasses.replace(trace, x=layout.unflatten(trace.x))
        return cls(x, residual, outcome.aux, outcome.status, *counts, trace, outcome.warm)

    @property
    @without_debug_modes
    def success(self) -> Array:
        """Whether `x` passed the stopping test."""
        return self.status == int(Status.SUCCESS)

    @property
    @without_debug_modes
    def message(self) -> str:
        """The cause and a remedy; for a batch, a line for each status. Not available in `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs a known status. Read it outside jit and vmap.")
        return display.message(self)

    def _learned(self) -> WarmStart | None:
        return self._warm

    @without_debug_modes
    def __repr__(self) -> str:
        return display.summary(self)


class State(_Result):
    """A solve between steps. It has the fields of `Solution`, for the current iterate."""

    _format: Array | None = None
    _solver: Solver | None = None
    _settings: Settings | None = None
    _signature: Signature | None = static(default=None)
    _order: KeyOrder = static(default=())
    _sources: OptionFunctions | None = static(default=None)

    @property
    @without_debug_modes
    def done(self) -> Array:
        """Whether the solve has ended, so that `step` or `tell` changes nothing."""
        return self.status != int(Status.RUNNING)

    def _learned(self) -> WarmStart | None:
        if self._solver is None:
            return self._warm
        learned = functools.partial(Solver.learned, plan=self._plan)
        return for_each_system(learned, self.status)(self._solver)

    @property
    def _plan(self) -> Plan:
        holder: Any = self._settings.problem if self._settings else self._signature
        return holder.plan

    def __getstate__(self) -> dict[str, Any]:
        fields = {**vars(self), "version": FORMAT}
        if self._settings and self._sources:
            fields["_settings"] = self._sources.removed_from(self._settings)
        return fields

    @without_debug_modes
    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(from_pickle(fields))
        if self._settings and self._sources:
            vars(self)["_settings"] = self._sources.traced_into(self._settings, self.status.shape)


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

    def _with(self, solver: Solver, **private: Any) -> State:
        """Return the state of a `solver` that stands here."""
        version = jnp.full_like(self.status, FORMAT)
        return State(**vars(self), _format=version, _solver=solver, **private)
