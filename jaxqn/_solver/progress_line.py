"""The line that `progress=True` prints on stderr while a solve runs."""

import sys
import time

import jax
import numpy as np
from jax import Array

from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import AWAITS_TEST_VALUE, DECIDING_TEST, Phase
from jaxqn._solver.state.status import Status

# The line is written again after this many seconds, and whenever its label changes.
_INTERVAL = 0.1
# A phase that several stages share, such as `STUCK`, has no label and prints nothing.
_PHASES_OF_LABEL = {
    "search": {Phase.SLOPE_PROBE, Phase.SEARCH_TRIAL, Phase.SEARCH_STEP},
    "Jacobian": {Phase.JACOBIAN, Phase.COLUMN_DIFFERENCE},
    "GMRES": {Phase.PRODUCT, Phase.DIRECTIONAL_DIFFERENCE},
    "trust region": {Phase.REGION_TRIAL, Phase.EXTRAPOLATION_TRIAL, Phase.RESTART_POINT},
    "Newton steps": {Phase.NEWTON_TRIAL, Phase.QUICK_STEP},
    "plain steps": {Phase.PLAIN_TRIAL, Phase.PLAIN_STEP},
    "steps in time": {Phase.TIME_STEP, Phase.ROSENBROCK_STAGE, Phase.TIME_STEP_END},
    "root test": {*AWAITS_TEST_VALUE.phases, *DECIDING_TEST.phases},
}
_LABELS = {int(phase): label for label, phases in _PHASES_OF_LABEL.items() for phase in phases}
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
        label = next((_LABELS[p] for p in np.unique(phases).tolist() if p in _LABELS), None)
    if label is None or (not has_ended and now < _last_printed.get(label, 0) + _INTERVAL):
        return
    _last_printed.clear()
    _last_printed[label] = now
    line = f"\r|F| = {np.max(norms):.3e}  {np.max(counts):>6} evaluations  {label:<16}"
    print(line, end="\n" * has_ended, file=sys.stderr, flush=True)
