"""Putting jaxsim's functions into `jax.random` itself."""

import threading
from typing import Any, Self

import jax

from ._standing_in import STAND_INS

_lock = threading.Lock()
_open: set["patch"] = set()
_replaced: dict[str, Any] = {}


class patch:
    """Make `jax.random`'s functions those of `jaxsim.random`, in every thread.

    It lasts until the `with` block ends or `undo` is called, and for as long as any other patch is
    on. It cannot reach a name that was imported from `jax.random` before, a function that JAX has
    traced already, or a sampler that a library wrote for itself.

    Examples:
        >>> import jaxsim as js
        >>> import jax
        >>> with js.random.patch():
        ...     jax.random.gamma is js.random.gamma
        True
    """

    __module__ = "jaxsim.random"

    def __init__(self) -> None:
        self.__enter__()

    def __enter__(self) -> Self:
        with _lock:
            if not _open:
                _replaced.update({name: getattr(jax.random, name) for name in STAND_INS})
                vars(jax.random).update(STAND_INS)
            _open.add(self)
        return self

    def undo(self) -> None:
        """End this patch. JAX's functions come back once no other is on."""
        with _lock:
            _open.discard(self)
            if not _open:
                vars(jax.random).update(_replaced)
                _replaced.clear()

    def __exit__(self, *error: object) -> None:
        self.undo()
