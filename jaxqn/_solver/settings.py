"""What a `State` holds of its options."""

import dataclasses
from typing import Any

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
        names: Any = (type(option).__name__ for option in (problem.method, problem.strategy))
        absent: Any = (a is None for a in (problem.atol, problem.bounds, problem.preconditioner))
        return Signature(*names, *absent, problem.plan.warm, problem.plan.jacobian, problem.plan)

    def difference(self, other: "Signature") -> str | None:
        name = next((k for k, value in vars(self).items() if value != vars(other)[k]), None)
        return "memory, limited_memory, sparsity, trace or dtype" if name == "plan" else name
