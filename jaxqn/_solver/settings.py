"""What a `State` holds of its options."""

import dataclasses

from jaxqn._base.pickling import Named
from jaxqn._base.pytree import Record, static
from jaxqn._core.problem import Plan, Problem
from jaxqn._tracing.layout import Layout


class Settings(Record):
    """All of them, for a state from `begin`."""

    problem: Problem
    layout: Layout = static()


@dataclasses.dataclass(frozen=True)
class Signature(Named):
    """Those that shape a state, by the names that a user knows. A flag says if it is absent."""

    method: str
    strategy: str
    atol: bool
    bounds: bool
    preconditioner: bool
    warm_start: bool
    jacobian: str
    plan: Plan

    @staticmethod
    def of(problem: Problem) -> "Signature":
        method, strategy, plan = type(problem.method).__name__, problem.strategy._name, problem.plan
        atol, bounds, preconditioner = (
            a is None for a in (problem.atol, problem.bounds, problem.preconditioner)
        )
        return Signature(
            method, strategy, atol, bounds, preconditioner, plan.warm, plan.jacobian, plan
        )

    def difference(self, other: "Signature") -> str | None:
        name = next((k for k, value in vars(self).items() if value != vars(other)[k]), None)
        return "memory, limited_memory, sparsity, trace or dtype" if name == "plan" else name
