"""Ending a run on SIGTERM as cleanly as on Ctrl-C. Only the main thread gets signals."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Terminated(SystemExit):
    """Its exit code is the one by which shells report SIGTERM."""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _terminate(number: int, frame: Any) -> None:
    raise Terminated(128 + number)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Leave the block before SIGTERM ends the process. A program's own handler stays in charge."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise  # a container's first process ignores the signal
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Python's handlers hear of Ctrl-C and SIGTERM only when the block has ended."""
    numbers = (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ()
    handlers = {x: signal.getsignal(x) for x in numbers if callable(signal.getsignal(x))}
    heard: list[int] = []
    for number in handlers:
        signal.signal(number, lambda number, _: heard.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in dict.fromkeys(heard):
            signal.raise_signal(arrived)
