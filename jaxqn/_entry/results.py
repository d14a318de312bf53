"""What the public functions return."""

import collections
import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.problem import Plan, Problem
from jaxqn._core.secant import Factorised, Warm
from jaxqn._core.status import Status
from jaxqn._core.trace import Trace
from jaxqn._derivative.implicit import Root, differentiable
from jaxqn._drivers.task import Outcome, Task
from jaxqn._entry.options import DENSE_SIZE
from jaxqn._plumbing.caches import bounded_jit
from jaxqn._plumbing.layout import Layout
from jaxqn._plumbing.modes import in_plain_modes, users_modes
from jaxqn._plumbing.pytree import Frozen, Record, static
from jaxqn._plumbing.staging import Staged
from jaxqn._solver.solver import Solver
from jaxqn._solver.strategies import Strategy
from jaxqn._sparse.analysis import Sparsity

R = TypeVar("R", bound="_Result")

# The version of the leaves of a `State`. Any change in them needs a new one, and a migration.
FORMAT = 2
_LARGE = (
    "A system of this size may need a preconditioner, or its pattern as sparsity where that "
    "cannot be detected."
)


class Settings(Record):
    """What a state from `begin` holds in place of the options."""

    problem: Problem
    strategy: Strategy
    layout: Layout = static()

    def solver(self, x0: Array, aux: Any, warm: Warm | None = None) -> Solver:
        task = Task(self.problem, self.strategy, None, x0, warm)
        solver = task.solver(jax.tree.map(jnp.zeros_like, aux))
        return solver.with_fallback(self.problem, self.strategy)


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
    @in_plain_modes
    def success(self) -> Array:
        """Whether `x` passed the stopping test."""
        return self.status == int(Status.SUCCESS)

    @property
    @in_plain_modes
    def message(self) -> str:
        """The cause and a remedy; for a batch, a line for each status. Not available in `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs a known status. Read it outside jit and vmap.")
        if np.ndim(self.status) == 0:
            return self._explained(Status(int(self.status)))
        total = np.size(self.status)
        return "\n".join(
            f"{n} of {total}: {self._explained(status)}" for status, n in self._tally()
        )

    def _explained(self, status: Status) -> str:
        """Add the remedies that help only some systems."""
        leaves = jax.tree.leaves(self.x)
        single = any(np.finfo(leaf.dtype).bits < 64 for leaf in leaves)
        if status == Status.PRECISION_LIMIT and single:
            return f"{status.message} Using float64 does that."
        unknowns = sum(np.size(leaf) for leaf in leaves) // np.size(self.status)
        if status in (Status.STALLED, Status.MAX_EVALS) and unknowns > DENSE_SIZE:
            return f"{status.message} {_LARGE}"
        return status.message

    def _tally(self) -> list[tuple[Status, int]]:
        counts = collections.Counter(np.ravel(self.status).tolist())
        return [(Status(code), count) for code, count in sorted(counts.items())]

    def _learned(self) -> Warm | None:
        return self._warm

    @in_plain_modes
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
        array = np.ravel(array) if np.size(array) > 8 else np.asarray(array)
        return " ".join(np.array2string(array, threshold=8, edgeitems=3).split())

    return str(jax.tree.map(line, tree)).replace("'", "")


class State(_Result):
    """A solve between steps. It has the fields of `Solution`, for the current iterate."""

    _format: Array | None = None
    _solver: Solver | None = None
    _settings: Settings | None = None
    _signature: Any = static(default=None)

    @staticmethod
    def _of(
        solution: "Solution", solver: Solver, signature: Any, settings: Settings | None = None
    ) -> "State":
        version = jnp.full_like(solution.status, FORMAT)
        private = {"_solver": solver, "_settings": settings, "_signature": signature}
        return State(**vars(solution), _format=version, **private)

    @property
    @in_plain_modes
    def done(self) -> Array:
        """Whether the solve has ended, so that `step` or `tell` changes nothing."""
        return self.status != int(Status.RUNNING)

    def _next_step(self) -> Any:
        """Return the full quasi-Newton step from `x`, in its structure."""
        assert self._solver is not None
        return Layout.of(self.x).unflatten(self._solver.iterate.approximation.direction)

    def _learned(self) -> Warm | None:
        if self._solver is None:
            return self._warm
        learned = Solver.learned
        for _ in np.shape(self.status):
            learned = jax.vmap(learned)
        return learned(self._solver)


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


def without_factors(result: R) -> R:
    warm = result._warm
    if not isinstance(warm, Factorised):
        return result
    return dataclasses.replace(result, _warm=warm.without_factors())  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class Frame:
    """The layouts of x and F, and the linear solver for derivatives of x."""

    unknowns: Layout
    equations: Layout
    linear_solver: str = "auto"
    sparsity: Sparsity | None = None

    def solution(
        self, outcome: Outcome, function: Staged | None = None, preconditioner: Staged | None = None
    ) -> Solution:
        """Give `outcome` the user's structure and, if F is given, its derivative."""
        # A cached derivative would belong to an earlier function's rules.
        fresh = any(s is not None and s.program.has_rules for s in (function, preconditioner))
        build = _unflattened if fresh else _compiled_unflattened
        root = Root(
            x=outcome.x, aux=outcome.aux, status=outcome.status, num_jacobians=outcome.num_jacobians
        )
        x, residual, aux = build(self, root, outcome.f, function, preconditioner)
        trace = outcome.trace
        if trace is not None and users_modes().nans:
            trace = jax.tree.map(lambda a: jnp.where(a != a, -1, a), trace)
        return Solution(
            x=x,
            residual=residual,
            aux=aux,
            status=outcome.status,
            num_steps=outcome.num_steps,
            num_evals=outcome.num_evals,
            num_jacobians=outcome.num_jacobians,
            trace=trace,
            _warm=outcome.warm,
        )


def _unflattened(
    frame: Frame, root: Root, f: Array, function: Staged | None, preconditioner: Staged | None
) -> tuple[Any, Any, Any]:
    if function is not None:
        root = differentiable(frame.linear_solver, frame.sparsity, function, root, preconditioner)
    return frame.unknowns.unflatten(root.x), frame.equations.unflatten(f), root.aux


_compiled_unflattened = bounded_jit(_unflattened, static=1)


@jax.jit
def outcome_of(solver: Solver) -> Outcome:
    """Return the public fields of a `State`."""
    return Outcome.of(solver.iterate, warm=None)


_PLAN = "memory, limited_memory, sparsity, trace or dtype"


def plan_of(state: State) -> Plan:
    return dict(state._signature)[_PLAN]


def signature(task: Task | Settings) -> tuple[tuple[str, Any], ...]:
    """Return the options that shape a state, by the names that a user knows."""
    problem = task.problem
    return (
        ("method", type(problem.method).__name__),
        ("strategy", type(task.strategy).__name__),
        ("atol", problem.atol is None),
        ("bounds", problem.bounds is None),
        ("preconditioner", problem.preconditioner is None),
        ("warm_start", problem.plan.warm),
        ("jacobian", problem.plan.jacobian),
        (_PLAN, problem.plan),
    )
