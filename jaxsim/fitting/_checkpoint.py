"""What the stages of a method have done so far, and the .npz file that keeps it."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core import signals
from .._core.files import check_writable, replacing, sole_writer
from .._core.warning import warn
from ..batch import Identity, header_of, judge

Arrays = dict[str, Any]
_FORMAT, _VERSION = "jaxsim fitting checkpoint", 1
_INTERVAL = 1.0  # seconds between saves, unless saving would take over a tenth of the time


class Progress(NamedTuple):
    """Of one stage. A task's entry changes only once its records are whole."""

    # For each task, the iterations that it has done and what it carries.
    tasks: list[tuple[int, Arrays]]
    # With the axes [tasks, iterations].
    records: Arrays

    @property
    def done(self) -> int:
        return sum(done for done, _ in self.tasks)

    def add(self, task: int, carried: Arrays, records: Arrays, room: int) -> int:
        """The records get `room` for so many iterations. It gives how many the task has done."""
        done = end = self.tasks[task][0]
        for name, block in records.items():
            if (old := self.records.get(name)) is None or old.shape[1] < room:
                new = np.zeros((len(self.tasks), room, *block.shape[1:]), block.dtype)
                if old is not None:
                    new[:, : old.shape[1]] = old
                self.records[name] = new
            self.records[name][task, done : (end := done + len(block))] = block
        self.tasks[task] = end, carried
        return end

    def entries(self) -> Arrays:
        counts, carried = zip(*self.tasks.copy(), strict=True)
        found = {f"carried/{name}": np.stack([x[name] for x in carried]) for name in carried[0]}
        found |= {f"records/{x}": y[:, : max(counts)] for x, y in self.records.copy().items()}
        return found | {"done": np.array(counts)}

    @classmethod
    def of(cls, entries: Arrays) -> "Progress":
        carried = _under("carried/", entries)
        tasks = [
            (int(done), {name: x[i] for name, x in carried.items()})
            for i, done in enumerate(entries["done"])
        ]
        return cls(tasks, _under("records/", entries))


def _under(prefix: str, entries: Arrays) -> Arrays:
    return {x.removeprefix(prefix): y for x, y in entries.items() if x.startswith(prefix)}


class Checkpoint:
    """The file for this list of `stages`, which it fills when it is opened."""

    def __init__(self, path: Path, identity: Identity, stages: list[Progress]) -> None:
        self.path, self.identity, self.stages = path, identity, stages
        self.header = {"format": _FORMAT, "version": _VERSION, **header_of(identity, None)}
        self.due, self.saved = time.monotonic() + _INTERVAL, 0

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} {reason}; remove it or give another path")

    def _load(self) -> None:
        try:
            with self.path.open("rb") as raw, np.load(raw) as file:
                entries = dict(file)
            was = json.loads(entries["header"].item())
            is_ours = was["format"] == _FORMAT
            stages = [Progress.of(_under(f"{i}/", entries)) for i in range(was.get("stages", 0))]
        except Exception as error:  # zipfile, NumPy and json each fail in many ways
            raise self._refuse("is damaged, or is not a checkpoint of fitting") from error
        if not is_ours or was["version"] > _VERSION:
            raise self._refuse("comes from a later release" if is_ours else "is not one of fitting")
        refusal, doubt = judge(self.identity, self.header, was, [entries["probe"]], False)
        if refusal:
            raise self._refuse(refusal)
        if doubt:
            warn(
                f"checkpoint {self.path} is accepted because a filter's first rows agree with it, "
                f"though {doubt}. Remove the file if the model has changed since it was written"
            )
        self.stages[:], self.probe = stages, entries["probe"]
        self.saved = sum(x.done for x in stages)

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        check_writable("checkpoint", self.path)
        with signals.unwinding_on_sigterm(), sole_writer("checkpoint", self.path):
            if self.path.exists() and self.path.stat().st_size:
                self._load()
            else:
                assert self.identity.probe is not None
                self.probe = self.identity.probe(0, False)
            try:
                yield
            finally:
                self._save()

    def _save(self) -> None:
        if (done := sum(x.done for x in self.stages)) == self.saved:
            return
        header = json.dumps(self.header | {"stages": len(self.stages)})
        entries = {
            f"{i}/{x}": y for i, own in enumerate(self.stages) for x, y in own.entries().items()
        }
        with signals.uninterrupted(), replacing(self.path) as file:
            np.savez(file, header=header, probe=self.probe, **entries)
        self.saved = done

    def save_if_due(self) -> None:
        if (began := time.monotonic()) >= self.due:
            self._save()
            self.due = (now := time.monotonic()) + max(_INTERVAL, 10 * (now - began))
