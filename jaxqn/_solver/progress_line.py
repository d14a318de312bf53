"""The line that `progress=True` prints on stderr while a solve runs."""

import sys
import time

import jax
import numpy as np
from jax import Array

from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import LABELS
from jaxqn._solver.state.status import Status

# The line is written again after this many seconds, and whenever its label changes.
_INTERVAL = 0.1
# The label that was printed last, and the time of that.
_last_printed: dict[str, float] = {}


def show_progress(it: Iterate, is_end_of_pass: bool = False) -> Iterate:
    """Print the line from within a compiled program, and return `it` as it is.

    In a batch, it shows the largest ‖F‖ and count of any lane. A status is printed only at the end
    of a pass through all stages, since a later stage may still take up a failed solve.
    """
    print_progress(it.phase, it.best.norm, it.num_evals, is_end_of_pass)
    return it


def print_progress(phase: Array, norm: Array, num_evals: Array, is_end_of_pass: bool) -> None:
    jax.debug.callback(_print_line, phase, norm, num_evals, is_end_of_pass)


def _print_line(
    phases: np.ndarray, norms: np.ndarray, counts: np.ndarray, is_end_of_pass: np.ndarray
) -> None:
    has_ended, now = bool(np.min(phases) >= 0), time.monotonic()
    if has_ended:
        label = Status(int(np.max(phases))).name if is_end_of_pass else None
    else:
        label = next((LABELS[p] for p in np.unique(phases).tolist() if p in LABELS), None)
    if label is None or (not has_ended and now < _last_printed.get(label, 0) + _INTERVAL):
        return
    _last_printed.clear()
    _last_printed[label] = now
    line = f"\r|F| = {np.max(norms):.3e}  {np.max(counts):>6} evaluations  {label:<16}"
    print(line, end="\n" * has_ended, file=sys.stderr, flush=True)
