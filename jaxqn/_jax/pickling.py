"""Pickles that name a class without its module, so that the library's modules are free to move.

A pickle holds a call of `jaxqn._unpickle` with the name of the class, and then its fields by name.
Names that earlier releases used are listed in `_api/checkpoints/old_names.py`.
"""

import types
from typing import Any

# The class for each name that a pickle may hold, present or former.
CLASSES: dict[str, type] = {}
# For a class, the present name of each field that was once called otherwise, or None if it is gone.
RENAMED_FIELDS: dict[type, dict[str, str | None]] = {}


class PickledByName:
    """The base class of all that a pickled result may hold. A user's subclass pickles as usual."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("jaxqn."):
            if CLASSES.get(cls.__name__, cls).__module__ != cls.__module__:
                raise TypeError(f"A pickle could not tell two classes named {cls.__name__} apart.")
            CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        if CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return _unpickle, (name,), self.__getstate__()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        renamed = {k: v for cls in type(self).mro() for k, v in RENAMED_FIELDS.get(cls, {}).items()}
        for stored_name, value in fields.items():
            if (name := renamed.get(stored_name, stored_name)) is not None:
                vars(self)[name] = value


def _unpickle(name: str) -> Any:
    """Return an instance for `pickle` to fill. A class that is gone becomes a plain namespace."""
    return object.__new__(CLASSES[name]) if name in CLASSES else types.SimpleNamespace()


_unpickle.__module__ = "jaxqn"
