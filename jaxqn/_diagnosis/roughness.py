"""Noise and jumps in F, from its values at nine equally spaced points on a line through x.

Fourth differences remove the smooth part of those values. If the spacing is divided by 32, what
they leave of a smooth F falls a millionfold, and what they leave of a kink 32-fold. Noise and jumps
do not fall. The ladder of spacings and the thresholds are our choice.

References:
    Moré and Wild, Estimating computational noise, SIAM Journal on Scientific Computing 33 (2011).
"""

from typing import NamedTuple

import numpy as np

from jaxqn._diagnosis.host_model import HostModel

_OFFSETS = np.arange(-4, 5)
# The widest spacing, relative to x, and the factor from one spacing to the next.
_WIDEST, _REFINEMENT = 3e-4, 32
# What falls by less than this factor has not fallen.
_SAME_LEVEL = 4


class Roughness(NamedTuple):
    """For each equation, the `size` of its noise or jump, or zero, and whether that `is_jump`."""

    size: np.ndarray
    is_jump: np.ndarray


def measure_roughness(model: HostModel, units: np.ndarray) -> Roughness:
    """Examine F along a random line, on which each unknown moves in proportion to its `units`."""
    random, room = (
        np.random.default_rng(0),
        np.minimum(model.x - model.lower, model.upper - model.x),
    )
    directions = (
        units * random.uniform(0.5, 1, (3, len(units))) * random.choice([-1, 1], (3, len(units)))
    )
    terms = [100 * np.abs(model(model.moved(d / 100)) - model.f) for d in directions]
    # Rounding in a long expression must not count as noise.
    least = 16 * model.eps ** (2 / 3) * np.fmax.reduce([np.abs(model.f), *terms])
    direction = np.where(4 * _WIDEST * units <= room, directions[0], 0)

    size, is_jump = np.zeros_like(model.f), np.zeros(len(model.f), bool)
    spacings = [h for h in _WIDEST / _REFINEMENT ** np.arange(4) if h > 16 * model.eps]
    tables = [np.array([model(model.moved(k * h * direction)) for k in _OFFSETS]) for h in spacings]
    # A single jump shows three times its height in the fourth differences.
    levels = [np.abs(np.diff(table, 4, axis=0)).max(axis=0) / 3 for table in tables]
    for table, wide, narrow in zip(tables, levels, levels[1:], strict=False):
        is_new = (size == 0) & (np.minimum(wide, narrow) > least) & (_SAME_LEVEL * narrow > wide)
        steps = np.diff(table, axis=0)
        outliers = np.sum(np.abs(steps - np.median(steps, axis=0)) > wide / 16, axis=0)
        # A function such as sign(x) has a value of its own at the jump, and so takes two steps.
        size, is_jump = np.where(is_new, wide, size), np.where(is_new, outliers <= 2, is_jump)
    return Roughness(size, is_jump)
