"""SciPy's tests of `root` and `fsolve`, from the installed package, against the adapter."""

import types
from pathlib import Path

import pytest
import scipy.optimize
from scipy.optimize.tests import test__root, test_minpack

from jaxqn.interop.scipy import fsolve, root

# `docs/migrating.md` gives the reason for each.
EXCEPTIONS = set()

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _adapter(monkeypatch, request):
    stand_in = types.SimpleNamespace(**vars(scipy.optimize) | {"root": root, "fsolve": fsolve})
    monkeypatch.setattr(test__root, "root", root)
    monkeypatch.setattr(test_minpack, "optimize", stand_in)
    if request.cls and f"{request.cls.__name__}.{request.function.__name__}" in EXCEPTIONS:
        request.applymarker(pytest.mark.xfail(reason="a documented difference"))


class TestRoot(test__root.TestRoot):
    pass


class TestFSolve(test_minpack.TestFSolve):
    pass


class TestRootHybr(test_minpack.TestRootHybr):
    pass


class TestRootLM(test_minpack.TestRootLM):
    pass


class TestNfev(test_minpack.TestNfev):
    pass


def test_they_reach_the_adapter_and_each_exception_is_documented():
    assert test__root.root is root and test_minpack.optimize.fsolve is fsolve
    manual = (Path(__file__).parent.parent / "docs/migrating.md").read_text("utf-8")
    assert all(name in manual for name in EXCEPTIONS)
