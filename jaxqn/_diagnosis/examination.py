"""The facts of a diagnosis. Equations and unknowns are indices of the flat vectors here.

The *terms* of an equation are |J||x| + |F − J x|: the sizes of all that cancels in it, with its
constant. No unit of an equation or an unknown changes |F| divided by those.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxqn._diagnosis import cross_checks
from jaxqn._diagnosis.dependence import Dependence, Uncertain, analyse_dependence
from jaxqn._diagnosis.free_parameters import analyse_columns
from jaxqn._diagnosis.host_model import HostModel
from jaxqn._diagnosis.linearisation import (
    Linearisation,
    linearise,
    real_share_of_errors,
    rounding_of,
)
from jaxqn._diagnosis.roughness import Roughness, measure_roughness
from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._solver.state.thresholds import SIGNIFICANCE, Thresholds

# A point whose residuals are below this share of their terms stands for a root nearby.
_NEAR = 1e-5
# A solver stalls within a few percent of a singular Jacobian, at a condition number above this.
_STALLED_CONDITION = 30
# With more equations than this for each unknown, they are taken for the data of a fit. With fewer,
# they are if F has a smaller cosine than this with each column of J.
_DATA_PER_UNKNOWN, _STATIONARY = 3, 1e-3
# The most steps with which a group of equations may show that it can be met.
_CHORD_STEPS = 20


@dataclasses.dataclass(frozen=True)
class Facts:
    """What was found at x.

    Attributes:
        shares: |F| as a share of the terms, for each equation.
        is_root: Whether all those are below the solver's tolerance.
        pattern: The rows and columns of the derivatives that are not zero.
        nonfinite_unknowns: The entries of x that are NaN or infinite.
        nonfinite: The equations that are.
        nonfinite_derivatives: The rows and columns of such derivatives, in the other equations.
        outside_pattern: The equations that depend on unknowns which the user's pattern leaves out.
        wrong_entries: The entries in which the user's Jacobian differs from that of F.
        redundant: The groups of dependent equations that can be met together.
        conflicts: Those that cannot.
        free: The groups of unknowns that can change together.
        unused: The unknowns that appear in no equation.
        flat: Those that do appear, but have no effect at x.
        at_lower: The unknowns that Newton's step would take below the bound at which they are.
        at_upper: The same above.
        noisy: The equations with noise.
        jumping: Those with a jump.
        roughness: For each equation, its noise or jump as a share of its terms.
        condition: The condition number of the scaled Jacobian, without its null space.
    """

    shares: np.ndarray
    is_root: bool
    pattern: tuple[np.ndarray, np.ndarray]
    nonfinite_unknowns: np.ndarray
    nonfinite: np.ndarray
    nonfinite_derivatives: tuple[np.ndarray, np.ndarray]
    outside_pattern: np.ndarray
    wrong_entries: cross_checks.WrongEntries
    redundant: list[np.ndarray]
    conflicts: list[np.ndarray]
    free: list[np.ndarray]
    unused: np.ndarray
    flat: np.ndarray
    at_lower: np.ndarray
    at_upper: np.ndarray
    noisy: np.ndarray
    jumping: np.ndarray
    roughness: np.ndarray
    condition: float


def examine(model: HostModel, has_stalled: bool, is_held: np.ndarray | None) -> Facts:
    """Gather the facts. `has_stalled` says that a solver could get no further than x.

    If x is the result of a fit, `is_held` marks the unknowns that were fixed or held by a bound.
    """
    x, f, rows, columns = model.x, model.f, model.rows, model.columns
    jacobian = linearise(model, x)
    units = _units(model, jacobian.values)
    rough = measure_roughness(model, units)
    noise = np.where(rough.is_jump, 0, rough.size)
    if noise.any() and not model.modes:
        jacobian = linearise(model, x, noise)
    terms = _terms(model, jacobian.values)
    shares = np.where(np.isfinite(f) & (f != 0), np.abs(f) / terms, 0)

    is_bad = ~np.isfinite(jacobian.values) & np.isfinite(f)[rows]
    # Beside an infinite derivative, a NaN is only 0 · ∞.
    is_bad &= np.isinf(jacobian.values) | (model.row_sums(np.isinf(jacobian.values)) == 0)[rows]
    misses = cross_checks.rows_outside_pattern(model, jacobian, units, noise)
    # Nothing is known of the derivatives of these equations, so the analysis leaves them out.
    is_unknown = ~np.isfinite(f) | (model.row_sums(is_bad) > 0) | misses
    is_unknown |= rough.is_jump & (not model.modes)
    drift = _drift(model, jacobian, terms, shares.max(), noise)
    is_kept = ~is_unknown[rows] & (np.abs(jacobian.values) > jacobian.errors + np.abs(drift))
    matrices = (_sparse(model, values, is_kept) for values in (*jacobian, drift))
    given = Uncertain(*matrices, real_share=real_share_of_errors(model))  # type: ignore[misc]
    known_f = np.where(is_unknown, 0, f)
    is_fit = is_held is not None or _looks_like_fit(given.jacobian, known_f)
    if is_fit:
        found = analyse_columns(given, np.zeros(len(x), bool) if is_held is None else is_held)
    else:
        found = analyse_dependence(given, x, known_f)
    is_root = bool(np.isfinite(f).all() and shares.max() <= Thresholds(model.eps).tolerance)
    step = np.zeros_like(x) if is_root else _newton_step(found, known_f)
    # The solver stops a little short of a bound.
    at_lower, at_upper = 1000 * (x - model.lower) < -step, 1000 * (model.upper - x) < step
    is_explained = found.equations or rough.size.any() or np.any(at_lower | at_upper) or is_root
    if has_stalled and not (is_explained or is_fit) and found.condition > _STALLED_CONDITION:
        # At a local minimum of ‖F‖, JᵀF = 0. So the least singular value stands for a zero.
        found = analyse_dependence(given._replace(floor=1.1 * found.least), x, known_f)

    groups = [group for group in found.equations if not is_unknown[group[0]]]
    is_met = _can_be_met(model, found, groups, is_unknown, terms, rough)
    is_present = ~(np.abs(jacobian.values) <= jacobian.errors)
    is_idle = np.bincount(columns[is_kept | (is_present & is_unknown[rows])], minlength=len(x)) == 0
    unused = cross_checks.unused_unknowns(model, np.flatnonzero(is_idle))
    flat = np.setdiff1d(np.flatnonzero(is_idle), unused)
    free = [group for group in found.unknowns if not is_idle[group[0]]]
    if is_unknown.any():
        flat, free = flat[:0], []  # The equations that were left out may determine these.

    return Facts(
        shares=shares,
        is_root=is_root,
        pattern=(rows[is_present], columns[is_present]),
        nonfinite_unknowns=np.flatnonzero(~np.isfinite(x)),
        nonfinite=np.flatnonzero(~np.isfinite(f)),
        nonfinite_derivatives=(rows[is_bad], columns[is_bad]),
        outside_pattern=np.flatnonzero(misses),
        wrong_entries=cross_checks.wrong_entries(model, jacobian, found.scaling, is_unknown),
        redundant=[group for group, met in zip(groups, is_met, strict=True) if met],
        conflicts=[group for group, met in zip(groups, is_met, strict=True) if not met],
        free=free,
        unused=unused,
        flat=flat,
        at_lower=np.flatnonzero(at_lower),
        at_upper=np.flatnonzero(at_upper),
        noisy=np.flatnonzero(noise),
        jumping=np.flatnonzero(rough.is_jump),
        roughness=rough.size / np.maximum(terms, rough.size),
        condition=found.condition,
    )


def _looks_like_fit(jacobian: Any, f: np.ndarray) -> bool:
    """Return whether there are far more equations than unknowns, or more and ‖F‖ is stationary."""
    m, n = jacobian.shape
    if n > DENSE_SIZE or m <= n or m > _DATA_PER_UNKNOWN * n:
        return n <= DENSE_SIZE and m > n
    cosines = np.abs(jacobian.T @ f) / (np.linalg.norm(f) * np.sqrt(jacobian.power(2).sum(axis=0)))
    return bool(np.nanmax(cosines, initial=0) < _STATIONARY and np.isfinite(cosines).any())


def _terms(model: HostModel, values: np.ndarray) -> np.ndarray:
    products = values * model.x[model.columns]
    return model.row_sums(np.abs(products)) + np.abs(model.f - model.row_sums(products))


def _units(model: HostModel, values: np.ndarray) -> np.ndarray:
    """Return |x| or, where x is zero, the change in it that would double some equation's terms."""
    reach = np.full(len(model.x), np.inf)
    np.fmin.at(reach, model.columns, _terms(model, values)[model.rows] / np.abs(values))
    return np.where(model.x == 0, np.where(reach < np.inf, reach, 1), np.abs(model.x))


def _drift(
    model: HostModel, jacobian: Linearisation, terms: np.ndarray, distance: float, noise: np.ndarray
) -> np.ndarray:
    """Return a change in the Jacobian over 16 times this relative `distance` from a root.

    Some equations depend on each other only at a root, as g and g · h do. The change is measured
    over a step 16 times longer still, so that a kink, across which it does not grow, counts less.
    """
    if distance > _NEAR:
        return np.zeros_like(jacobian.values)
    # The step raises the residuals, and has a random part in case they are zero.
    relative = np.nan_to_num(model.f / terms**2)
    uphill = np.sign(model.matrix(np.nan_to_num(jacobian.values)).T @ relative)
    way = uphill * np.abs(model.x) + np.random.default_rng(0).uniform(-1, 1, len(uphill)) * model.x
    step = SIGNIFICANCE**2 * max(distance, model.eps) * way
    change = (linearise(model, model.moved(step), noise).values - jacobian.values) / SIGNIFICANCE
    return np.where(np.isfinite(change), change, 0)


def _sparse(model: HostModel, values: np.ndarray, is_kept: np.ndarray) -> Any:
    matrix = model.matrix(np.where(is_kept, values, 0))
    matrix.eliminate_zeros()
    return matrix


def _times_exp(values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.exp(np.log(np.abs(values)) + logs)


def _newton_step(found: Dependence, f: np.ndarray) -> np.ndarray:
    """Return the least-squares step, in the norms of the scaled Jacobian."""
    return -_times_exp(found.solve(_times_exp(f, found.scaling.rows)), found.scaling.columns)


def _can_be_met(
    model: HostModel,
    found: Dependence,
    groups: list[np.ndarray],
    is_unknown: np.ndarray,
    terms: np.ndarray,
    rough: Roughness,
) -> np.ndarray:
    """Return, for each group of dependent equations, whether its null vectors w have wᵀF = 0.

    No step changes wᵀF to first order. But some equations agree only near a root, as markets do by
    Walras' law. So F is also tried after a few Newton steps, all with the present Jacobian.
    """
    if not groups:
        return np.zeros(0, bool)
    rows, logs = np.concatenate(groups), found.scaling.rows
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    weights = np.concatenate([np.exp(logs[group] - logs[group].max()) for group in groups])
    null, is_single = found.left[rows], np.bincount(labels)[labels] == 1

    def norms(v: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(labels, v**2))

    slack = norms(
        weights * (Thresholds(model.eps).tolerance * terms + SIGNIFICANCE * rough.size)[rows]
    )
    inexact = SIGNIFICANCE * (rounding_of(model) if model.modes else model.eps**0.5)
    x, f = model.x, np.where(is_unknown, 0, model.f)
    is_met, least = np.zeros(len(groups), bool), np.full(len(groups), np.inf)
    for _ in range(_CHORD_STEPS):
        residual = weights * f[rows]
        gap, size = (
            norms(np.where(is_single, residual, null @ (null.T @ residual))),
            norms(residual),
        )
        # The null vectors are inexact, so the verdict is that at the least residual.
        is_met = np.where(size < least, gap <= slack + inexact * size, is_met)
        least, step = np.fmin(least, size), _newton_step(found, f)
        if np.all(least <= slack) or not np.isfinite(step).all():
            break
        x = model.moved(step, x)
        f = np.where(is_unknown, 0, model(x))
    return is_met
