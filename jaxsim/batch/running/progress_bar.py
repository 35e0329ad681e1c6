"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax


@contextlib.contextmanager
def bar(count: int, done: float, shown: bool, name: str = "") -> Iterator[Callable[[float], Any]]:
    """Yields a function to tell how much of `count` is done. Only the first host shows the bar."""
    if not shown or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(
        desc=name, total=count, initial=done, unit="", unit_scale=True, leave=False, miniters=0
    ) as own:
        yield lambda position: own.update(position - own.n)
