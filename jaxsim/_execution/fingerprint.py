"""A hash of a value that means the same in another process, or else no hash at all.

It names compiled programs on disk, where a wrong match would give wrong numbers. So it accepts only
values that it can describe in full. A class takes part by defining `fingerprint()`.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.resources
import re
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

_PACKAGES = "jax", "jaxlib", "jaxsim", "numpy", "ml_dtypes", "builtins", "functools"
# The `repr` of each of these classes of JAX's says all that there is to it.
_PRINTED = frozenset(
    """AbstractMesh JaxprEqnContext FTTuple P PartitionSpec ShapeDtypeStruct
    SingleDeviceSharding UnspecifiedValue PRNGImpl KeyTy""".split()  # noqa: SIM905
)


class Unidentified(Exception):
    """Another process could not tell this value from a different one. The message names it."""


def _sources(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry)


# The files are read at import, because an upgrade may replace them while this process runs.
OUR_SOURCE = hashlib.sha256(b"".join(_sources(importlib.resources.files("jaxsim")))).hexdigest()


def _in_library(module: str, name: str) -> str:
    """The full name of something that the versions of JAX, NumPy and jaxsim fix."""
    if module.partition(".")[0] not in _PACKAGES:
        raise Unidentified(name)
    return f"{module}.{name}"


@functools.lru_cache(1)
def _primitives(modules: int) -> set[Primitive]:
    """Those of JAX and jaxsim, once so many `modules` are imported. A user's can be edited."""
    own = [x for name, x in list(sys.modules.items()) if name.startswith(("jax.", "jaxsim."))]
    return {x for module in own for x in vars(module).values() if issubclass(type(x), Primitive)}


def _parts(value: Any) -> Any:
    """Simpler values that together with its class say all about `value`."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    if isinstance(value, jax.core.ShapedArray):
        return repr(value), value.sharding, repr(value.manual_axis_type), repr(value.memory_space)
    if isinstance(value, types.FunctionType):  # a decorator may have given it another's name
        code, cells = value.__code__, [x.cell_contents for x in value.__closure__ or ()]
        name = _in_library(value.__globals__.get("__name__", ""), code.co_qualname)
        return name, list(code.co_positions()), cells, value.__defaults__, value.__kwdefaults__
    if type(value).__name__ == "PjitFunction":
        return [value.__wrapped__]
    if hasattr(value, "in_avals_flat"):  # a function that a newer JAX keeps whole until it lowers
        return value.in_avals, value.out_aval, value.params
    if isinstance(value, jax.sharding.Mesh):
        return repr(value), str(value.devices.tolist())
    if isinstance(value, jax.sharding.NamedSharding):
        return value.mesh, value.spec, value.memory_kind
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if type(value).__name__ in _PRINTED or isinstance(value, enum.Enum | np.dtype | np.generic):
        return [repr(value)]
    if dataclasses.is_dataclass(value):
        return [getattr(value, x.name) for x in dataclasses.fields(value) if x.compare]
    raise Unidentified(f"a {type(value).__name__}")


def _text(value: Any, known: dict[int, tuple[Any, str]]) -> str:
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return repr(value)
    if id(value) in known:
        return known[id(value)][1]
    if isinstance(value, type):
        text = _in_library(value.__module__, value.__qualname__)
    elif isinstance(value, Primitive):
        if value not in _primitives(len(sys.modules)):
            raise Unidentified(f"the primitive {value.name}")
        text = f"primitive {value.name}"
    elif hasattr(value, "fingerprint"):
        text = _text(type(value), known) + value.fingerprint()
    else:
        inside = ",".join([_text(x, known) for x in _parts(value)])
        text = f"{_text(type(value), known)}({inside})"
    known[id(value)] = value, text  # while the value lives, no other can have its id
    return text


def fingerprint(value: Any) -> str:
    """It raises `Unidentified` for anything that the user may have defined."""
    try:
        return hashlib.sha256(_text(value, {}).encode()).hexdigest()
    except RecursionError:
        raise Unidentified("a value that holds itself") from None


def outline(structure: Any) -> str:
    """A pytree's structure as text, for one that may hold the user's classes."""
    return re.sub(r" at 0x\w+", "", str(structure))
