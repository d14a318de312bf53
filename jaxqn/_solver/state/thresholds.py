"""The thresholds of the root test. `docs/tolerances.md` lists their values."""

import dataclasses

from jaxqn._jax.pickling import PickledByName

# To prove that a root lies within a distance δ, a probe goes this many times δ, and |F| must grow
# as many times. A pole, a jump or a bounded oscillation cannot do that.
MARGIN = 16
# A computed quantity stands out from its error if it is this many times as large.
SIGNIFICANCE = 16
# A relative change of this many times ε is sure to survive rounding.
RESOLUTION = 16
# An entry whose step is this share of its size, or more, may be noise, or on its way to zero.
LARGE_STEP = 1 / 16
# ‖F‖ at a root is expected to be at least this many times smaller than ‖F(x₀)‖, unless x₀ was near
# the root too.
RESIDUAL_REDUCTION = 100
# An entry that is this many times its size at the start may have run away. Cubic terms have then
# grown a thousandfold, which is all that float32 can spare.
RUNAWAY_GROWTH = 10
# The rounding error of an equation, as a multiple of ε times the terms that cancel in it.
ROUNDINGS = 8
# Noise of a measured size accounts for a residual of up to this many times that size. A solver that
# sees only ‖F‖ gets no nearer than that in the worst of many equations.
NOISE_FACTOR = 64
# A value of F has a sign of its own if it is this many standard deviations of its noise.
CLEAR_OF_NOISE = 8
# A measured level of noise is news if it differs by this factor from the one assumed.
NEWS = 4
# Beyond this share of the terms of F, noise leaves too little for differences to work with.
MOST_NOISE = 1e-2
# Noise of unknown size never excuses a relative error in x above this, even in float32.
_MOST_EXCUSED = 1e-4


@dataclasses.dataclass(frozen=True)
class Thresholds(PickledByName):
    """Relative changes in x, as functions of the machine epsilon ε = `eps`. All are our choice."""

    eps: float

    @property
    def tolerance(self) -> float:
        """τ = 2ε^¾, the backward error that a root may have: 4e-12, or 1e-5 in float32.

        It is well above ε, to leave room for the rounding errors of a long expression.
        """
        return 2 * self.eps**0.75

    @property
    def noise(self) -> float:
        """The error in x that is allowed if F is shown to be noisy: 6e-6, or 1e-4 in float32."""
        return min(self.eps ** (1 / 3), _MOST_EXCUSED)

    @property
    def jump(self) -> float:
        """The error in x that is allowed if F shows a single jump: 1.5e-8, or 1e-4 in float32.

        It is stricter than `noise`, since the jump may be a true discontinuity of the model.
        """
        return min(self.eps**0.5, _MOST_EXCUSED)

    @property
    def negligible(self) -> float:
        """The share of a first or typical value that is next to nothing: √ε, and at most 1e-4."""
        return min(self.eps**0.5, _MOST_EXCUSED)

    @property
    def probe_length(self) -> float:
        """h, the length of the probe that measures the backward error.

        That probe goes to one side only and sees no change of sign, so it asks for more growth than
        `MARGIN`: h / τ is 724, or 59 in float32.
        """
        return 8 * self.eps ** (-1 / 8) * self.tolerance

    @property
    def flat_width(self) -> float:
        """4ε^¼. Around a root of multiplicity up to four, F rounds to zero over less than this."""
        return 4 * self.eps**0.25
