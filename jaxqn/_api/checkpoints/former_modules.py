"""Importing a module of an earlier release that no longer exists, as its pickles do."""

import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxqn._jax.pickling import old_names


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Python asks this last, when it has found no file for a module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_former = name.startswith("jaxqn._") and name in old_names().FORMER_MODULES
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names().find_class


def serve_former_modules() -> None:
    sys.meta_path.append(_FormerModules())
