"""SciPy's tests of `root` and `fsolve`, from the installed package, against the adapter."""

import types

import pytest
import scipy.optimize
from scipy.optimize.tests import test__root, test_minpack

from jaxqn.interop.scipy import fsolve, root

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _adapter(monkeypatch):
    stand_in = types.SimpleNamespace(**vars(scipy.optimize) | {"root": root, "fsolve": fsolve})
    monkeypatch.setattr(test__root, "root", root)
    monkeypatch.setattr(test_minpack, "optimize", stand_in)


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


def test_they_reach_the_adapter():
    assert test__root.root is root and test_minpack.optimize.fsolve is fsolve
