"""Where each attempt of the trust-region stage starts, and how it steps."""

import dataclasses
from typing import Literal

from jaxqn._jax.pickling import PickledByName


@dataclasses.dataclass(frozen=True)
class Attempt(PickledByName):
    """One run of the trust region.

    Attributes:
        origin: x0; the best point so far; x0 with every entry shifted, or shrunk; or far from the
            best point, to either side along the valley in which the first attempt stalled.
        undamped: Take every Newton step at which F is finite.
        equilibrate: When to give up the user's units; see `Scales.reviewed`.
    """

    origin: Literal["start", "best", "shifted", "shrunk", "ahead", "behind"]
    undamped: bool = False
    equilibrate: Literal["reluctantly", "readily", "always"] = "reluctantly"


@dataclasses.dataclass(frozen=True)
class Attempts(PickledByName):
    rows: tuple[Attempt, ...]
