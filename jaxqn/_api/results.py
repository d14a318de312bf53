"""What the public functions return."""

import dataclasses
import functools
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api import display
from jaxqn._api.checkpoints.record import FORMAT, Checkpoint, Private, joined, present_writer
from jaxqn._api.checkpoints.resume import for_each_system, resume
from jaxqn._drivers.rounds import Request
from jaxqn._drivers.task import Outcome
from jaxqn._frontend.settings import OptionFunctions, Settings, Signature
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout
from jaxqn._jax.pytree import Frozen, static
from jaxqn._jax.user_trees import KeyOrder
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace


class _Result(Frozen):
    """The fields and properties that a `Solution`, a `State` and a `Fit` share."""

    # The messages that take the place of those of `Status`.
    _messages: ClassVar[dict[Status, str]] = {}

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
        """Return the result for an `outcome`, given its x and F as pytrees, and the layout of x."""
        trace = outcome.trace
        if trace is not None and trace.x is not None:
            trace = dataclasses.replace(trace, x=layout.unflatten(trace.x))
        return cls(
            x=x,
            residual=residual,
            aux=outcome.aux,
            status=outcome.status,
            num_steps=outcome.num_steps,
            num_evals=outcome.num_evals,
            num_jacobians=outcome.num_jacobians,
            trace=trace,
            _warm=outcome.warm,
        )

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

    def _shared_fields(self) -> dict[str, Any]:
        """Return the fields that all kinds of result have."""
        return {name: getattr(self, name) for name in (f.name for f in dataclasses.fields(_Result))}

    def _measured_noise(self) -> Array | None:
        """Return the level of noise that was measured in F, if any was looked for."""
        return None

    def _warm_start(self) -> WarmStart | None:
        """Return what this result passes on when it is given as `warm_start`."""
        return self._warm

    def _shown_rows(self, rows: dict[str, str]) -> dict[str, str]:
        """Return what `print` shows of a single result, given the usual rows."""
        return rows

    @without_debug_modes
    def __repr__(self) -> str:
        return display.summary(self)


class State(_Result):
    """A solve between two steps, from `init`, `step`, `begin` or `tell`.

    It has the fields of a `Solution`, for the current iterate.
    """

    # A state from `init` has a `_signature` and the `_order` of the keys of x. One from `begin` has
    # `_settings` and `_option_functions`. Both have the number of the stored `_format`, and its two
    # parts. `Solution.state` has none of these.
    _format: Array | None = None
    _settings: Settings | None = None
    _record: Checkpoint | None = None
    _private: Private | None = None
    _signature: Signature | None = static(default=None)
    _order: KeyOrder = static(default=())
    _option_functions: OptionFunctions | None = static(default=None)
    # With workers, and in a fit, the points that `ask` returns.
    _request: Request | None = None

    @property
    @without_debug_modes
    def done(self) -> Array:
        """Whether the solve has ended, so that `step` or `tell` changes nothing."""
        return self.status != int(Status.RUNNING)

    def _warm_start(self) -> WarmStart | None:
        if self._record is None:
            return self._warm
        plan = self._options.plan
        of_solver = functools.partial(Solver.warm_start, plan=plan, began_warm=plan.warm_started)
        return for_each_system(of_solver, self.status)(self._solver)

    def _measured_noise(self) -> Array | None:
        levels = self._private.solver.iterate.noise if self._private else None
        return jnp.max(levels.measured, axis=-1) if levels else None

    @property
    def _solver(self) -> Solver:
        return joined(cast(Checkpoint, self._record), cast(Private, self._private))

    @property
    def _options(self) -> Settings | Signature:
        return self._settings or cast(Signature, self._signature)

    def _resumed(self) -> "State":
        """Return this state with new stages, which go on from its record."""
        record, private = resume(cast(Checkpoint, self._record), self._options)
        return dataclasses.replace(self, **stored_fields(record, private))

    def __getstate__(self) -> dict[str, Any]:
        fields = {**vars(self), "version": FORMAT}
        if self._settings and self._option_functions:
            fields["_settings"] = self._option_functions.remove_from(self._settings)
        return fields

    @without_debug_modes
    def __setstate__(self, fields: dict[str, Any]) -> None:
        if (version := fields.pop("version", 2)) > FORMAT:
            raise ValueError(
                f"This State has version {version} of the stored format. Upgrade jaxqn."
            )
        if version < FORMAT:
            from jaxqn._api.checkpoints import migration

            fields = migration.from_pickle(version, fields)
        super().__setstate__(fields)
        if self._settings and self._option_functions:
            vars(self)["_settings"] = self._option_functions.trace_into(
                self._settings, self.status.shape
            )
        is_own = self._private and np.all(np.asarray(self._private.writer) == present_writer())
        if self._record and not is_own:
            vars(self).update(vars(self._resumed()))


class Solution(_Result):
    """The result of a solve.

    Attributes:
        x: The root or, after a failure, the point with the least |F|. It is shaped like x0.
        residual: F(x).
        aux: The auxiliary output of f at x, or None.
        status: An integer array; see `Status`.
        num_steps: The steps taken. `Auto`, `Newton` and `TrustRegion` count rejected ones too.
        num_evals: The calls of f, for any purpose. A Jacobian by autodiff is one call.
        num_jacobians: The full Jacobians computed.
        trace: A `Trace` if one was asked for, or None.
    """

    # The level of noise that was measured in a black box.
    _noise: Array | None = None

    @property
    def state(self) -> State:
        """The same result as a finished `State`."""
        return State(**self._shared_fields())

    def _measured_noise(self) -> Array | None:
        return self._noise


def stored_fields(record: Checkpoint, private: Private) -> dict[str, Any]:
    """Return the fields of a `State` with these two parts."""
    return {"_format": jnp.full_like(record.status, FORMAT), "_record": record, "_private": private}
