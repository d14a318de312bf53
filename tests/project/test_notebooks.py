"""The notebooks run as they are stored."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import slow

ROOT = Path(__file__).parents[2]


# These two spend their time running, and not compiling.
MARKS = dict.fromkeys(("3", "4"), pytest.mark.optimised)
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=MARKS.get(path.stem.split("-")[0], ()))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@slow
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "stored without outputs"
    NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    assert "ConvergenceWarning" not in str([cell.get("outputs") for cell in notebook.cells])
