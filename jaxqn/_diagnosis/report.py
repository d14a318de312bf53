"""The text of a diagnosis: each finding with its remedy, the likeliest cause first."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxqn._diagnosis.examination import Facts
from jaxqn._jax.names import Names, shortened

_WIDTH = 96
# The groups of one kind, the entries of a Jacobian and the residuals that are shown.
_MOST_GROUPS, _MOST_ENTRIES, _MOST_RESIDUALS = 4, 4, 3


class _Finding(NamedTuple):
    fault: str
    remedy: str


class Report:
    """The `facts` in words. `failure` is the message of the solve that ended at x, if it failed."""

    def __init__(
        self, facts: Facts, equations: Names, unknowns: Names, failure: str | None
    ) -> None:
        self._facts, self._failure = facts, failure
        self._equations, self._unknowns = equations, unknowns

    def __str__(self) -> str:
        findings = [*self._nonfinite(), *self._statements(), *self._structure(), *self._obstacles()]
        if not findings and self._failure is None:
            return f"Nothing is wrong with the model here. {self._residuals(1)} {self._condition()}"
        lines = []
        for number, finding in enumerate(findings, start=1):
            lines += _wrapped(finding.fault, f"{number}. ")
            lines += _wrapped(f"Remedy: {finding.remedy}", " " * len(f"{number}. "))
        if not findings:
            lines = _wrapped(f"No equation or unknown is at fault here. {self._failure}", "")
        summary = self._residuals(_MOST_RESIDUALS), self._condition()
        return "\n".join([*lines, *(line for text in summary for line in _wrapped(text, ""))])

    def _rows(self, indices: Any) -> str:
        return shortened(self._equations.of(indices))

    def _columns(self, indices: Any) -> str:
        return shortened(self._unknowns.of(indices))

    def _entries(self, rows: np.ndarray, columns: np.ndarray, notes: Any = None) -> str:
        shown = [
            f"{self._rows([i])} by {self._columns([j])}{'' if notes is None else notes(k)}"
            for k, (i, j) in enumerate(zip(rows[:_MOST_ENTRIES], columns, strict=False))
        ]
        rest = f"; and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
        return "; ".join(shown) + rest

    def _nonfinite(self) -> Iterator[_Finding]:
        facts = self._facts
        if len(facts.nonfinite_unknowns):
            yield _Finding(
                f"x is NaN or infinite in: {self._columns(facts.nonfinite_unknowns)}.",
                "Give every unknown a finite value.",
            )
        if len(facts.nonfinite):
            yield _Finding(
                f"Equations that are NaN or infinite: {self._rows(facts.nonfinite)}.",
                "Look there for a logarithm, root or power of a negative number, a division by "
                "zero, or NaN in the data. Start inside the domain, and give bounds.",
            )
        if len(facts.nonfinite_derivatives[0]):
            yield _Finding(
                "Derivatives that are NaN or infinite: "
                f"{self._entries(*facts.nonfinite_derivatives)}.",
                "Move x off the edge of the domain, as of sqrt or a norm at zero, or rewrite the "
                "equation so that it is smooth there.",
            )

    def _statements(self) -> Iterator[_Finding]:
        """Yield what is wrong in the user's statements about F."""
        facts, wrong = self._facts, self._facts.wrong_entries

        def values(k: int) -> str:
            return f" is {wrong.given[k]:.6g}, but F gives {wrong.true[k]:.6g}"

        if len(facts.outside_pattern):
            yield _Finding(
                f"The sparsity pattern lacks entries in: {self._rows(facts.outside_pattern)}.",
                "Add every unknown that these equations read.",
            )
        if len(wrong.rows):
            yield _Finding(
                "The jacobian disagrees with F: "
                f"{self._entries(wrong.rows, wrong.columns, values)}.",
                "Correct these entries, or leave the option jacobian out.",
            )

    def _structure(self) -> Iterator[_Finding]:
        """Yield the faults in the rank of the Jacobian."""
        facts = self._facts
        if len(facts.unused):
            yield _Finding(
                f"Unknowns that appear in no equation: {self._columns(facts.unused)}.",
                "Look for a misspelt name or a missing equation, or make each a parameter.",
            )
        if constant := [group for group in facts.conflicts if len(group) == 1]:
            yield _Finding(
                f"Equations that fail, and that no unknown changes here: {self._rows(constant)}.",
                "Check that they read the right unknowns, or start where they are not flat.",
            )
        if conflicts := [group for group in facts.conflicts if len(group) > 1]:
            yield _Finding(
                "Equations in conflict, which no small change in x brings to agree: "
                f"{_groups(conflicts, self._equations)}.",
                "Correct or replace one in each group. If they are nonlinear, x may only be at a "
                "singular point, and another start may do.",
            )
        if facts.redundant:
            yield _Finding(
                f"Redundant equations: {_groups(facts.redundant, self._equations)}.",
                "In each group, one follows from the others here. Drop it, or put the missing "
                "condition in its place, such as a normalisation or a conserved total.",
            )
        if len(facts.flat):
            yield _Finding(
                f"Unknowns that have no effect here: {self._columns(facts.flat)}.",
                "Start where the equations depend on them: away from a zero factor, a clipped or "
                "saturated term, or a multiple root.",
            )
        if facts.free:
            yield _Finding(
                "Undetermined unknowns, which can change together with no effect on F: "
                f"{_groups(facts.free, self._unknowns)}.",
                "Fix one in each group, or add an equation that does.",
            )

    def _obstacles(self) -> Iterator[_Finding]:
        """Yield what keeps a solver from the root of a model that may be sound."""
        facts = self._facts
        for side, held in (("lower", facts.at_lower), ("upper", facts.at_upper)):
            if len(held):
                yield _Finding(
                    f"Unknowns held at their {side} bound: {self._columns(held)}.",
                    "The equations lead beyond it. Widen the bound, or check the data and signs.",
                )
        if len(facts.jumping):
            yield _Finding(
                f"F has a jump here, in: {self._rows(facts.jumping)}.",
                "It may skip over zero. Smooth the switch, or solve for each branch apart.",
            )
        if len(facts.noisy):
            yield _Finding(
                f"F has noise of up to {facts.roughness[facts.noisy].max():.0e} of its terms, in: "
                f"{self._rows(facts.noisy)}.",
                "Tighten any inner tolerance, fix any random seed, or give an atol above it.",
            )

    def _residuals(self, most: int) -> str:
        facts = self._facts
        if facts.is_root:
            return "x is a root."
        largest = np.argsort(-facts.shares.round(9), kind="stable")[:most]
        shown = [f"{self._rows([i])} {facts.shares[i]:.2g}" for i in largest if facts.shares[i] > 0]
        label = (
            "Largest residuals, as shares of their terms"
            if most > 1
            else "Largest relative residual"
        )
        return f"{label}: {', '.join(shown)}." if shown else "All finite equations hold."

    def _condition(self) -> str:
        facts = self._facts
        m, n = len(self._equations.places), len(self._unknowns.places)
        size = f"There are {m:,} equations for {n:,} unknowns. " if m != n else ""
        has_faults = facts.redundant or facts.conflicts or facts.free or len(facts.nonfinite)
        aside = ", these faults aside" if has_faults else ""
        return f"{size}Condition number after scaling{aside}: {facts.condition:.2g}."


def _groups(groups: list[np.ndarray], names: Names) -> str:
    # The real and imaginary parts of the same complex entries may form two groups.
    distinct = list(dict.fromkeys(map(names.of, groups)))
    shown = "; ".join(f"({shortened(group)})" for group in distinct[:_MOST_GROUPS])
    rest = len(distinct) - _MOST_GROUPS
    return shown + (f"; and {rest:,} more groups" if rest > 0 else "")


def _wrapped(text: str, label: str) -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )
