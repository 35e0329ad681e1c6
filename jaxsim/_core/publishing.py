"""Public functions and classes go by their public names, so that pickles outlive any layout."""

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Name everything that a package lists in `__all__` after that package."""
    for name in namespace["__all__"]:
        if callable(value := namespace[name]):
            value.__module__ = namespace["__name__"]
            value.__name__ = value.__qualname__ = name
