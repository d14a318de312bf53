"""A package imports only those below it, and the benchmarks use only public names."""

import collections
import re
from pathlib import Path

import pytest

import jaxqn

PACKAGE = Path(jaxqn.__file__).parent
# Each package may import those before it.
LAYERS = [
    "_jax",
    "_linalg",
    "_quasi_newton",
    "_solver",
    "_drivers",
    "_derivative",
    "_frontend",
    "_diagnosis",
    "_api",
]
MAY_IMPORT = {layer: set(LAYERS[:i]) for i, layer in enumerate(LAYERS)}
MAY_IMPORT["_derivative"] -= {"_drivers"}
MAY_IMPORT["interop"] = {"_jax", "_frontend", "_api"}


def source_of(path):
    return "\n".join(
        p.read_text("utf-8") for p in ([path] if path.is_file() else path.rglob("*.py"))
    )


@pytest.mark.parametrize("layer", [*MAY_IMPORT, "benchmarks", "problems", "plot.py"])
def test_imports(layer):
    text = source_of(PACKAGE / layer)
    imported = set(re.findall(r"(?:from|import) jaxqn\.(_[a-z]\w*)", text))
    assert imported <= MAY_IMPORT.get(layer, set()) | {layer}
    assert "jax._src" not in text and "config.update" not in text
    if layer in LAYERS:
        assert not re.search(r"^(import jaxqn|from jaxqn(\.[a-z]| ))", text, re.M)


def test_every_private_package_is_a_layer_and_has_a_folder_of_tests():
    assert {path.parent.name for path in PACKAGE.glob("_*/__init__.py")} == set(LAYERS)
    assert all(any(Path(__file__).parents[1].glob(f"{name[1:]}/test_*.py")) for name in LAYERS)


def test_each_file_has_a_name_of_its_own():
    names = collections.Counter(path.name for path in PACKAGE.glob("_*/**/[a-z]*.py"))
    assert [name for name, count in names.items() if count > 1] == []
