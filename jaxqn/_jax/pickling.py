"""Pickles that name a class without its module, so that the library's modules are free to move.

A pickle holds a call of `jaxqn._unpickle` with the name of the class, and then its fields by name.
Names that earlier releases used are listed in `_api/checkpoints/old_names.py`.
"""

import importlib
from typing import Any

# The class for each present name.
CLASSES: dict[str, type] = {}


def old_names() -> Any:
    """Return the module of former names. It is loaded only once an old pickle needs it."""
    return importlib.import_module("jaxqn._api.checkpoints.old_names")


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
        is_present = fields.keys() <= {*dir(self), *getattr(self, "__dataclass_fields__", ())}
        renamed = {} if is_present else old_names().RENAMED_FIELDS.get(type(self).__name__, {})
        for stored_name, value in fields.items():
            if (name := renamed.get(stored_name, stored_name)) is not None:
                vars(self)[name] = value


def _unpickle(name: str) -> Any:
    """Return an instance for `pickle` to fill."""
    cls: Any = CLASSES.get(name) or old_names().find_class(name)
    return cls.__new__(cls)


_unpickle.__module__ = "jaxqn"
