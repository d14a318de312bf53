"""Pickles that name a class without its module, so that modules may move."""

import types
from typing import Any

CLASSES: dict[str, type] = {}


class Named:
    """Base class of all that a pickled result may hold. The user's subclasses pickle as usual."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("jaxqn."):
            if CLASSES.get(cls.__name__, cls).__module__ != cls.__module__:
                raise TypeError(f"A pickle could not tell two classes named {cls.__name__} apart.")
            CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        if CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return _unpickle, (name,), self.__getstate__()


def _unpickle(name: str) -> Any:
    """Return an empty instance. That of a class that is gone still holds its fields."""
    return object.__new__(CLASSES[name]) if name in CLASSES else types.SimpleNamespace()


_unpickle.__module__ = "jaxqn"
