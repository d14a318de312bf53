"""A lower layer never imports a higher one, and benchmarks use only public names."""

import re
from pathlib import Path

import pytest

import jaxqn

PACKAGE = Path(jaxqn.__file__).parent
# Each layer may import those before it.
LAYERS = [
    "_base",
    "_xla",
    "_control",
    "_tracing",
    "_linalg",
    "_sparse",
    "_methods",
    "_models",
    "_core",
    "_verdict",
    "_searches",
    "_region",
    "_large",
    "_flow",
    "_solver",
    "_drivers",
    "_derivative",
    "_flat",
    "_planning",
    "_stored",
    "_api",
]
MAY_IMPORT = {layer: set(LAYERS[:i]) for i, layer in enumerate(LAYERS)}
MAY_IMPORT["_derivative"] = set(LAYERS[: LAYERS.index("_verdict")])
MAY_IMPORT["interop"] = {"_tracing", "_core", "_flat", "_planning", "_api"}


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
