"""The fields of SciPy's results."""

from typing import Any

import numpy as np
import scipy.linalg

from jaxqn import Status
from jaxqn.interop.scipy._options import WITHOUT_JACOBIAN

# SciPy's codes for a spent budget, for the limit of precision, and for no progress.
_HYBR_CODES, _LM_CODES = (2, 3, 4), (5, 7, 8)


def code(method: Any, status: Status) -> int:
    """Return the number that SciPy's `method` would report for this `status`."""
    if status == Status.SUCCESS:
        return 1
    if method in WITHOUT_JACOBIAN:
        return 2
    budget, precision, other = _LM_CODES if method == "lm" else _HYBR_CODES
    if status in (Status.MAX_STEPS, Status.MAX_EVALS):
        return budget
    return precision if status == Status.PRECISION_LIMIT else other


def message(status: Status, budget: str) -> str:
    """Return jaxqn's message, with SciPy's names for the options."""
    if status == Status.SUCCESS:
        return "The solution converged."
    text = status.message.replace("Give an atol above |F| here", "Loosen the tolerance")
    return text.replace("max_evals", f"{budget} (max_evals)").replace("max_steps", "maxiter")


def hybr_factors(jacobian: np.ndarray | None, f: np.ndarray) -> dict[str, Any]:
    """Return the fields of MINPACK's `hybrd` for J = QR: Qᵀ, the upper triangle of R, and QᵀF."""
    if jacobian is None or not np.isfinite(jacobian).all():
        return dict.fromkeys(("fjac", "r", "qtf"))
    q, r = np.linalg.qr(jacobian)
    with np.errstate(invalid="ignore"):
        return {"fjac": q.T, "r": r[np.triu_indices(len(r))], "qtf": q.T @ f}


def lm_factors(jacobian: np.ndarray | None, f: np.ndarray) -> dict[str, Any]:
    """Return the fields of MINPACK's `lmdif` for a pivoted QR: Rᵀ, the pivots, QᵀF and (JᵀJ)⁻¹."""
    if jacobian is None or not (np.isfinite(jacobian).all() and np.isfinite(f).all()):
        return dict.fromkeys(("fjac", "ipvt", "qtf", "cov_x"))
    q, r, order = scipy.linalg.qr(jacobian, pivoting=True)
    try:
        inverse = np.linalg.inv(jacobian)
        covariance = inverse @ inverse.T
    except np.linalg.LinAlgError:
        covariance = None
    return {"fjac": r.T, "ipvt": order, "qtf": q.T @ f, "cov_x": covariance}
