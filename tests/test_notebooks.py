"""The notebooks run as they are stored."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "stored without outputs"
    NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    assert "ConvergenceWarning" not in nbformat.writes(notebook)
