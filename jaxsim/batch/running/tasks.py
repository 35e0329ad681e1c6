"""Running chunks side by side on threads, and giving their totals in order.

A *task* is a chunk that is under way. It is cut into *pieces* if there would otherwise be too few
for the threads. No statistic sees those cuts, so the number of threads changes no result.
"""

import collections
import contextlib
import dataclasses
import functools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax

from ..._execution.threads import pool
from .accumulator import PausedChunk
from .job import Totals


class Piece:
    """Consecutive replicas that one compiled call runs to their end."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call
        self.result: Any = None

    def advance(self) -> bool:
        """Do a fraction of a second's work, and say whether `result` is then ready."""
        self.result = self.call()
        return True

    def paused(self) -> PausedChunk | None:
        """The replicas as they stand, if they can be saved. Another thread may advance them."""
        return None


@dataclasses.dataclass
class Task:
    pieces: list[Piece]
    # From the results of the pieces: the totals of each device's share, with their counts.
    totals: Callable[[list[Any]], list[tuple[Totals, int]]]
    # The number of its block of rows.
    block: int = 0

    def finish(self) -> list[tuple[Totals, int]]:
        return self.totals([piece.result for piece in self.pieces])


# The tasks that are under way. One that has just ended is left out, and its totals are given.
Event = tuple[collections.deque[Task], tuple[int, list[tuple[Totals, int]]] | None]


def _in_this_thread(tasks: Iterator[Task]) -> Iterator[Event]:
    """The next task is made early, because that may set a device to work on it."""
    under_way = collections.deque[Task]()
    while True:
        while len(under_way) < 2 and (task := next(tasks, None)) is not None:
            under_way.append(task)
        if not under_way:
            return
        for piece in under_way[0].pieces:
            while not piece.advance():
                yield under_way, None
        task = under_way.popleft()
        yield under_way, (task.block, task.finish())


def _in_threads(tasks: Iterator[Task], threads: int) -> Iterator[Event]:
    under_way, futures = collections.deque[Task](), collections.deque[Future[Any]]()
    # A thread puts None here when it has made progress, or else its error.
    news, stopping = queue.SimpleQueue[BaseException | None](), threading.Event()

    def work(piece: Piece, earlier: list[Future[Any]], finish: Callable[[], Any] | None) -> Any:
        """The earlier pieces of a task were submitted first, so waiting for them cannot hang."""
        while not stopping.is_set() and not piece.advance():
            news.put(None)
        jax.block_until_ready(piece.result)
        for future in earlier:
            future.result()
        return None if stopping.is_set() or finish is None else finish()

    def tell(future: Future[Any]) -> None:
        news.put(None if future.cancelled() else future.exception())

    def start(task: Task) -> Future[Any]:
        own = [submit(work, piece, [], None) for piece in task.pieces[:-1]]
        own.append(submit(work, task.pieces[-1], own[:], task.finish))
        for future in own:
            future.add_done_callback(tell)
        return own[-1]

    with pool(threads) as submit, contextlib.ExitStack() as stack:
        stack.callback(stopping.set)
        while True:
            # With more under way than there are threads, none idles while the first is awaited.
            while len(under_way) < 2 * threads and (task := next(tasks, None)) is not None:
                under_way.append(task)
                futures.append(start(task))
            if not under_way:
                return
            if futures[0].done():
                yield under_way, (under_way.popleft().block, futures.popleft().result())
                continue
            # On Windows a wait without a limit would not see Ctrl-C.
            with contextlib.suppress(queue.Empty):
                if (error := news.get(timeout=0.2)) is not None:
                    raise error
            if news.empty():
                yield under_way, None


def events_of(tasks: Iterator[Task], threads: int) -> contextlib.closing[Any]:
    """A context that gives an iterator of `Event`. No thread outlives it."""
    run = _in_this_thread if threads == 1 else functools.partial(_in_threads, threads=threads)
    return contextlib.closing(run(tasks))  # type: ignore[type-var]
