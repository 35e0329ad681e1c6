"""Saying how a model will run. Each part of the engine notes its own choice as it makes it."""

import contextvars
from collections.abc import Callable
from typing import Any

from .._core import checks
from .._core.tracing import tracing

KERNEL, NO_KERNEL = "It runs in a kernel.", "It gets no kernel, and runs under vmap"
ALONE = "It runs in a kernel, one replica at a time, and its arrays change in place."
# It is None unless `explain` is under way, and empty until the run itself has begun.
_notes = contextvars.ContextVar[list[str] | None]("notes", default=None)


class Explained(BaseException):
    """It ends a run once its model has been lowered. No handler for errors may catch it."""


def begin(text: str) -> None:
    """The first note of a run. What is compiled before that only prepares for it."""
    if (notes := _notes.get()) is not None:
        notes.append(text)


def note(text: str) -> None:
    if notes := _notes.get():
        notes.append(text)


def is_under_way() -> bool:
    return bool(_notes.get())


def explain(run: Callable[..., Any], *args: Any, **kwargs: Any) -> str:
    """Say how a call would run its model, without compiling or running that.

    The answer says whether other counts will need another compilation, how many threads are used,
    and whether the model gets a [kernel](../speed.md#how-a-model-runs) or why it does not.

    Args:
        run: `simulate`, `replicate`, `particle_filter`, or a function that calls one of them, such
            as a network's `simulate`. Its first run is the one that is explained.
        *args: The arguments to call it with.
        **kwargs: Its keyword arguments.

    Returns:
        A few lines of text.

    Raises:
        ValueError: If the call starts no run outside `jit`.

    Examples:
        >>> import jaxsim as js
        >>> print(js.explain(js.simulate, js.seed(0), js.normal, js.normal, 50, steps=10))
        The model is compiled once, for any counts and statistics.
        It runs on 1 thread.
        It runs in a kernel.
    """
    checks.check_function("run", run)
    if tracing():
        raise ValueError("explain works only outside jit, vmap and grad")
    token = _notes.set(notes := list[str]())
    try:
        run(*args, **kwargs)
    except Explained:
        # A model's start may get a kernel of its own although its steps do not.
        has_none = any(x.startswith(NO_KERNEL) for x in notes)
        return "\n".join(x for x in dict.fromkeys(notes) if not (has_none and x in (KERNEL, ALONE)))
    finally:
        _notes.reset(token)
    raise ValueError("the call starts no run of a model outside jit, so there is none to explain")
