"""Recognise a function that cannot have changed since it was traced.

Tracing even a small F takes several times as long as solving it. It is skipped only for plain
functions that read nothing but their arguments, immutable values, arrays, JAX, a few libraries
built on it, and other such functions. Anything else, such as an object or a list, might have
changed, and is traced again.
"""

import builtins
import dataclasses
import dis
import functools
import itertools
import sys
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqn._plumbing.caches import Recent
from jaxqn._plumbing.program import content

T = TypeVar("T")

_PURE_BUILTINS = (
    "abs dict enumerate float int len list map max min pow range reversed sum tuple zip"
)
_PURE = {name: getattr(builtins, name) for name in _PURE_BUILTINS.split()}
_IMPURE_STEPS = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "IMPORT_NAME", "LOAD_NAME"}
_SCALARS = (type(None), bool, int, float, complex, str)
# Calls nested more deeply are not followed, which also ends recursion.
_DEEPEST = 8
_KEPT_TRACES = 32

_LIBRARIES = ("jax", "math", "equinox", "optimistix", "lineax", "diffrax")
# The rest of NumPy includes random numbers and files.
_NUMPY_NAMES = """
    pi e inf nan newaxis array asarray arange linspace zeros ones full eye sqrt exp log sin cos
    float32 float64
"""
_NUMPY = frozenset(_NUMPY_NAMES.split())
# A larger NumPy array takes longer to compare than F to trace.
_LARGEST_BYTES = 2**20

_traces = Recent(_KEPT_TRACES)


class _MayChange(Exception):
    pass


class _Same:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@jax.tree_util.register_static
class _Token:
    pass


# It returns a new token whenever JAX would trace again: under other settings or with empty caches.
_settings_token = jax.jit(lambda: _Token())


def remembered(trace: Callable[[], T], f: Any, fixed: Any, traced: Any, context: Hashable) -> T:
    """Return `trace()`, or its earlier result for the same `f`, `context` and `fixed` arguments,
    and `traced` ones of the same types."""
    try:
        key = _value((f, fixed), 0), tuple(map(jax.typeof, traced)), context, _settings_token()
    except _MayChange:
        return trace()
    return _traces.get(key, trace)


def is_plain(structure: Any) -> bool:
    """Whether a pytree is built of tuples, lists and dictionaries alone. Others hold more."""
    data = structure.node_data()
    plain = data is None or data[0] in (tuple, list, type(None))
    plain = plain or (data[0] is dict and all(type(key) is str for key in data[1]))
    return plain and all(map(is_plain, structure.children()))


def _value(value: Any, depth: int) -> Any:
    if type(value) in _SCALARS:
        return type(value).__name__, repr(value)
    if type(value) is tuple:
        return tuple(_value(entry, depth) for entry in value)
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return _Same(value)
    if type(value) is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind not in "biufc" or value.nbytes > _LARGEST_BYTES:
            raise _MayChange
        # A trace may keep a view of an array, so an equal one that is another will not do.
        return _Same(value) if value.ndim else type(value), value.dtype, content(value)
    if _is_from_library(value):
        return _Same(value)
    if dataclasses.is_dataclass(value) and _is_from_library(type(value)):
        # These libraries' objects are frozen, but may hold the user's functions.
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value), *(_value(entry, depth + 1) for entry in fields)
    if type(value) is not types.FunctionType or vars(value) or depth > _DEEPEST:
        raise _MayChange
    try:
        read: list[Any] = [value.__defaults__, tuple((value.__kwdefaults__ or {}).items())]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError as error:
        raise _MayChange from error
    for name, attribute in _globals_read(_Same(value.__code__)):
        if value.__globals__.get(name) is np and attribute in _NUMPY:
            read.append(attribute)
        elif name in value.__globals__:
            read.append(value.__globals__[name])
        elif name not in _PURE or vars(builtins).get(name) is not _PURE[name]:
            raise _MayChange
        else:
            read.append(name)
    return _Same(value.__code__), *(_value(entry, depth + 1) for entry in read)


def _is_from_library(value: Any) -> bool:
    """Whether it is a module of one of the libraries, or what such a module offers by name."""
    if isinstance(value, types.ModuleType):
        return value.__name__.split(".")[0] in _LIBRARIES
    home, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(home, str) and isinstance(name, str) and home.split(".")[0] in _LIBRARIES):
        return False
    return getattr(sys.modules.get(home), name, None) is value


@functools.lru_cache(maxsize=4 * _KEPT_TRACES)
def _globals_read(same: _Same) -> tuple[tuple[str, str | None], ...]:
    """Return each global that is read, with the attribute that is taken from it at once."""
    code, names = same.value, []
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        writes_outside = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if step.opname in _IMPURE_STEPS or writes_outside:
            return (("", None),)  # No global or builtin has this name.
        if step.opname == "LOAD_GLOBAL":
            is_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            names.append((step.argval, following.argval if is_attribute else None))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names += _globals_read(_Same(inner))
    return tuple(names)
