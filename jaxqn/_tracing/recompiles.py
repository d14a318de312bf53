"""A warning for a function whose program is new in every call."""

from typing import Any

from jaxqn._base.caches import Recent
from jaxqn._base.checks import warn
from jaxqn._tracing.program import Program

# Two programs in a row may be a change of mind. This many are a habit.
_HABIT = 3
_seen = Recent(256)


def note_program(f: Any, program: Program) -> None:
    """Warn once if `f` keeps giving programs that have the same outline, but are not equal."""
    code: Any = getattr(f, "__code__", type(f))
    hashes: list[int] = _seen.get((code, program.outline), list)
    if len(hashes) >= _HABIT:
        return
    if hash(program) in hashes:
        hashes.clear()
    hashes.append(hash(program))
    if len(hashes) == _HABIT:
        warn(
            "f keeps compiling, because its program is new in each call. If it builds new "
            "functions, as for diffrax, or has changing numbers inside its loops, wrap it in "
            "jax.jit once, and pass what changes in args."
        )
