"""A run's progress in an .npz file, so that the same call can resume or extend it."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._core import signals
from ..._core.files import check_writable, keep_copy, replacing, sole_writer, unused_beside
from ..._core.warning import warn
from ..running.accumulator import Accumulator, PausedChunk, Progress, joined
from ..running.devices import device_count, spans_hosts
from ..running.job import PROBE_STEPS, PROBES
from ..running.run import Run
from ..running.tailored import paused_shapes
from ..stepping.starting_rows import in_whole_passes
from .archive import Archive, fill_from_first_host, from_first_host
from .identity import Identity, header_of, judge
from .passes import cut_to, replicas_in_common
from .retiling import BlockForm, retiled
from .upgrade import Key, must_be_run_again, name_of, older_names, upgraded_header

VERSION = 5
_FORMAT = "jaxsim checkpoint"
_NEEDED = ["settings", "build", "program", "derivative", "parts", "tiling"]
_NEEDED += ["replicas", "whole passes", "notes"]
_EARLY_SNAPSHOTS = (
    "was begun by release 0.3, whose snapshots could be one step early on a clock that adds up "
    "ticks such as 0.1, as this one does. Remove the file, and run the study afresh"
)
_FIRST_ROWS = (
    "holds a last pass through starting_from's table that took only the first rows, as release 0.4 "
    "did. That gave wrong estimates, so the run starts afresh"
)
_INTERVAL = 1.0  # seconds between saves, unless saving would take over a tenth of the time


def _entries(
    accumulator: Accumulator, parts: list[Progress], leaves: Callable[[PausedChunk], list[Any]]
) -> dict[Key, np.ndarray]:
    """The arrays of a file, other than its probe. `leaves` gives those of a paused chunk."""
    entries = {}
    for number, part in enumerate(parts):
        trees = part.totals.statistics | {"values": accumulator.kept(part.rows, 0, part.done)}
        trees |= {f"paused {i}": leaves(chunk) for i, chunk in enumerate(part.paused)}
        for name, tree in sorted(trees.items()):
            for i, leaf in enumerate(jax.tree.leaves(tree)):
                entries[number, name, i] = np.asarray(leaf)
    return entries


def _of_whole_passes(parts: list[Progress]) -> dict[str, np.ndarray]:
    """The arrays of the totals that a file keeps from the end of the last whole pass, by name."""
    return {
        f"whole passes/{name}/{i}": np.asarray(leaf)
        for part in parts
        for name, tree in part.totals.statistics.items()
        for i, leaf in enumerate(jax.tree.leaves(tree))
    }


def _extent(parts: list[Progress]) -> list[Any]:
    """For each part: its rows, its replicas that are done, and the size and work of each chunk."""
    return [
        [len(part.rows), part.done, [[len(chunk.at), chunk.work_done] for chunk in part.paused]]
        for part in parts
    ]


def _check_extent(extent: list[Any]) -> None:
    for rows, done, paused in extent:
        counts = [rows, *(count for count, _ in paused), done + (bool(paused) or len(extent) > 1)]
        if done < 0 or not all(isinstance(n, int) and n > 0 for n in counts):
            raise ValueError("the counts cannot be right")


class Checkpoint:
    """The file of a `run`. If the devices span hosts, process 0 has the file."""

    def __init__(self, path: Path, run: Run, identity: Identity) -> None:
        job, count, tiling = run.job, run.most, run.tiling
        self.path, self.job, self.count, self.identity = path, job, count, identity
        self.tiling, self.shared = tiling, spans_hosts(tiling.devices.mesh)
        self.form = BlockForm(
            tiling.rows, device_count(tiling.devices.mesh) // tiling.devices.shares
        )
        self.owner = not self.shared or jax.process_index() == 0
        self.header = {"format": _FORMAT, "version": VERSION, **header_of(identity, job)}
        self.header |= {"replicas": count, "notes": []}
        # After so many replicas the totals are kept, if a pass that is cut short follows them.
        whole = in_whole_passes(count, identity.tables) // job.group * job.group
        self.whole_passes, self.at_whole_passes = whole * (whole < count), list[Progress]()
        # The statistics that the file did not have for the replicas that are done.
        self.lacking = set[str]()
        # Where to keep the file as it is now, before it is first replaced.
        self.earlier: Path | None = None
        self.due = 0.0
        self.saved = 0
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
            self.saved = accumulator.changes
            self._note_whole_passes(accumulator)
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
            accumulator.sample = self.identity.probe(PROBES, False)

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
            is_older, now = header["version"] < VERSION, self.header["settings"]
            was = upgraded_header(header, now, self.job) if is_older else header
            was = {name: was[name] for name in _NEEDED}
            probe, extent = archive.numbered("probe"), was["parts"]
            _check_extent(extent)
        refusal, doubt = judge(self.identity, self.header, was, probe, is_older)
        if refusal is not None:
            raise self._refuse(refusal)
        if (done := max(done for _, done, _ in extent)) > self.count:
            raise self._refuse(f"has gone further than this run would: to {done:,} replicas")
        accumulator.reserve(done, self.count)
        with self._reading():
            form = BlockForm(*was["tiling"] or self.form)
            parts, entries = self._blank(accumulator, extent, form)
            names, present = {key: name_of(key) for key in entries}, set(archive.names())
            if is_older:
                names = older_names(entries, header, present)
        if lacking := [key[1] for key, name in names.items() if name not in present]:
            raise self._refuse(f"is damaged or of another run, since it holds no {lacking[0]!r}")
        with self._reading():
            for key, name in names.items():
                archive.fill(name, entries[key])
            if (whole := was["whole passes"]) is not None:
                before = self._blank(accumulator, [[self.job.rows, whole, []]], form)[0]
                for name, array in _of_whole_passes(before).items():
                    archive.fill(name, array)
                self.at_whole_passes = before
        missing = {name for _, name, _ in entries.keys() - names.keys()}
        self.lacking = set(filter(must_be_run_again, missing))
        doubts = (
            [self._on_probe_alone(doubt, len(probe[0]), "failures" in missing)] if doubt else []
        )
        common = replicas_in_common(was["replicas"], self.count, self.identity.tables)
        self.at_whole_passes = cut_to(self.at_whole_passes, common) or []
        if (sound := cut_to(parts, common)) is None:
            doubts += [_FIRST_ROWS] * is_older
        parts = sound or self.at_whole_passes or accumulator.parts()
        is_early = header["version"] == 3 and self.identity.has_ticks
        self.header["notes"] = was["notes"] + [_EARLY_SNAPSHOTS] * is_early
        self._warn_of(doubts + [_EARLY_SNAPSHOTS] * is_early, was["notes"])
        if (sweep := self.job.sweep) is not None:
            parts = [block for part in parts for block in retiled(part, sweep, form, self.form)]
        accumulator.restore(parts)
        accumulator.sample = probe
        if is_older and self.identity.probe is not None:
            accumulator.sample = self.identity.probe(len(probe[0]), False)

    def _warn_of(self, doubts: list[str], notes: list[str]) -> None:
        """The `notes` are doubts from before the file was last written."""
        if doubts:
            self.earlier = unused_beside(self.path, "earlier")
            doubts[-1] += (
                f". If the run goes further, the file as it is now is kept as {self.earlier}"
            )
        for text in notes + doubts:
            warn(f"checkpoint {self.path} {text}")

    def _note_whole_passes(self, accumulator: Accumulator) -> None:
        if all(0 < block.done == self.whole_passes for block in accumulator.blocks):
            totals = (block._replace(paused=()) for block in accumulator.blocks)
            self.at_whole_passes = [joined(list(totals))]

    def _on_probe_alone(self, doubt: str, replicas: int, uncounted: bool) -> str:
        steps = f" for up to {PROBE_STEPS} steps" if "steps" in self.identity.settings else ""
        return (
            f"is accepted on its probe alone, because {doubt}. The probe "
            f"compares only the first {replicas} replicas{steps}, so remove the file if the "
            "function has changed since it was written"
        ) + (". It holds no count of failed draws, so `failed` starts at 0" if uncounted else "")

    def _blank(
        self, accumulator: Accumulator, extent: list[Any], form: BlockForm
    ) -> tuple[list[Progress], dict[Key, np.ndarray]]:
        """Progress of this extent, and its arrays by name, to be filled."""
        parts, start = [], 0
        for count, done, sizes in extent:
            rows, paused = range(start, start := start + count), []
            for size, work in sizes:
                shapes = paused_shapes(
                    self.tiling.job_for(self.job, rows[: self.form.rows]), self.tiling.devices
                )
                cases = [len(form.cases(self.job.sweep, rows))] if self.job.sweep else []
                leaves = [
                    np.zeros((size, *cases, *x.shape[1 + len(cases) :]), x.dtype)
                    for x in jax.tree.leaves(shapes)
                ]
                paused.append(PausedChunk(leaves, np.arange(size), float(work)))
            cut = (slice(count),) * len(self.job.row_axis)
            totals = jax.tree.map(
                lambda x, cut=cut: np.array(x[cut], order="C"), self.job.blank(done)
            )
            parts.append(Progress(totals, done, tuple(paused), rows))
        if start != self.job.rows:
            raise ValueError("the counts cannot be right")
        return parts, _entries(accumulator, parts, lambda chunk: chunk.leaves)

    def _share(self, accumulator: Accumulator) -> None:
        parts = accumulator.parts()
        extent = json.loads(from_first_host(json.dumps(_extent(parts))))
        self.lacking = set(json.loads(from_first_host(json.dumps([*self.lacking]))))
        accumulator.reserve(furthest := max(done for _, done, _ in extent), self.count)
        if not furthest and not any(paused for _, _, paused in extent):
            return
        if self.owner:
            entries = _entries(accumulator, parts, lambda chunk: chunk.leaves)
        else:
            parts, entries = self._blank(accumulator, extent, self.form)
        for array in entries.values():
            fill_from_first_host(array)
        accumulator.restore(parts)

    def _write(self, accumulator: Accumulator) -> None:
        start, changes = time.monotonic(), accumulator.changes
        if not self.owner or changes == self.saved:
            return
        if self._stamp() not in (self.seen, None):
            raise OSError(f"checkpoint {self.path} was changed by another run; give each its own")
        parts = accumulator.parts()
        whole = next((part.done for part in self.at_whole_passes), None)
        header = self.header | {"tiling": self.form, "parts": _extent(parts), "whole passes": whole}
        if not any(part.done or part.paused for part in parts):
            return
        sample = jax.tree.map(lambda x: np.asarray(x, np.float64), accumulator.sample)
        with signals.uninterrupted():
            entries: Any = {f"probe_{i}": x for i, x in enumerate(jax.tree.leaves(sample))}
            for key, array in _entries(accumulator, parts, PausedChunk.arrays).items():
                entries[name_of(key)] = array
            entries |= _of_whole_passes(self.at_whole_passes)
            if self.earlier is not None and self.path.exists():
                keep_copy(self.path, self.earlier)
            self.earlier = None
            try:
                with replacing(self.path) as file:
                    np.savez(file, header=json.dumps(header), **entries)
            finally:
                self.seen = self._stamp()
            end = time.monotonic()
            self.due, self.saved = end + max(_INTERVAL, 10 * (end - start)), changes

    def save(self, accumulator: Accumulator, now: bool = False) -> None:
        """Save if it is time to. Every host calls this, whenever there is progress."""
        self._note_whole_passes(accumulator)
        with self._together(OSError, f"process 0 could not save checkpoint {self.path}: "):
            if now or time.monotonic() >= self.due:
                self._write(accumulator)
