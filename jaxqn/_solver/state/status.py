"""Why a solve ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Solution.status` and `State.status`."""

    RUNNING = -1
    SUCCESS = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    STALLED = 3
    PRECISION_LIMIT = 4
    NONFINITE_START = 5
    PLATEAU = 6
    INVALID_BOUNDS = 7
    NO_SIGN_CHANGE = 8
    POLE = 9
    JUMP = 10
    NAN_IN_BRACKET = 11
    SEARCH_STUCK = 12
    NO_REST = 13
    NEWTON_STUCK = 14
    SINGULAR = 15

    @property
    def message(self) -> str:
        """The cause, and for a failure a remedy."""
        return _MESSAGES[self]


class ConvergenceWarning(RuntimeWarning):
    """A solve outside `jit` and `vmap` ended without a root."""


_MESSAGES = {
    Status.RUNNING: "The solve has not finished. Call step or tell again.",
    Status.SUCCESS: "A root was found.",
    Status.MAX_STEPS: "The budget of steps is spent. Raise max_steps, or start nearer a root.",
    Status.MAX_EVALS: (
        "The budget of evaluations is spent. Raise max_evals, or start nearer a root."
    ),
    Status.STALLED: (
        "The solver stalled, most likely at a local minimum of |F|, so there may be no root. "
        "Check the equations and any bounds, or try another start."
    ),
    Status.PRECISION_LIMIT: (
        "The limit of precision was reached: x is as near a root as rounding or noise in F allows, "
        "but the tolerance is not met. Give an atol above |F| here, or compute F more exactly."
    ),
    Status.NONFINITE_START: "F is not finite at the start. Choose an x0 inside the domain of F.",
    Status.PLATEAU: (
        "The descent led onto a plateau or along an asymptote, where F is flat, fades or "
        "underflows, and no root was found elsewhere. Try another start, or bounds that keep x "
        "away from there."
    ),
    Status.INVALID_BOUNDS: "A lower bound is above its upper bound, or is NaN. Correct the bounds.",
    Status.NO_SIGN_CHANGE: (
        "F has the same sign at both ends of the bracket, or wherever it was tried. Give a bracket "
        "with opposite signs, or use jaxqn.solve for a root at which F only touches zero."
    ),
    Status.POLE: "F changes sign at x through a pole, and not at a root. Give a bracket beside it.",
    Status.JUMP: (
        "F changes sign at x by a jump, and not at a root. If that is the point wanted, use it; if "
        "the jump is noise, give an atol above |F| here."
    ),
    Status.NAN_IN_BRACKET: "F is NaN inside the bracket. Give one within the domain of F.",
    Status.SEARCH_STUCK: (
        "The search got stuck, and the option fallback=False, as in Auto(fallback=False), allows "
        "nothing else. Start nearer a root, or leave that option out."
    ),
    Status.NO_REST: (
        "No rest was reached: x oscillates, wanders or blows up, or needs more steps. Raise "
        "max_steps, or pass stable=False to also accept a steady state that repels."
    ),
    Status.NEWTON_STUCK: (
        "Newton's method did not reach a simple root, and the strategy Newton() has no fallback. "
        "Use strategy=jaxqn.Auto(), or start nearer a root."
    ),
    Status.SINGULAR: (
        "F is at the level of rounding here, but its Jacobian is singular, and nothing shows that "
        "a root exists: the equations may contradict each other. jaxqn.diagnose finds those that "
        "depend on the others. If this residual is good enough, give an atol above it."
    ),
}
