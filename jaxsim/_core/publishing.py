"""The names of the public functions and classes."""

import inspect
import types
from typing import Any

_NAMES: dict[types.CodeType, str] = {}


def give_public_names(namespace: dict[str, Any]) -> None:
    """Name all that a package lists in `__all__` after it, so that pickles outlive any layout."""
    for name in namespace["__all__"]:
        if callable(value := namespace[name]):
            value.__module__ = namespace["__name__"]
            value.__name__ = value.__qualname__ = name
        if inspect.isfunction(value):
            path = f"{value.__module__}.{name}".removeprefix("jaxsim.")
            _NAMES[inspect.unwrap(value).__code__] = path


def current_function() -> str:
    """The name of the innermost public function that is running, such as "poisson"."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in _NAMES:
        frame = frame.f_back
    return "jaxsim" if frame is None else _NAMES[frame.f_code]
