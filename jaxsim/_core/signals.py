"""Ending a run on SIGTERM as cleanly as on Ctrl-C. Only the main thread gets signals."""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_sigterm_arrived = False


class Terminated(SystemExit):
    """Its exit code is the one by which shells report SIGTERM."""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _native_handler(number: int) -> int | None:
    """The address of the handler, or None for the default. `signal.getsignal` misses those of C."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return get(number)


def _terminate(number: int, frame: Any) -> None:
    global _sigterm_arrived
    _sigterm_arrived = True
    stop_if_terminated()


def stop_if_terminated() -> None:
    """Raise `Terminated` if SIGTERM has come within `unwinding_on_sigterm`. Long loops call this.

    Python drops the handler's own exception if it interrupts a finaliser or a garbage collection.
    """
    if _sigterm_arrived and _in_main_thread():
        raise Terminated(128 + signal.SIGTERM)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Leave the block before SIGTERM ends the process. Any other handler stays in charge."""
    global _sigterm_arrived
    if not _in_main_thread() or _native_handler(signal.SIGTERM) is not None:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    ours = _native_handler(signal.SIGTERM)
    try:
        yield
    finally:
        if (signal.getsignal(signal.SIGTERM), _native_handler(signal.SIGTERM)) == (
            _terminate,
            ours,
        ):
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # A callback may have turned `Terminated` into another error, so the flag decides.
        if _sigterm_arrived:
            _sigterm_arrived = False
            signal.raise_signal(signal.SIGTERM)
            raise Terminated(128 + signal.SIGTERM)  # a container's first process ignores the signal


@contextlib.contextmanager
def _handled_by(number: int, handler: Any) -> Iterator[None]:
    """Replace a signal's handler for a while. One that C code has put over Python's comes back."""
    with contextlib.ExitStack() as restore:
        if sys.platform != "win32":
            sigaction, action = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(512)
            if sigaction(number, None, action) == 0:
                restore.callback(sigaction, number, action, None)
        restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Python's handlers hear of Ctrl-C and SIGTERM only when the block has ended."""
    heard: list[int] = []
    try:
        with contextlib.ExitStack() as handlers:
            for number in (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ():
                if callable(signal.getsignal(number)):
                    handlers.enter_context(_handled_by(number, lambda n, _: heard.append(n)))
            yield
    finally:
        for arrived in dict.fromkeys(heard):
            signal.raise_signal(arrived)
