"""The thresholds of the default test. `docs/tolerances.md` has them as a table."""

import dataclasses

from jaxqn._jax.pickling import PickledByName

# A probe goes this many times as far as the error that it excuses, and F must grow as many times.
# A pole, a jump or a bounded oscillation cannot do that.
MARGIN = 16
# Near a root |F| is this many times less than at the start, unless that was near it too.
RESIDUAL_REDUCTION = 100
# Noise never excuses a relative error in x above this, even in float32.
_MOST_NOISE = 1e-4


@dataclasses.dataclass(frozen=True)
class Thresholds(PickledByName):
    """Relative changes in x, for the machine epsilon `eps`."""

    eps: float

    @property
    def tolerance(self) -> float:
        """What may explain a residual: 4e-12, or 1e-5 in float32. It has room for the rounding of
        a long expression."""
        return 2 * self.eps**0.75

    @property
    def noise(self) -> float:
        """What proven noise may excuse: 6e-6, or 1e-4 in float32."""
        return min(self.eps ** (1 / 3), _MOST_NOISE)

    @property
    def jump(self) -> float:
        """The same for a single jump, which may be meant: 1.5e-8, or 1e-4 in float32."""
        return min(self.eps**0.5, _MOST_NOISE)

    @property
    def ray(self) -> float:
        """The length of the first probe. A ray sees no change of sign, so it asks for more growth
        than `MARGIN`: 724-fold, or 59-fold in float32."""
        return 8 * self.eps ** (-1 / 8) * self.tolerance

    @property
    def wide(self) -> float:
        """Rounding flattens a root of multiplicity up to four over less than this."""
        return 4 * self.eps**0.25
