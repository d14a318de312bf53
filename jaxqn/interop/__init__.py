"""Adapters for other libraries: `optax`, `optimistix` and `scipy`. Each loads on first use."""

import importlib


def __getattr__(name: str) -> object:
    if name in ("optax", "optimistix", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
