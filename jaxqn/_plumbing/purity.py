"""Recognise a function that cannot have changed since it was traced.

Tracing even a small F takes several times as long as solving it. It is skipped only for plain
functions that read nothing but their arguments, immutable values, JAX and other such functions.
Anything else, such as an object, a list or NumPy, might have changed, and is traced again.
"""

import builtins
import collections
import dis
import functools
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_PURE_BUILTINS = (
    "abs dict enumerate float int len list map max min pow range reversed sum tuple zip"
)
_PURE = {name: getattr(builtins, name) for name in _PURE_BUILTINS.split()}
_IMPURE_STEPS = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "IMPORT_NAME", "LOAD_NAME"}
_SCALARS = (type(None), bool, int, float, complex, str)
# Calls nested more deeply are not followed, which also ends recursion.
_DEEPEST = 8
_KEPT_TRACES = 64

_traces: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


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


def remembered(trace: Callable[[], T], f: Any, arguments: Any, context: Hashable) -> T:
    """Return `trace()`, or its earlier result for the same `f`, `context` and kind of arguments."""
    try:
        key = _value(f, 0), _argument(arguments), context, _settings_token()
    except _MayChange:
        return trace()
    with _lock:
        result = _traces.pop(key, None)
    result = trace() if result is None else result
    with _lock:
        _traces[key] = result
        if len(_traces) > _KEPT_TRACES:
            _traces.popitem(last=False)
    return result


def _argument(node: Any) -> Hashable:
    if type(node) in (tuple, list):
        return type(node), *map(_argument, node)
    if type(node) is dict:
        return dict, *((_value(key, 0), _argument(value)) for key, value in node.items())
    numpy = type(node) is np.ndarray and node.dtype.kind in "biufc"
    if numpy or isinstance(node, jax.Array | float | complex):
        return jax.typeof(node)
    return _value(node, 0)


def _value(value: Any, depth: int) -> Hashable:
    if type(value) in _SCALARS:
        return type(value).__name__, repr(value)
    if type(value) is tuple:
        return tuple(_value(entry, depth) for entry in value)
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return _Same(value)
    if isinstance(value, types.ModuleType) and value.__name__.split(".")[0] in ("jax", "math"):
        return value
    if type(value) is not types.FunctionType or vars(value) or depth > _DEEPEST:
        raise _MayChange
    try:
        read: list[Any] = [value.__defaults__, tuple((value.__kwdefaults__ or {}).items())]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError as error:
        raise _MayChange from error
    for name in _globals_read(_Same(value.__code__)):
        if name in value.__globals__:
            read.append(value.__globals__[name])
        elif name not in _PURE or vars(builtins).get(name) is not _PURE[name]:
            raise _MayChange
        else:
            read.append(name)
    return _Same(value.__code__), *(_value(entry, depth + 1) for entry in read)


@functools.lru_cache(maxsize=4 * _KEPT_TRACES)
def _globals_read(same: _Same) -> tuple[str, ...]:
    code, names = same.value, []
    for step in dis.get_instructions(code):
        writes_outside = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if step.opname in _IMPURE_STEPS or writes_outside:
            return ("",)  # No global or builtin has this name.
        if step.opname == "LOAD_GLOBAL":
            names.append(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names += _globals_read(_Same(inner))
    return tuple(names)
