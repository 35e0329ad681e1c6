"""The names of the public functions and classes."""

import inspect
import types
from typing import Any

from .guest import as_guest

_NAMES: dict[types.CodeType, str] = {}


def publish(namespace: dict[str, Any]) -> None:
    """Name all that a package lists in `__all__` after it, so that pickles outlive any layout."""
    for name in namespace["__all__"]:
        if inspect.isfunction(plain := namespace[name]):
            namespace[name] = as_guest(plain)
            home = inspect.unwrap(plain).__globals__
            home[plain.__name__] = namespace[name]  # where old pickles look for it
            path = f"{namespace['__name__']}.{name}".removeprefix("jaxsim.")
            _NAMES[inspect.unwrap(plain).__code__] = path
        if callable(value := namespace[name]):
            value.__module__ = namespace["__name__"]
            value.__name__ = value.__qualname__ = name


def current_function() -> str:
    """The name of the innermost public function that is running, such as "poisson"."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in _NAMES:
        frame = frame.f_back
    return "jaxsim" if frame is None else _NAMES[frame.f_code]
