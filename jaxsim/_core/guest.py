"""Keeping JAX's debugging modes, which are meant for the user's code, from tripping on ours."""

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


def as_guest(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with its transfers treated as explicit, and compiled even under `disable_jit`.

    Samplers compute NaN and infinities that they then discard. Run one operation at a time, those
    would raise under `debug_nans` and `debug_infs`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for guard in _GUARDS:
            if guard.value in ("log", "disallow"):
                with guard("allow"):
                    return call(*args, **kwargs)
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with jax.disable_jit(False):
                return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def wrap_public_functions(namespace: dict[str, Any]) -> None:
    """Apply `as_guest` to each function that a package lists in `__all__`."""
    for name in namespace["__all__"]:
        if inspect.isfunction(plain := namespace[name]):
            # Pickles of release 0.1 look for the function in the module that defines it.
            home = inspect.unwrap(plain).__globals__
            home[plain.__name__] = namespace[name] = as_guest(plain)
