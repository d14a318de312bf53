"""`diagnose` on fits, whose residuals are no fault."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, slow, slow_except

import jaxqn


def decay(points, dtype):
    t = np.linspace(0, 3, points, dtype=dtype)
    y = (2 * np.exp(-t) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=points)).astype(dtype)
    return lambda p: p.get("gain", 1) * (p["size"] * jnp.exp(-p["rate"] * t) + p["base"]) - y


def ones(dtype, *more):
    return dict.fromkeys(("size", "rate", "base", *more), dtype(1))


@slow_except("240-float64")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("points", [5, 240, 20_000])
def test_a_sound_fit_has_no_findings(points, dtype):
    f = decay(points, dtype)
    fit = jaxqn.least_squares(f, ones(dtype))
    for found in (jaxqn.diagnose(f, fit), jaxqn.diagnose(f, fit.x)):
        assert found.dependent == found.undetermined == () and "conflict" not in str(found)


@slow_except("float64")
@pytest.mark.parametrize("dtype", DTYPES)
def test_all_parameters_that_the_data_leave_free_are_named(dtype):
    f, start = decay(240, dtype), ones(dtype, "gain", "unused")
    fit = jaxqn.least_squares(f, start)
    found = jaxqn.diagnose(f, fit)
    assert found.undetermined == ("size", "base", "gain", "unused") and found.dependent == ()
    assert found.undetermined == tuple(k for k, error in fit.stderr.items() if np.isinf(error))


@slow
def test_a_fixed_parameter_determines_the_others():
    f = decay(240, np.float64)
    fit = jaxqn.least_squares(f, ones(np.float64, "gain"), fixed={"gain": True})
    assert jaxqn.diagnose(f, fit).undetermined == ()
