"""A run's progress in an .npz file, so that the same call can resume or extend it."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core import signals
from .._core.files import check_writable, replacing, sole_writer
from ._archive import Archive, fill_from_first_host, from_first_host
from ._identity import Identity, header_of, mismatch
from ._job import Job
from ._slices import row_shapes
from ._tally import Flight, Progress, Tally

VERSION = 2
_FORMAT = "jaxsim checkpoint"
_INTERVAL = 1.0  # seconds between saves, unless saving would take over a tenth of the time


def _named(name: str, tree: Any) -> dict[str, np.ndarray]:
    return {f"{name}_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


def _entries(tally: Tally, progress: Progress, rows: list[Any]) -> dict[str, np.ndarray]:
    entries = _named("totals", progress.totals) | _named("values", tally.kept(progress.done))
    for number, leaves in enumerate(rows):
        entries |= _named(f"flight_{number}", leaves)
    return entries


class Checkpoint:
    """For a run of up to `count` replicas. If it is `shared` by hosts, process 0 has the file."""

    def __init__(self, path: Path, job: Job, count: int, identity: Identity, shared: bool) -> None:
        self.path, self.job, self.count, self.identity = path, job, count, identity
        self.shared, self.owner = shared, not shared or jax.process_index() == 0
        self.header = {"format": _FORMAT, "version": VERSION, **header_of(identity, job)}
        self.due = 0.0
        self.saved: Progress | None = None
        self.seen: tuple[int, ...] | None = None

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} {reason}; remove it or give another path")

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json each fail in many ways
            raise self._refuse("is damaged, or is not a jaxsim checkpoint") from error

    def _stamp(self) -> tuple[int, ...] | None:
        """It changes if another run writes the file, as one can where locks do not hold."""
        with contextlib.suppress(FileNotFoundError):
            status = self.path.stat()
            return status.st_size, status.st_mtime_ns
        return None

    @contextlib.contextmanager
    def _together(self, error: type[Exception], prefix: str = "") -> Iterator[None]:
        """Every host fails if process 0 does."""
        try:
            yield
        except Exception as failure:
            if self.shared:
                from_first_host(f"!{failure}")
            raise
        if self.shared and (news := from_first_host("-")) != "-":
            raise error(prefix + news[1:])

    @contextlib.contextmanager
    def keeping(self, tally: Tally) -> Iterator[None]:
        """Bring `tally` to where the file left off, and save it however the block ends."""
        with signals.unwinding_on_sigterm(), contextlib.ExitStack() as held:
            with self._together(ValueError):
                if self.owner:
                    self._open(tally, held)
            if self.shared:
                self._share(tally)
            self.saved = tally.progress
            try:
                yield
            except BaseException:
                self._write(tally)  # the other hosts may not be here to be told
                raise
            self.save(tally, now=True)

    def _open(self, tally: Tally, held: contextlib.ExitStack) -> None:
        check_writable("checkpoint", self.path)
        try:
            held.enter_context(sole_writer("checkpoint", self.path))
        except OSError as error:
            raise ValueError(f"cannot write checkpoint {self.path}: {error}") from None
        self.seen = self._stamp()
        if self.seen is not None:
            with contextlib.ExitStack() as reading:
                self._load(tally, reading)
        elif self.identity.probe is not None:
            tally.sample = self.identity.probe()

    def _load(self, tally: Tally, held: contextlib.ExitStack) -> None:
        with self._reading():
            archive = Archive(self.path, held)
            header = json.loads(archive.read("header").item())
            ours, newer = header["format"] == _FORMAT, header["version"] > VERSION
        if not ours:
            raise self._refuse("is not a jaxsim checkpoint")
        if newer:
            raise self._refuse(
                f"has format version {header['version']}, which needs a newer jaxsim"
            )
        with self._reading():
            was = {name: header[name] for name in ("settings", "build", "program")}
            probe, done = archive.numbered("probe"), header["done"]
            flights = [(count, float(worth)) for count, worth in header.get("flights", [])]
            counts = [count for count, _ in flights]
            whole = all(isinstance(n, int) and n > 0 for n in [*counts, done + bool(counts)])
            if not (whole and 0 <= done <= was["settings"].get("replicas", done)):
                raise ValueError("the counts cannot be right")
        if (reason := mismatch(self.identity, self.job, self.header, was, probe)) is not None:
            raise self._refuse(reason)
        if done > self.count:
            raise self._refuse(f"has gone further than this run would: to {done:,} replicas")
        tally.reserve(done, self.count)
        with self._reading():
            progress, entries = self._blank(tally, done, flights)
            for name, target in entries.items():
                archive.fill(name, target)
        tally.progress, tally.sample = progress, probe

    def _blank(
        self, tally: Tally, done: int, sizes: list[Any]
    ) -> tuple[Progress, dict[str, np.ndarray]]:
        """Progress of this extent, and its arrays by name, to be filled."""
        shapes = jax.tree.leaves(row_shapes(self.job)) if sizes else []
        flights = tuple(
            Flight([np.empty((n, *x.shape[1:]), x.dtype) for x in shapes], np.arange(n), worth)
            for n, worth in sizes
        )
        progress = Progress(jax.tree.map(np.array, tally.progress.totals), done, flights)
        return progress, _entries(tally, progress, [flight.leaves for flight in flights])

    def _share(self, tally: Tally) -> None:
        progress = tally.progress
        done, sizes = json.loads(from_first_host(json.dumps(_extent(progress))))
        if self.owner:
            entries = _entries(tally, progress, [flight.leaves for flight in progress.flights])
        else:
            tally.reserve(done, self.count)
            progress, entries = self._blank(tally, done, sizes)
        for array in entries.values():
            fill_from_first_host(array)
        tally.progress = progress

    def _write(self, tally: Tally) -> None:
        start, progress = time.monotonic(), tally.progress
        if not self.owner or progress is self.saved:
            return
        if self._stamp() not in (self.seen, None):
            raise OSError(f"checkpoint {self.path} was changed by another run; give each its own")
        done, flights = _extent(progress)
        header = json.dumps({**self.header, "done": done, "flights": flights})
        probe = _named("probe", jax.tree.map(lambda x: np.asarray(x, np.float64), tally.sample))
        with signals.uninterrupted():
            entries: Any = probe | _entries(tally, progress, [x.rows() for x in progress.flights])
            try:
                with replacing(self.path) as file:
                    np.savez(file, header=header, **entries)
            finally:
                self.seen = self._stamp()
            end = time.monotonic()
            self.due, self.saved = end + max(_INTERVAL, 10 * (end - start)), progress

    def save(self, tally: Tally, now: bool = False) -> None:
        """Save if it is time to. Every host calls this."""
        with self._together(OSError, f"process 0 could not save checkpoint {self.path}: "):
            if now or time.monotonic() >= self.due:
                self._write(tally)


def _extent(progress: Progress) -> tuple[int, list[Any]]:
    return progress.done, [[len(flight.at), flight.worth] for flight in progress.flights]
