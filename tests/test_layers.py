"""A lower layer never imports a higher one, and benchmarks use only public names."""

import re
from pathlib import Path

import pytest

import jaxqn

PACKAGE = Path(jaxqn.__file__).parent
# Each layer may import those before it.
LAYERS = [
    "_plumbing",
    "_linalg",
    "_sparse",
    "_methods",
    "_models",
    "_core",
    "_stages",
    "_solver",
    "_drivers",
    "_derivative",
    "_entry",
    "_stored",
]
MAY_IMPORT = {layer: set(LAYERS[:i]) for i, layer in enumerate(LAYERS)}
MAY_IMPORT["_derivative"] = {"_plumbing", "_linalg", "_sparse", "_core"}
MAY_IMPORT["interop"] = {"_core", "_entry"}


@pytest.mark.parametrize("layer", [*MAY_IMPORT, "benchmarks", "problems", "plot.py"])
def test_imports(layer):
    path = PACKAGE / layer
    text = "\n".join(
        p.read_text("utf-8") for p in ([path] if path.is_file() else path.rglob("*.py"))
    )
    assert set(re.findall(r"(?<!\")\bjaxqn\.(_[a-z]\w*)", text)) <= MAY_IMPORT.get(layer, set()) | {
        layer
    }
    assert "jax._src" not in text and "config.update" not in text
    if layer in LAYERS:
        assert not re.search(r"^(import jaxqn|from jaxqn(\.[a-z]| ))", text, re.M)
