"""A run's totals in an .npz file, so that the same call can resume it."""

import contextlib
import io
import json
import reprlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._core.files import check_writable, replacing, sole_writer
from . import _program
from ._tally import Tally

VERSION = 1
_FORMAT = "jaxsim checkpoint"
_INTERVAL = 1.0  # seconds between saves, unless saving would take over a tenth of the time


def _from_first_host(data: bytes) -> bytes:
    size = multihost_utils.broadcast_one_to_all(np.array(divmod(len(data), 2**30), np.int32))
    padded = data.ljust(int(size[0]) * 2**30 + int(size[1]), b"\0")
    return multihost_utils.broadcast_one_to_all(np.frombuffer(padded, np.uint8)).tobytes()


def _flat(name: str, tree: Any) -> dict[str, np.ndarray]:
    return {f"{name}_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


class Checkpoint:
    """`settings` must match for a file to be resumed. Across hosts only process 0 has the file.

    The function is recognised by its first results, `probe`, and by its traced `program`.
    """

    def __init__(
        self, path: Path, settings: dict[str, Any], program: Any, probe: Any, shared: bool
    ) -> None:
        self.path, self.shared = path, shared
        self.owner = not shared or jax.process_index() == 0
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "version": VERSION,
            "settings": json.loads(json.dumps(settings)),
            "build": _program.build(),
            "program": _program.digest(program),
        }
        self.probe = _flat("probe", jax.tree.map(lambda x: np.asarray(x, np.float64), probe))
        self.due, self.saved = 0.0, 0
        self.seen: tuple[int, ...] | None = None

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} {reason}; remove it or give another path")

    def _stamp(self) -> tuple[int, ...] | None:
        """It changes if another run writes the file, as one can where locks do not hold."""
        with contextlib.suppress(FileNotFoundError):
            status = self.path.stat()
            return status.st_size, status.st_mtime_ns
        return None

    def _read(self, held: contextlib.ExitStack) -> bytes:
        """A mark for a file, for none or for an error, then the content or the message."""
        try:
            check_writable("checkpoint", self.path)
            held.enter_context(sole_writer("checkpoint", self.path))
            self.seen = self._stamp()
            return b"+" + self.path.read_bytes() if self.path.exists() else b"-"
        except (OSError, ValueError) as error:
            return b"!" + str(error).encode()

    def _check(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str | None:
        """The reason why the file is not of this run, if there is one."""
        if header["format"] != _FORMAT:
            return "is not a jaxsim checkpoint"
        if header["version"] > VERSION:
            return f"has format version {header['version']}, which needs a newer jaxsim"
        for name, value in self.header["settings"].items():
            if (stored := header["settings"].get(name)) != value:
                if name == "state":
                    return "comes from another seed or generator"
                was, now = reprlib.repr(stored), reprlib.repr(value)
                return f"comes from a run with other settings: {name} was {was} and is now {now}"
        for name, new in self.probe.items():
            size = abs(new[np.isfinite(new)]).max(initial=0)
            if not np.allclose(arrays[name], new, rtol=1e-4, atol=1e-5 * size, equal_nan=True):
                return "comes from another function: the first replicas now give other results"
        if header["build"] == self.header["build"] and header["program"] != self.header["program"]:
            return "comes from another function, or one with other constants"
        return None

    @contextlib.contextmanager
    def keeping(self, tally: Tally) -> Iterator[None]:
        """Bring `tally` to where the file left off, and save it however the block ends."""
        with contextlib.ExitStack() as held:
            self._load(tally, self._read(held) if self.owner else b"")
            try:
                yield
            except BaseException:
                self._write(tally)  # the other hosts may not be here to be told
                raise
            self.save(tally, now=True)

    def _load(self, tally: Tally, data: bytes) -> None:
        data = _from_first_host(data) if self.shared else data
        if data[:1] == b"!":
            raise ValueError(data[1:].decode())
        if data[:1] == b"-":
            return
        try:
            with np.load(io.BytesIO(data[1:]), allow_pickle=False) as file:
                arrays = dict(file)
            header = json.loads(arrays["header"].item())
            if (reason := self._check(header, arrays)) is None:
                self._restore(tally, header["done"], arrays)
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json each fail in many ways
            raise self._refuse("is damaged, or is not a jaxsim checkpoint") from error
        if reason is not None:
            raise self._refuse(reason)

    def _restore(self, tally: Tally, done: int, arrays: dict[str, np.ndarray]) -> None:
        totals, _ = tally.progress
        empty = self._arrays(totals, tally.values, done)
        fits = all(arrays[name].shape == array.shape for name, array in empty.items())
        if not (fits and isinstance(done, int) and 0 < done <= self.header["settings"]["replicas"]):
            raise ValueError("the arrays do not match the header")
        for name, store in _flat("values", tally.values).items():
            store[:done] = arrays[name].view(store.dtype)
        leaves = [arrays[name] for name in _flat("totals", totals)]
        tally.progress = jax.tree.unflatten(jax.tree.structure(totals), leaves), done
        self.saved = done

    def _arrays(self, totals: Any, values: Any, done: int) -> dict[str, Any]:
        kept = jax.tree.map(lambda store: store[:done], values)
        return {**self.probe, **_flat("totals", totals), **_flat("values", kept)}

    def _write(self, tally: Tally) -> None:
        start, (totals, done) = time.monotonic(), tally.progress
        if not self.owner or done == self.saved:
            return
        if self._stamp() not in (self.seen, None):
            raise OSError(f"checkpoint {self.path} was changed by another run; give each its own")
        header = json.dumps({**self.header, "done": done})
        try:
            with replacing(self.path) as file:
                np.savez(file, header=header, **self._arrays(totals, tally.values, done))
        finally:
            self.seen = self._stamp()
        end = time.monotonic()
        self.due, self.saved = end + max(_INTERVAL, 10 * (end - start)), done

    def save(self, tally: Tally, now: bool = False) -> None:
        """Save if it is time to. Every host calls this, and all fail if process 0 does."""
        failure = None
        try:
            if now or time.monotonic() >= self.due:
                self._write(tally)
        except Exception as error:
            failure = error
        news = b"-" if failure is None else f"!{failure}".encode()
        news = _from_first_host(news) if self.shared else news
        if failure is not None:
            raise failure
        if news != b"-":
            raise OSError(f"process 0 could not save checkpoint {self.path}: {news[1:].decode()}")
