"""Random systems in random units, sound or with a planted fault."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, slow_except

import jaxqn

SIZE = 12
FAULTS = ["none", "redundant", "conflict", "unused", "sum only", "nan"]


def model(x, p):
    xp = x.__array_namespace__()
    y = p["mixing"] @ (x / p["units"])
    d = y - p["root"]
    inner = p["matrix"] @ d + 0.2 * p["bend"] @ xp.tanh(d) ** 2
    return p["rows"] * (p["combination"] @ inner + p["offset"])


def draw(random, fault, dtype, n=SIZE):
    """Return a point, the data, and the indices that must be named as dependent and undetermined.

    None stands for a set that is not known. The point is the root, near it, or zero.
    """
    links = random.random((n, n)) < random.choice([0.15, 1])
    order = np.eye(n)[random.permutation(n)]
    weights = links * random.uniform(0.3, 1, (n, n)) * random.choice([-1, 1], (n, n))
    p = {"matrix": order @ (weights + np.diag(2 + np.abs(weights).sum(1))), "bend": order @ weights}
    p |= {"mixing": np.eye(n), "combination": np.eye(n), "offset": np.zeros(n)}
    orders = 5 if dtype == np.float32 else 25
    p["units"], p["rows"] = 10 ** random.uniform(-orders, orders, (2, n))
    root, (i, j, k) = random.uniform(0.5, 2, n), random.permutation(n)[:3]
    dependent, undetermined = set(), set()
    if fault in ("redundant", "conflict"):
        p["combination"][k] = random.uniform(0.5, 2, 2) @ np.eye(n)[[i, j]]
        p["offset"][k] = 0.1 * (fault == "conflict")
        dependent, undetermined = {i, j, k}, None
    if fault in ("unused", "sum only"):
        p["mixing"][k, k], p["mixing"][j, k] = 0, fault == "sum only"
        dependent, undetermined = None, {k} if fault == "unused" else {j, k}
    p["root"] = p["mixing"] @ root
    if fault == "nan":
        p["offset"][k] = np.nan
    x = [root, root + 0.3 * random.normal(size=n), 0 * root][random.integers(3)] * p["units"]
    return x.astype(dtype), {k: v.astype(dtype) for k, v in p.items()}, dependent, undetermined


def mistakes(fault, dtype, is_black_box, seed):
    """Return what the diagnosis of one random system gets wrong."""
    x, p, dependent, undetermined = draw(np.random.default_rng(seed), fault, dtype)
    found = jaxqn.diagnose(jaxqn.blackbox(model) if is_black_box else model, jnp.array(x), (p,))

    def agrees(names, wanted):
        return bool(names) if wanted is None else set(names) == {f"[{i}]" for i in wanted}

    text = str(found)
    checks = {
        "nonfinite": agrees(found.nonfinite, np.flatnonzero(np.isnan(p["offset"]))),
        "dependent": agrees(found.dependent, dependent),
        "undetermined": agrees(found.undetermined, undetermined),
        "verdict": text.startswith("Nothing is wrong") == (fault == "none"),
        "conflict": ("in conflict" in text) == (fault == "conflict") or dependent is None,
        "unused": ("appear in no equation" in text) == (fault == "unused") or undetermined is None,
        "smooth": "noise" not in text and "jump" not in text,
    }
    return [name for name, holds in checks.items() if not holds]


@slow_except("*-float64-autodiff", "none-*")
@pytest.mark.parametrize("is_black_box", [False, True], ids=["autodiff", "differences"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("fault", FAULTS)
def test_exactly_the_planted_fault_is_named(fault, dtype, is_black_box):
    found = {seed: mistakes(fault, dtype, is_black_box, seed) for seed in range(12)}
    assert {seed: wrong for seed, wrong in found.items() if wrong} == {}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_report_is_the_same_in_other_units(fault):
    x, p, _, _ = draw(np.random.default_rng(1), fault, np.float64)
    plain = p | {"units": np.ones(SIZE), "rows": np.ones(SIZE)}
    reports = (jaxqn.diagnose(model, x, (p,)), jaxqn.diagnose(model, x / p["units"], (plain,)))
    assert str(reports[0]) == str(reports[1])
