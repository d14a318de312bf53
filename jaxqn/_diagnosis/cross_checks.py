"""Checks of what the user says about F, and of which unknowns it reads, against F itself."""

from typing import NamedTuple

import numpy as np

from jaxqn._diagnosis.equilibration import Scaling
from jaxqn._diagnosis.host_model import HostModel
from jaxqn._diagnosis.linearisation import Linearisation, rounding_of
from jaxqn._solver.state.thresholds import SIGNIFICANCE

# An unknown appears in no equation if F stays the same when it is multiplied by each of these,
# and 1 is added or taken away.
_FACTORS = (-1e3, -1.0, 1e-3, 1e3)
# The most sets of unknowns that are moved in that way.
_MOST_SETS = 64


class WrongEntries(NamedTuple):
    """Entries of the user's Jacobian, worst first, with the values `given` and the `true` ones."""

    rows: np.ndarray
    columns: np.ndarray
    given: np.ndarray
    true: np.ndarray


def wrong_entries(
    model: HostModel, jacobian: Linearisation, scaling: Scaling, is_unknown: np.ndarray
) -> WrongEntries:
    """Compare the user's Jacobian with that of F, except in the rows where that `is_unknown`.

    An entry may be off by its error, or by rounding beside the other entries after `scaling`.
    """
    if (given := model.given_jacobian) is None:
        return WrongEntries(*np.zeros((4, 0), int))
    true = model.matrix(jacobian.values)
    gaps = (given - true).tocoo()
    rows, columns, sizes = gaps.row, gaps.col, np.nan_to_num(np.abs(gaps.data), nan=np.inf)
    if not len(sizes):
        return WrongEntries(rows, columns, sizes, sizes)
    unit = np.exp(-scaling.rows[rows] - scaling.columns[columns])
    is_filled = (model.row_sums(np.abs(jacobian.values)) > 0)[rows]
    is_filled &= (abs(true).sum(axis=0) > 0)[columns]
    allowed = model.matrix(jacobian.errors)[rows, columns] + rounding_of(model) * unit * is_filled
    wrong = np.flatnonzero((sizes > SIGNIFICANCE * allowed) & ~is_unknown[rows])
    wrong = wrong[np.argsort(-(sizes / unit)[wrong], kind="stable")]
    return WrongEntries(
        rows[wrong], columns[wrong], given[rows, columns][wrong], true[rows, columns][wrong]
    )


def rows_outside_pattern(
    model: HostModel, jacobian: Linearisation, units: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the rows in which the user's pattern cannot explain a random change in F."""
    if not model.is_pattern_given:
        return np.zeros(len(model.f), bool)
    length = model.eps ** (1 / 3) * units * np.random.default_rng(0).uniform(0.25, 1, len(units))
    step = model.moved(np.where(model.x + length <= model.upper, length, -length)) - model.x
    predicted = model.row_sums(jacobian.values * step[model.columns])
    sizes = model.row_sums(np.abs(jacobian.values * step[model.columns]))
    allowed = SIGNIFICANCE * model.row_sums(jacobian.errors * np.abs(step[model.columns]))
    if "forward" in model.modes:
        return np.abs(model.products(model.x, step[None], "forward")[0] - predicted) > allowed
    whole, half = (model(model.moved(share * step)) - model.f for share in (1, 0.5))
    rounding = model.eps * np.abs(model.f) + model.eps ** (2 / 3) * sizes + noise
    return np.abs(whole - predicted) > allowed + SIGNIFICANCE * (
        np.abs(whole - 2 * half) + rounding
    )


def unused_unknowns(model: HostModel, suspects: np.ndarray) -> np.ndarray:
    """Return those of the `suspects` that leave F exactly as it is, even if they move far.

    They are moved together, and a set that has an effect is halved.
    """
    unused, sets = [suspects[:0]], [suspects] if len(suspects) else []

    def has_effect(indices: np.ndarray, factor: float) -> bool:
        step = np.zeros_like(model.x)
        step[indices] = (factor - 1) * model.x[indices] + np.sign(factor)
        return not np.array_equal(model(model.moved(step)), model.f, equal_nan=True)

    for _ in range(_MOST_SETS):
        if not sets:
            break
        indices = sets.pop(0)
        if not any(has_effect(indices, factor) for factor in _FACTORS):
            unused.append(indices)
        elif len(indices) > 1:
            sets += np.array_split(indices, 2)
    return np.sort(np.concatenate(unused))
