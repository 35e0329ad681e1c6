"""Reading an .npz file into arrays that exist already, on every host of a run."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from jax.experimental import multihost_utils
from numpy.lib import format as npy

_PIECE = 2**24  # bytes


def _pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    flat = array.reshape(-1).view(np.uint8)
    return (flat[start : start + _PIECE] for start in range(0, len(flat), _PIECE))


def fill_from_first_host(array: np.ndarray) -> None:
    own = array if array.flags.c_contiguous else array.copy()
    for piece in _pieces(own):
        piece[:] = multihost_utils.broadcast_one_to_all(piece)
    if own is not array:
        array[...] = own


def from_first_host(text: str) -> str:
    data = text.encode()
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(data))))
    array = np.frombuffer(data.ljust(size)[:size], np.uint8).copy()
    fill_from_first_host(array)
    return array.tobytes().decode()


class Archive:
    """zipfile checks each entry's sum when its last byte is read."""

    def __init__(self, path: Path, held: contextlib.ExitStack) -> None:
        self._zip = held.enter_context(zipfile.ZipFile(path))

    def _open(self, name: str) -> IO[bytes]:
        return self._zip.open(f"{name}.npy")

    def read(self, name: str) -> np.ndarray:
        with self._open(name) as file:
            return npy.read_array(file, allow_pickle=False)

    def names(self) -> list[str]:
        return [name.removesuffix(".npy") for name in self._zip.namelist()]

    def numbered(self, prefix: str) -> list[np.ndarray]:
        count = sum(name.startswith(f"{prefix}_") for name in self.names())
        return [self.read(f"{prefix}_{i}") for i in range(count)]

    def fill(self, name: str, target: np.ndarray) -> None:
        """A piece at a time, so that the entry is never in memory twice."""
        with self._open(name) as file:
            first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, by_column, dtype = read_header(file)
            # NumPy stores the types that it does not know, such as bfloat16, as bare bytes.
            alike = dtype == target.dtype or dtype == np.dtype((np.void, target.itemsize))
            if shape != target.shape or not alike:
                raise ValueError(f"{name} does not match the header")
            if by_column or not target.flags.c_contiguous:
                target[...] = self.read(name).view(target.dtype)
                return
            for piece in _pieces(target):
                piece[:] = np.frombuffer(file.read(len(piece)), np.uint8).reshape(piece.shape)
