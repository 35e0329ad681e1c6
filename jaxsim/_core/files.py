"""Writing a file so that a crash, or another run, loses nothing."""

import contextlib
import hashlib
import itertools
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(name: str, path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is not a regular file")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(0, "it is read-only")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {name} {path}: {error.strerror}") from None


def _beside(path: Path, ending: str) -> Path:
    """A hidden file that belongs to `path`, with a short name however long that is."""
    tag = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    return path.with_name(f".jaxsim-{tag}.{ending}")


def _sync_folder(folder: Path) -> None:
    # Not every system supports this.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _inherit(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with contextlib.suppress(OSError):
                os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):  # some file systems have no modes
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on disk.

    It has the permissions of the file `like`, which by default is the one that it replaces.
    """
    path, like = path.resolve(), like or path
    old = like.stat() if like.exists() else None
    partial, mode = _beside(path, f"{secrets.token_hex(8)}.partial"), 0o600 if old else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old:
                _inherit(old, partial)
            os.fsync(file.fileno())
        partial.replace(path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def unused_beside(path: Path, word: str) -> Path:
    """The first that is free of run.word.npz, run.word-2.npz and so on."""
    endings = (f"-{i}" * (i > 1) for i in itertools.count(1))
    names = (path.with_name(f"{path.stem[:200]}.{word}{x}{path.suffix}") for x in endings)
    return next(x for x in names if not os.path.lexists(x))


def keep_copy(path: Path, copy: Path) -> None:
    """The `copy` appears only once it is whole, and nobody may read it who may not read `path`."""
    with path.open("rb") as source, replacing(copy, like=path) as file:
        shutil.copyfileobj(source, file)


def _lock(file: BinaryIO) -> bool:
    """Raises `BlockingIOError` if another holds the lock; false where there are no locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


@contextlib.contextmanager
def sole_writer(name: str, path: Path) -> Iterator[None]:
    """Keep other runs from `path`. The system lifts the lock of one that is killed."""
    target = path.resolve()
    marker = _beside(target, "lock")
    with marker.open("ab") as file:
        try:
            locked = _lock(file)
            # The holder before may have removed the marker after we opened it.
            if locked and not os.path.samestat(os.fstat(file.fileno()), marker.stat()):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise ValueError(
                f"{name} {path} is in use by another run; wait for it, or give another path"
            ) from None
        try:
            for stale in target.parent.glob(_beside(target, "*.partial").name) if locked else ():
                stale.unlink(missing_ok=True)
            yield
        finally:
            with contextlib.suppress(OSError):
                marker.unlink()
