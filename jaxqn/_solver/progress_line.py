"""The line that `progress=True` shows."""

import sys
import time

import jax
import numpy as np

from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.status import Status

# The line is written again after this many seconds, and when the stage changes.
_PAUSE = 0.1
_STAGES = {
    "search": "START PENDING PROBE FIRST_DIRECTION SEARCH_TRIAL SEARCH_STEP",
    "Jacobian": "JACOBIAN DIFFERENCE",
    "GMRES": "PRODUCT DIRECTIONAL_DIFFERENCE",
    "Newton steps": "NEWTON_TRIAL",
    "plain steps": "PLAIN_TRIAL PLAIN_STEP",
    "root test": "TEST TEST_CANDIDATE TEST_FIRST TEST_SECOND",
}
_NAMES = {int(Phase[name]): stage for stage, phases in _STAGES.items() for name in phases.split()}
_shown = {"": 0.0}


def show(it: Iterate, last: bool = False) -> Iterate:
    """Show the slowest lane. Only after the `last` stage of a pass is an end certain."""
    jax.debug.callback(_write, it.phase, it.best.norm, it.num_evals, last)
    return it


def _write(phases: np.ndarray, norms: np.ndarray, counts: np.ndarray, last: np.ndarray) -> None:
    phase, now = int(np.min(phases)), time.monotonic()
    stage = _NAMES.get(phase, "trust region") if phase < 0 else Status(int(np.max(phases))).name
    if (phase >= 0 and not last) or (phase < 0 and now < _shown.get(stage, 0) + _PAUSE):
        return
    _shown.clear()
    _shown[stage] = now
    line = f"\r|F| = {np.max(norms):.3e}  {np.max(counts):>6} evaluations  {stage:<16}"
    print(line, end="\n" * (phase >= 0), file=sys.stderr, flush=True)
