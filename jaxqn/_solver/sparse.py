"""The stages that a sparse system has before and after its trust region."""

from jax import Array
from jax.typing import ArrayLike

from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.status import Status
from jaxqn._plumbing.pytree import Record
from jaxqn._stages.attempts import Attempt, Attempts
from jaxqn._stages.hybrid import Hybrid
from jaxqn._stages.independent import Independent
from jaxqn._stages.sparse_newton import SparseNewton


class SparseStages(Record):
    """The methods wrap those of the trust region, `hybrid`.

    Attributes:
        first: Newton steps, for the whole system or for each of its independent parts.
        rescue: A trust region that needs no pattern, in case one that the user gave is wrong.
    """

    first: SparseNewton | Independent
    rescue: Hybrid | None

    @staticmethod
    def blank(problem: Problem, x: Array) -> "SparseStages":
        assert problem.plan.sparsity is not None
        blocks, once = problem.plan.sparsity.blocks, Attempts((Attempt("best"),))
        return SparseStages(
            first=Independent.blank(blocks.unknowns.shape, x) if blocks else SparseNewton.blank(x),
            rescue=None if problem.plan.detected else Hybrid.blank(_matrix_free(problem), x, once),
        )

    def unused(self, x: Array) -> "SparseStages":
        """Return these stages as they are before the first has begun."""
        if isinstance(self.first, Independent):
            return self.replace(first=Independent.blank(self.first.base.shape, x))
        return self.replace(first=SparseNewton.blank(x))

    def advance(
        self, problem: Problem, it: Iterate, hybrid: Hybrid, trial: Point, adopted: Array | None
    ) -> tuple[Iterate, Hybrid, "SparseStages"]:
        (it, first), rescue = self.first.advance(problem, it, trial), self.rescue
        hybrid = hybrid.taking_over(self.first.active & ~first.active)
        if rescue is None:
            it, hybrid = hybrid.advance(problem, it, trial, None, adopted)
        else:
            late, plain = rescue.attempt >= 0, _matrix_free(problem)
            it, hybrid = transition(
                ~late, Hybrid.advance, problem, (it, hybrid), trial, None, adopted
            )
            it, rescue = transition(late, Hybrid.advance, plain, (it, rescue), trial, None, None)
        return it, hybrid, SparseStages(first, rescue)

    def next_step(
        self, problem: Problem, it: Iterate, hybrid: Hybrid, allowed: Array, cap: ArrayLike
    ) -> tuple[Iterate, Hybrid, "SparseStages"]:
        it, first = self.first.next_step(problem, it, allowed, hybrid.attempt < 0)
        rescue = self.rescue
        if rescue is None:
            it, hybrid = hybrid.next_step(problem, it, allowed, cap)
        else:
            late, plain = rescue.attempt >= 0, _matrix_free(problem)
            it, hybrid = transition(~late, Hybrid.next_step, problem, (it, hybrid), allowed, cap)
            stalled = ~late & (it.phase == int(Status.STALLED))
            it = it.entering(Phase.STUCK, stalled)
            it, rescue = transition(
                late | stalled, Hybrid.next_step, plain, (it, rescue), allowed, cap
            )
        return it, hybrid, SparseStages(first, rescue)


def _matrix_free(problem: Problem) -> Problem:
    plain = problem.planned(storage="limited", sparsity=None, unaided=True, derivatives=False)
    return plain.replace(factors=None)
