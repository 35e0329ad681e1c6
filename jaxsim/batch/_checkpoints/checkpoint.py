"""A run's progress in an .npz file, so that the same call can resume or extend it."""

import collections
import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..._core import signals
from ..._core.files import check_writable, replacing, sole_writer
from ..._core.warning import warn
from .._job import PROBE_STEPS, PROBES, Job
from .._running.accumulator import Accumulator, PausedChunk, Progress
from .._running.devices import spans_hosts
from .._running.slices import row_shapes
from .archive import Archive, fill_from_first_host, from_first_host
from .identity import Identity, header_of, judge

VERSION = 2
_FORMAT = "jaxsim checkpoint"
_INTERVAL = 1.0  # seconds between saves, unless saving would take over a tenth of the time


def _named(name: str, tree: Any) -> dict[str, np.ndarray]:
    return {f"{name}_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


def _entries(
    accumulator: Accumulator, progress: Progress, rows: list[Any]
) -> dict[str, np.ndarray]:
    """The arrays of a file by name. `rows` has the leaves of each paused chunk."""
    totals = collections.defaultdict(list)
    for statistic, total in zip(
        accumulator.job.statistics, progress.totals.statistics, strict=True
    ):
        totals[statistic.entry].append(total)
    entries: dict[str, np.ndarray] = {}
    for name, tree in (*totals.items(), ("values", accumulator.kept(progress.done))):
        entries |= _named(name, tree)
    for number, leaves in enumerate(rows):
        entries |= _named(f"flight_{number}", leaves)
    return entries


def _is_optional(name: str, array: np.ndarray) -> bool:
    """Files of release 0.2 lack the newer statistics, and the failure bits that end the rows."""
    if name.startswith("flight"):
        return array.dtype == np.uint32 and not name.endswith("_0")
    return not name.startswith(("totals", "values"))


class Checkpoint:
    """For a run of up to `count` replicas. If `mesh` spans hosts, process 0 has the file."""

    def __init__(
        self, path: Path, job: Job, count: int, identity: Identity, mesh: Mesh | None
    ) -> None:
        self.path, self.job, self.count, self.identity, self.mesh = path, job, count, identity, mesh
        self.shared = spans_hosts(mesh)
        self.owner = not self.shared or jax.process_index() == 0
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
        """The size and time of the file, which show another run's write where locks do not hold."""
        with contextlib.suppress(FileNotFoundError):
            status = self.path.stat()
            return status.st_size, status.st_mtime_ns
        return None

    @contextlib.contextmanager
    def _together(self, error: type[Exception], prefix: str = "") -> Iterator[None]:
        """Raise `error` on the other hosts if the block fails on process 0."""
        try:
            yield
        except Exception as failure:
            if self.shared:
                from_first_host(f"!{failure}")
            raise
        if self.shared and (news := from_first_host("-")) != "-":
            raise error(prefix + news[1:])

    @contextlib.contextmanager
    def keeping(self, accumulator: Accumulator) -> Iterator[None]:
        """Bring `accumulator` to where the file left off, and save it however the block ends."""
        with signals.unwinding_on_sigterm(), contextlib.ExitStack() as held:
            with self._together(ValueError):
                if self.owner:
                    self._open(accumulator, held)
            if self.shared:
                self._share(accumulator)
            self.saved = accumulator.progress
            try:
                yield
            except BaseException:
                self._write(accumulator)  # the other hosts may not be here to be told
                raise
            self.save(accumulator, now=True)

    def _open(self, accumulator: Accumulator, held: contextlib.ExitStack) -> None:
        check_writable("checkpoint", self.path)
        try:
            held.enter_context(sole_writer("checkpoint", self.path))
        except OSError as error:
            raise ValueError(f"cannot write checkpoint {self.path}: {error}") from None
        self.seen = self._stamp()
        if self.seen is not None:
            with contextlib.ExitStack() as reading:
                self._load(accumulator, reading)
        elif self.identity.probe is not None and not self.identity.samples:
            accumulator.sample = self.identity.probe(PROBES)

    def _load(self, accumulator: Accumulator, held: contextlib.ExitStack) -> None:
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
            paused = [(count, float(work)) for count, work in header.get("flights", [])]
            counts = [count for count, _ in paused]
            whole = all(isinstance(n, int) and n > 0 for n in [*counts, done + bool(counts)])
            if not (whole and 0 <= done <= was["settings"].get("replicas", done)):
                raise ValueError("the counts cannot be right")
        refusal, doubt = judge(self.identity, self.header, was, probe)
        if refusal is not None:
            raise self._refuse(refusal)
        done *= self.identity.unit
        if done > self.count:
            raise self._refuse(f"has gone further than this run would: to {done:,} replicas")
        accumulator.reserve(done, self.count)
        with self._reading():
            progress, entries = self._blank(accumulator, done, paused)
            listed = set(header.get("entries", archive.names()))
            missing = [x for x in entries if x not in listed and _is_optional(x, entries[x])]
            for name in entries.keys() - missing:
                archive.fill(name, entries[name])
        if doubt is not None:
            uncounted = any(name.startswith("failures") for name in missing)
            warn(self._on_probe_alone(doubt, len(probe[0]), uncounted))
        accumulator.progress, accumulator.sample = progress, probe

    def _on_probe_alone(self, doubt: str, replicas: int, uncounted: bool) -> str:
        steps = f" for up to {PROBE_STEPS} steps" if "steps" in self.identity.settings else ""
        return (
            f"checkpoint {self.path} is accepted on its probe alone, because {doubt}. The probe "
            f"compares only the first {replicas} replicas{steps}, so remove the file if the "
            "function has changed since it was written"
        ) + (". It holds no count of failed draws, so `failed` starts at 0" if uncounted else "")

    def _blank(
        self, accumulator: Accumulator, done: int, sizes: list[Any]
    ) -> tuple[Progress, dict[str, np.ndarray]]:
        """Progress of this extent, and its arrays by name, to be filled."""
        shapes = jax.tree.leaves(row_shapes(self.job, self.mesh)) if sizes else []
        paused = tuple(
            PausedChunk([np.zeros((n, *x.shape[1:]), x.dtype) for x in shapes], np.arange(n), work)
            for n, work in sizes
        )
        progress = Progress(jax.tree.map(np.array, accumulator.progress.totals), done, paused)
        return progress, _entries(accumulator, progress, [chunk.leaves for chunk in paused])

    def _share(self, accumulator: Accumulator) -> None:
        progress = accumulator.progress
        done, sizes = json.loads(from_first_host(json.dumps(_extent(progress))))
        if self.owner:
            entries = _entries(accumulator, progress, [chunk.leaves for chunk in progress.paused])
        else:
            accumulator.reserve(done, self.count)
            progress, entries = self._blank(accumulator, done, sizes)
        for array in entries.values():
            fill_from_first_host(array)
        accumulator.progress = progress

    def _write(self, accumulator: Accumulator) -> None:
        start, progress = time.monotonic(), accumulator.progress
        if not self.owner or progress is self.saved:
            return
        if self._stamp() not in (self.seen, None):
            raise OSError(f"checkpoint {self.path} was changed by another run; give each its own")
        done, paused = _extent(progress)
        header = {**self.header, "done": done // self.identity.unit, "flights": paused}
        sample = jax.tree.map(lambda x: np.asarray(x, np.float64), accumulator.sample)
        with signals.uninterrupted():
            rows = [chunk.rows() for chunk in progress.paused]
            entries: Any = _named("probe", sample) | _entries(accumulator, progress, rows)
            try:
                with replacing(self.path) as file:
                    np.savez(file, header=json.dumps(header | {"entries": [*entries]}), **entries)
            finally:
                self.seen = self._stamp()
            end = time.monotonic()
            self.due, self.saved = end + max(_INTERVAL, 10 * (end - start)), progress

    def save(self, accumulator: Accumulator, now: bool = False) -> None:
        """Save if it is time to. Every host calls this."""
        with self._together(OSError, f"process 0 could not save checkpoint {self.path}: "):
            if now or time.monotonic() >= self.due:
                self._write(accumulator)


def _extent(progress: Progress) -> tuple[int, list[Any]]:
    return progress.done, [[len(chunk.at), chunk.work_done] for chunk in progress.paused]
