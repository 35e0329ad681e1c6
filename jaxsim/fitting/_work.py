"""Running a method's filters on every core, with a progress bar and a checkpoint.

A method is a series of *stages*. A stage has independent *tasks*, such as the chains of a sampler,
and each task takes a number of iterations. An iteration's random numbers follow from the numbers
of its stage, its task and itself. So no result depends on the threads, the devices or a restart.
"""

import concurrent.futures
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import signals
from .._execution.executables import compiled_per_program
from .._execution.threads import pool, thread_count
from ..batch import Identity, Options, bar
from ..generators._keys import draw_key
from ..generators._state import State
from ..generators._threefry import Threefry
from ._checkpoint import Arrays, Checkpoint, Progress

# From what a task carries and its random numbers, what it carries next and what it records.
Iteration = Callable[[Arrays, "Randomness"], tuple[Arrays, Arrays]]
# The same for a block of iterations, whose records are on a first axis. It gets the random numbers
# of the whole task, how many iterations that has done, and the most to add.
Block = Callable[[Arrays, "Randomness", int, int], tuple[Arrays, Arrays]]
# A block takes about this many seconds, so that Ctrl-C is heard soon.
_BLOCK_TIME = 0.2


class Randomness:
    """Some random numbers: a state for a compiled program, and more on the host.

    NumPy promises stable words from its generators but not stable draws, so only words are used.
    """

    def __init__(self, key: tuple[int, ...], *path: int) -> None:
        self._key, self._path = key, path
        self._words = np.random.PCG64(np.random.SeedSequence(key, spawn_key=path))
        word, zero = self._words.random_raw(), np.zeros((), np.uint32)
        low, high = (np.array(x, np.uint32) for x in divmod(word, 2**32))
        self.state = Threefry((low, high), (zero, zero), np.array(True))  # type: ignore[arg-type]

    def part(self, number: int) -> "Randomness":
        return Randomness(self._key, *self._path, number)

    def uniform(self, *shape: int) -> np.ndarray:
        return ((self._words.random_raw(shape) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, *shape: int) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(self.uniform(*shape))


@compiled_per_program()
def _draw_key(state: State) -> Any:
    return draw_key(state)


class Work:
    """One call of a method. `state` is the one that it returns."""

    def __init__(self, state: State, options: Options) -> None:
        if not state.valid:
            raise ValueError("the state comes from a seed or an index that was out of range")
        if options.mesh is not None and options.mesh.is_multi_process:
            raise ValueError("the mesh must hold only devices of this process")
        self.state, key = _draw_key(state)
        self._key, self._options = tuple(map(int, key)), options
        self._stages: list[Progress] = []
        self._checkpoint: Checkpoint | None = None
        self._begun = 0

    def randomness(self) -> Randomness:
        """For a choice that is made before the next stage."""
        return Randomness(self._key, self._begun)

    @contextlib.contextmanager
    def kept(self, identity: Identity) -> Iterator[None]:
        """Begin with what any checkpoint holds, and save to it however the block ends."""
        if self._options.checkpoint is None:
            yield
            return
        self._checkpoint = Checkpoint(self._options.checkpoint, identity, self._stages)
        with self._checkpoint.keeping():
            yield

    def begin(self, name: str, block: Block, first: list[Arrays], common: bool = False) -> "Stage":
        """With a task for each of `first`. They have the same random numbers if `common`."""
        number, random, self._begun = self._begun, self.randomness(), self._begun + 1
        if number == len(self._stages):
            self._stages.append(Progress([(0, x) for x in first], {}))
        parts = [random.part(0 if common else task) for task in range(len(first))]
        return Stage(self, name, block, parts, self._stages[number])

    def run(
        self, name: str, iterate: Iteration, first: list[Arrays], count: int, common: bool = False
    ) -> tuple[list[Arrays], Arrays]:
        """A whole stage of `count` iterations: what each task then carries, and the records."""

        def block(carried: Arrays, random: Randomness, done: int, _: int) -> tuple[Arrays, Arrays]:
            carried, record = iterate(carried, random.part(done))
            return carried, {name: np.asarray(x)[None] for name, x in record.items()}

        records = (stage := self.begin(name, block, first, common)).extend(count)
        return stage.carried, records

    def side_by_side(
        self, tasks: list[Callable[[threading.Event], None]], on_wait: Callable[[], None]
    ) -> None:
        """Each of the `tasks` must end soon after its event is set."""
        mesh, stop = self._options.mesh, threading.Event()
        devices = [jax.default_device.value] if mesh is None else list(mesh.devices.flat)

        def on_device(number: int) -> None:
            with jax.default_device(devices[number % len(devices)]):
                tasks[number](stop)

        with pool(thread_count() if mesh is None else len(devices)) as submit:
            try:
                waiting = {submit(on_device, number) for number in range(len(tasks))}
                while waiting:
                    ended, waiting = concurrent.futures.wait(
                        waiting, _BLOCK_TIME, "FIRST_EXCEPTION"
                    )
                    for future in ended:
                        future.result()
                    signals.stop_if_terminated()
                    on_wait()
                    if self._checkpoint:
                        self._checkpoint.save_if_due()
            finally:
                stop.set()

    def bar(self, name: str, count: int, done: int) -> Any:
        return bar(count, done, self._options.progress, name)


class Stage(NamedTuple):
    work: Work
    name: str
    block: Block
    # The random numbers of each task.
    randomness: list[Randomness]
    progress: Progress

    @property
    def carried(self) -> list[Arrays]:
        return [carried for _, carried in self.progress.tasks]

    def extend(self, count: int) -> Arrays:
        """The records of the first `count` iterations, with the axes [tasks, iterations]."""
        progress, lock = self.progress, threading.Lock()

        def task(number: int) -> Callable[[threading.Event], None]:
            def run(stop: threading.Event) -> None:
                (done, carried), most = progress.tasks[number], 1
                while done < count and not stop.is_set():
                    began, random = time.monotonic(), self.randomness[number]
                    carried, records = self.block(carried, random, done, min(most, count - done))
                    with lock:
                        done = progress.add(number, carried, records, count)
                    most *= 4 if time.monotonic() - began < _BLOCK_TIME / 4 and most < count else 1

            return run

        if behind := [i for i, (done, _) in enumerate(progress.tasks) if done < count]:
            with self.work.bar(self.name, count * len(progress.tasks), progress.done) as show:
                self.work.side_by_side(list(map(task, behind)), lambda: show(progress.done))
        return {name: x[:, :count] for name, x in progress.records.items()}
