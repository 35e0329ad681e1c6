"""What every public function and class has in common."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


def with_explicit_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, whose transfers `jax.transfer_guard` treats as it does `jax.device_put`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for guard in _GUARDS:
            if guard.value in ("log", "disallow"):
                with guard("allow"):
                    return call(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def publish(namespace: dict[str, Any]) -> None:
    """Name all that a package lists in `__all__` after it, so that pickles outlive any layout."""
    for name in namespace["__all__"]:
        if inspect.isfunction(plain := namespace[name]):
            namespace[name] = with_explicit_transfers(plain)
            home = inspect.unwrap(plain).__globals__
            home[plain.__name__] = namespace[name]  # where old pickles look for it
        if callable(value := namespace[name]):
            value.__module__ = namespace["__name__"]
            value.__name__ = value.__qualname__ = name
