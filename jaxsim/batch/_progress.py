"""The progress bar."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

_open: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def bar(count: int, done: float, shown: bool) -> Iterator[Callable[[float], Any]]:
    """A function that is told how much of `count` is done. Within a bar, it moves that one on."""
    if not shown or jax.process_index():
        yield lambda _: None
        return
    if (outer := _open.get()) is not None:
        start = outer.n
        yield lambda position: outer.update(start + position - outer.n)
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, initial=done, unit="", unit_scale=True, leave=False, miniters=0) as own:
        token = _open.set(own)
        try:
            yield lambda position: own.update(position - own.n)
        finally:
            _open.reset(token)
