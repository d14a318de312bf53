"""The Jacobian of a `HostModel`, with an estimate of the error in each entry.

Without autodiff, an entry is the slope at x of the parabola through three values of F. It is taken
with the steps h and h/2, and the gap between the two estimates its error. The first h is ε^⅓|xⱼ|.
But |xⱼ| may say nothing about the scale of F, as when it is zero. So h is then shrunk or grown for
as long as that promises a better entry, and each entry keeps its best estimate.
"""

from typing import NamedTuple

import numpy as np

from jaxqn._diagnosis.host_model import HostModel

# The most steps tried for one column. In float64 they span 28 orders of magnitude either way.
_TRIES = 8
# An entry with a larger relative error from truncation asks for a shorter step.
_TRUNCATION = 1e-3
# So does a step from zero that changes an equation by more than this share of its size.
_FAR = 0.03
# Terms that cancel unseen can make rounding errors this many times their estimate.
_HIDDEN = 256


class Linearisation(NamedTuple):
    """The `values` of the Jacobian in the places of the model, and their `errors`."""

    values: np.ndarray
    errors: np.ndarray


def rounding_of(model: HostModel) -> float:
    """Return the relative error that is allowed for in a derivative by autodiff."""
    return max(16 * model.eps, 1e-12)


def real_share_of_errors(model: HostModel) -> float:
    """Return a share of the `errors` that the true ones seldom exceed."""
    return 0.25 if model.modes else 2.0


def linearise(model: HostModel, x: np.ndarray, noise: np.ndarray | float = 0.0) -> Linearisation:
    """Return the Jacobian at x. `noise` is the known error in each equation, beyond rounding."""
    if not model.modes:
        values, errors = _differences(model, x, noise + np.zeros_like(model.f))
        return Linearisation(values, errors + rounding_of(model) * np.abs(values))
    values = model.derivatives(x, model.modes[0])
    # As 0 · ∞ is NaN, one bad derivative spoils its row in forward mode and its column in reverse.
    is_spoilt = np.isnan(values) & np.isfinite(model.f)[model.rows]
    if is_spoilt.any() and len(model.modes) == 2:
        values = np.where(is_spoilt, model.derivatives(x, "reverse"), values)
    return Linearisation(values, rounding_of(model) * np.abs(values))


def _differences(model: HostModel, x: np.ndarray, noise: np.ndarray) -> Linearisation:
    rows, columns, eps = model.rows, model.columns, model.eps
    f = model.f if x is model.x else model(x)
    sizes = np.abs(f)

    def in_any_row(flags: np.ndarray) -> np.ndarray:
        return np.bincount(columns[flags], minlength=len(x)) > 0

    units = np.where(x == 0, 1, np.abs(x))
    h, trend = eps ** (1 / 3) * units, np.zeros(len(x))
    if noise.any():
        h = units * np.clip(np.max(noise / _response(model, x, units)) ** (1 / 3), h / units, 0.05)
    best = Linearisation(np.full(len(rows), np.nan), np.full(len(rows), np.inf))
    is_open, least = np.ones(len(x), bool), np.full(len(rows), np.inf)
    for number in range(_TRIES):
        (long, _), (short, bend) = (_slopes(model, x, f, is_open * step) for step in (h, h / 2))
        if number == 0:
            sizes = sizes + model.row_sums(np.abs(short * x[columns]))
        truncation, rounding = np.abs(long - short), 4 * (eps * sizes + noise)[rows] / h[columns]
        relative = np.nan_to_num((truncation + rounding) / np.abs(short), nan=np.inf, posinf=np.inf)
        # Far beyond its scale, F may look straight again, as x + tanh x does.
        is_far = (x[columns] == 0) & (np.abs(short) * h[columns] > _FAR * sizes[rows])
        is_far &= sizes[rows] > 0
        relative += _FAR * is_far
        is_better = is_open[columns] & ((relative < least) | ~np.isfinite(best.values))
        # Where F is flat, a longer step finds a slope only on one side, and that is no derivative.
        is_better &= (trend[columns] <= 0) | (bend < np.abs(short))
        # An entry that no step changes is zero, and not merely small.
        errors = np.where((long == 0) & (short == 0), 0, truncation + rounding)
        best = Linearisation(*np.where(is_better, (short, errors), best))
        least = np.where(is_better, relative, least)

        is_coarse = ~(truncation <= np.maximum(_TRUNCATION * np.abs(short), _HIDDEN * rounding))
        is_too_long = in_any_row((is_coarse | is_far) & np.isfinite(f)[rows])
        # A step is too short if some change in F, or every change, is mostly rounding.
        is_clear = rounding < eps**0.4 * np.abs(short)
        is_faint = ~is_clear & (np.abs(short) > 0)
        is_too_short = ~in_any_row(is_clear) | (in_any_row(is_faint) & (x == 0))
        wanted = np.where(is_too_long, -1, is_too_short)
        trend = np.where(wanted * trend < 0, 0, wanted)
        h, is_open = h * eps ** (-trend / 4), is_open & (trend != 0)
        if not is_open.any():
            break
    return best


def _response(model: HostModel, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return about how much each equation changes if x changes by its `units`, or infinity."""
    signs = np.random.default_rng(0).choice([-0.01, 0.01], (3, len(x)))
    changes = [np.abs(model(model.moved(units * row, x)) - model.f) for row in signs]
    largest = 100 * np.fmax.reduce(changes)
    return np.where(largest > 0, largest, np.inf)


def _slopes(model: HostModel, x: np.ndarray, f: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Do as `_parabolas` for the points x ± h, in the columns where h > 0.

    Beside a bound, or the edge of the domain of F, both further points lie on the other side.
    """
    way = np.where(x + 2 * h <= model.upper, 1, -1)
    has_room = (model.lower <= x - h) & (x + h <= model.upper)
    slopes = _parabolas(model, x, f, way * h, np.where(has_room, -way * h, 2 * way * h))
    for side in (1, -1):
        has_failed = ~np.isfinite(slopes[0]) & np.isfinite(f)[model.rows] & (h > 0)[model.columns]
        again = np.where(np.bincount(model.columns[has_failed], minlength=len(x)), side * h, 0)
        slopes = np.where(has_failed, _parabolas(model, x, f, again, 2 * again), slopes)
    return slopes


def _parabolas(
    model: HostModel, x: np.ndarray, f: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Return the slopes at x from F at x + `first` and x + `second`, one colour at a time.

    A second row of the result has the gaps between the slopes of the two secants.
    """
    colours, (a, b) = model.column_colours, (model.moved(step, x) - x for step in (first, second))
    rises = np.zeros((2, len(model.rows)))
    order = np.argsort(colours[model.columns], kind="stable")
    ends = np.searchsorted(colours[model.columns][order], np.arange(colours.max() + 2))
    for colour in np.unique(colours[(first != 0) & (colours >= 0)]):
        places = order[ends[colour] : ends[colour + 1]]
        for rise, step in zip(rises, (a, b), strict=True):
            moved = model.moved(np.where(colours == colour, step, 0), x)
            rise[places] = (model(moved) - f)[model.rows[places]]
    a, b = a[model.columns], b[model.columns]
    # If the bounds leave room for one point, its secant has to do, and with none the slope is zero.
    has_both, one = (a != b) & (a * b != 0), np.where(a == 0, 0, rises[0] / a)
    gap = np.where(has_both, one - rises[1] / b, 0)
    return np.array([one + np.where(has_both, gap * (a / (b - a)), 0), np.abs(gap)])
